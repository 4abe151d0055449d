"""A small world whose facts come from rows, which change by the ORM, by bulk statements and by raw SQL."""

import copy
from contextlib import contextmanager

from sqlalchemy import ForeignKey, String, case, create_engine, delete, insert, select, text, update
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, aliased, mapped_column, relationship
from sqlalchemy.schema import CreateTable

from acl_middleware import ACL, Identity
from acl_middleware.acl import checker_of
from acl_middleware.store import tables
from tests.model.reference_rows import RowReference
from tests.model.reference_writes import Refused

COMMON = {
    "show": {"requires": "read", "allow": ["everyone"]},
    "edit": {"requires": ["write", "read"], "allow": ["authenticated"]},
    "drop": {"requires": "delete", "allow": ["role:author", "group:a"]},
    "own": {"requires": "full"},
    "halt": {"requires": []},
    "ping": {"requires": [], "allow": ["role:member"]},
    "flag": {"requires": "read", "before": [{"deny_if_any": ["halt"]}, {"allow_if_all": ["ping"]}], "hook": True},
}
POLICY = {
    "permissions": {},
    "roles": {
        "author": {"grants": ["read", "write", "delete"]},
        "reader": {"grants": ["read"]},
        "member": {"grants": ["read"]},
        "lead": {},
        "trashed": {"denies": ["write"]},
        "keeper": {"grants": ["admin"]},
        "frozen": {"denies": ["delete"]},
        "banned": {"denies": ["read"]},
        "editor": {"grants": ["write"]},
        "boss": {"root": True},
        "chief": {"root": True},
    },
    "actions": COMMON | {"make": {"template": True}},
    "controllers": {"folder": {}, "team": {}, "post": {}},
}
KEYS = (1, 2, 3)
OBJECTS = {kind: [f"{kind}:{key}" for key in KEYS] for kind in ("folder", "team", "post")}
USERS = [f"user:{key}" for key in KEYS]
HOLDERS = [*USERS, "group:a", "group:b", "group:c", "everyone", "authenticated", "anonymous"]
ROLES = [f"role:{name}" for name in ("author", "reader", "member", "lead", "trashed", "editor", "local", "local")]
TOKEN = ("group:b", "role:author", "role:editor", "role:local")


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    boss: Mapped[bool | None]
    banned: Mapped[bool | None]


class Folder(Base):
    __tablename__ = "folders"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    owner_id: Mapped[int | None]
    frozen: Mapped[bool | None]
    strong: Mapped[bool]


class Seat(Base):
    __tablename__ = "seats"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    team_id: Mapped[int] = mapped_column(ForeignKey("teams.id"))
    user_id: Mapped[int] = mapped_column(ForeignKey("users.id"))
    kind: Mapped[str] = mapped_column(String(9))


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    folder_id: Mapped[int | None] = mapped_column(ForeignKey("folders.id"))
    slug: Mapped[str] = mapped_column(String(9))
    open: Mapped[bool | None]
    seats: Mapped[list[Seat]] = relationship(viewonly=True)
    members: Mapped[list[User]] = relationship(secondary="seats", viewonly=True)


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    team_id: Mapped[int | None] = mapped_column(ForeignKey("teams.id"))
    author_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"))
    published: Mapped[bool | None]
    trashed: Mapped[bool | None]


MODELS = {model.__tablename__: model for model in (User, Folder, Seat, Team, Post)}


def flag_hook(user, obj):
    return {"post:1": user == "user:1", "team:2": True}.get(obj)


def random_row(rng, table, key):
    def flag(chance):
        return rng.choices([True, False, None], [chance, 1 - chance, 0.05])[0]

    def some():
        return rng.choice([*KEYS, *KEYS, None])

    return {
        "users": {"boss": flag(0.05), "banned": flag(0.05)},
        "folders": {"owner_id": some(), "frozen": flag(0.2), "strong": rng.random() < 0.2},
        "seats": {"team_id": key // 10, "user_id": key % 10, "kind": rng.choice(["lead", "plain"])},
        "teams": {"folder_id": some(), "slug": rng.choice("abz"), "open": flag(0.2)},
        "posts": {"team_id": some(), "author_id": some(), "published": flag(0.4), "trashed": flag(0.2)},
    }[table]


def random_write(rng):
    pick = rng.choice
    live = pick(OBJECTS["team"] + OBJECTS["post"])
    place = pick([live, live, live, pick(OBJECTS["folder"]), "site", "root"])
    party = pick(pick([HOLDERS, HOLDERS, ROLES]))
    entry = party, pick(["read", "read", "write", "delete", "admin", "full", "kit"]), place
    assignment = pick(HOLDERS), pick([*ROLES, "role:editor", "role:frozen", "role:chief"]), place
    action = party, pick(["*", "post", "team"]) + "::" + pick(list(COMMON))
    weighted = [
        (10, "grant", entry),
        (3, "deny", entry),
        (2, "revoke", entry),
        (1, "set_access", entry),
        (4, "assign", assignment),
        (1, "unassign", assignment),
        (3, "set_inherit", (pick([live, live, pick(OBJECTS["folder"])]), rng.random() < 0.3)),
        (3, "grant_action", action),
        (1, "deny_action", action),
        (1, "revoke_action", action),
        (2, "define_role", ("role:local", place)),
        (1, "define_access_type", ("kit", rng.sample(["read", "write", "delete"], 2))),
        (1, "move", (pick(OBJECTS["folder"]), pick([*OBJECTS["folder"], "root"]))),
        (1, "set_template", ("*::make", {pick(HOLDERS): ["read"]})),
        (1, "apply_template", (live, "make")),
        (2, "add_member", (pick(["group:a", "group:c"]), pick([*USERS, "group:b", "group:z"]))),
    ]
    return rng.choices(weighted, [weight for weight, *_ in weighted])[0][1:]


class RowWorld:
    def __init__(self, url, deep):
        self.deep, self.engine = deep, create_engine(url)
        self.acl, self.other = ACL(url, POLICY), ACL(self.engine, POLICY, cache_size=6)
        self.acl.migrate()
        self.acl.set_lease(0.001)
        with self.engine.begin() as connection:  # without foreign keys, so that a parent can be missing
            for table in Base.metadata.sorted_tables:
                connection.execute(CreateTable(table, include_foreign_key_constraints=[]))
        for acl in (self.acl, self.other):
            self._bind(acl)

    def _bind(self, acl):
        def lead(user, team):
            return team.seats.any((Seat.user_id == user.id) & (Seat.kind == "lead"))

        team_roles = {"member": Team.members, "lead": lead, "reader": Team.open}
        if self.deep:
            acl.bind_users(
                User,
                roles={"boss": User.boss, "banned": User.banned},
                groups=lambda user: select(Team.slug).join(Team.members).where(User.id == user.id),
            )
            roles = {
                "keeper": Folder.owner_id,
                "frozen": Folder.frozen,
                "chief": lambda user, folder: (folder.owner_id == user.id) & folder.strong,
            }
            acl.bind(Folder, "folder", roles=roles)
            acl.bind(Team, "team", live=True, parent=Team.folder_id, default_parent="site", roles=team_roles)
        else:
            acl.bind_users(User, roles={"boss": User.boss})
            acl.bind(Folder, "folder")
            acl.bind(Team, "team", live=True, roles=team_roles)
        roles = {"author": Post.author_id, "reader": Post.published, "trashed": Post.trashed}
        acl.bind(Post, "post", live=True, parent=Post.team_id, roles=roles)

        def where(context, entity):
            kind = context.action.partition("::")[0]
            return case(
                *((entity.id == key, flag_hook(context.principal.user, f"{kind}:{key}")) for key in KEYS),
                (entity.id == 0, False),
            )

        acl.hook("flag", where=where)(lambda context: flag_hook(context.principal.user, context.target))

    @contextmanager
    def running(self):
        try:
            yield self
        finally:
            self.acl.close()
            self.other.close()
            self.engine.dispose()

    def reset(self, rng, writes):
        with self.engine.begin() as connection:
            kept = (tables.state, tables.objects, tables.lineage, tables.lanes)
            for table in (*MODELS.values(), *(t for t in tables.metadata.sorted_tables if t not in kept)):
                connection.execute(delete(table))
            connection.execute(delete(tables.lineage).where(tables.lineage.c.object_id > tables.SITE_ID))
            connection.execute(
                update(tables.objects).where(tables.objects.c.id > tables.SITE_ID).values(parent_id=None)
            )
            connection.execute(delete(tables.objects).where(tables.objects.c.id > tables.SITE_ID))
            reference = self.reference = RowReference(POLICY, {"*::flag": flag_hook}, self.deep)
            for table, model in MODELS.items():
                keys = rng.sample([10 * team + user for team in KEYS for user in KEYS], 4) if table == "seats" else KEYS
                reference.rows[table] = {key: random_row(rng, table, key) for key in keys}
                connection.execute(insert(model), [{"id": key, **row} for key, row in reference.rows[table].items()])
        for acl in (self.acl, self.other):
            checker_of(acl).store.cache.reset()
        with self.acl.transaction() as tx:
            for position, name in enumerate(OBJECTS["folder"]):
                parent = rng.choice(["site", "root", *OBJECTS["folder"][:position]])
                tx.add_object(name, parent=parent)
                reference.add_object(name, parent)
        reference.place()
        self.write(rng, writes)

    def write(self, rng, count):
        """Stored writes that the reference model accepts, in one transaction."""
        with self.acl.transaction() as tx:
            while count:
                verb, arguments = random_write(rng)
                after = copy.deepcopy(self.reference)
                try:
                    getattr(after, verb)(*arguments)
                except Refused:
                    continue
                if verb == "add_member":
                    tx.add_member(arguments[0], member=arguments[1])
                else:
                    getattr(tx, verb)(*arguments)
                self.reference, count = after, count - 1

    def change_a_row(self, rng):
        table, way = rng.choice([*MODELS, "posts", "teams"]), rng.choice(["orm", "bulk", "raw"])
        model, rows = MODELS[table], self.reference.rows[table]
        key = 10 * rng.choice(KEYS) + rng.choice(KEYS) if table == "seats" else rng.choice(KEYS)
        values = random_row(rng, table, key)
        change = "insert" if key not in rows else "delete" if rng.random() < 0.3 else "update"
        with Session(self.engine) as session, session.begin():
            if way == "raw":
                session.execute(text(_raw_sql(change, table, values)), {"id": key, **values})
            elif way == "bulk":
                statements = {
                    "insert": insert(model).values(id=key, **values),
                    "update": update(model).where(model.id == key).values(values),
                    "delete": delete(model).where(model.id == key),
                }
                session.execute(statements[change])
            elif change == "insert":
                session.add(model(id=key, **values))
            elif change == "delete":
                session.delete(session.get(model, key))
            else:
                row = session.get(model, key)
                for name, value in values.items():
                    setattr(row, name, value)
        rows[key] = values
        if change == "delete":
            del rows[key]
        if way != "raw" and change != "update" and table in ("teams", "posts"):
            self.reference.forget(f"{table[:-1]}:{key}")
        if way != "raw" and (change, table) == ("delete", "users"):
            self.reference.remove_party(f"user:{key}")
        self.reference.place()

    def callers(self):
        token = Identity(2, groups=["b"], roles=["author", "editor", "local"])
        return [*((user, user, ()) for user in [None, *USERS, "user:01"]), (token, "user:2", TOKEN)]

    def compare(self, rng, questions):
        reference = self.reference
        for kind, action in rng.sample([(kind, action) for kind in OBJECTS for action in COMMON], questions):
            objects, model, target = OBJECTS[kind], MODELS[f"{kind}s"], rng.choice(OBJECTS[kind])
            for caller, user, token in self.callers():
                if action == "flag" and user != reference.as_read(user, token)[0]:
                    continue  # a hook is told who the caller claims to be
                expected = {obj: reference.check(user, action, obj, token) for obj in objects}
                allowed = [obj for obj in objects if expected[obj][0]]
                for obj in objects:
                    decision = self.acl.check(caller, action, obj)
                    assert (decision.allowed, decision.stage) == expected[obj], decision.explain()
                    assert decision.explain().startswith("Allowed" if decision else "Refused")
                assert [
                    obj for obj, d in zip(objects, self.other.check_many(caller, action, objects), strict=True) if d
                ] == allowed
                assert self.acl.objects(caller, action, kind) == allowed, (user, action)
                entity = rng.choice([model, aliased(model)])
                shown, negated = self.acl.filter(caller, action, entity), rng.random() < 0.3
                query = select(entity.id).where(~shown if negated else shown).order_by(entity.id)
                with self.engine.connect() as connection:
                    listed = [f"{kind}:{key}" for key in connection.scalars(query.limit(rng.choice([None, 9])))]
                assert listed == [o for o in objects if reference.row(o) and (o in allowed) != negated], (user, action)
                assert (action in self.other.actions(caller, target)) == (target in allowed)
            who = self.acl.who(action, target)
            assert who.users == [
                user for user in USERS if reference.row(user) and reference.check(user, action, target)[0]
            ]
            assert who.anonymous == reference.check(None, action, target)[0]


def _raw_sql(change, table, values):
    if change == "insert":
        return f"INSERT INTO {table} (id, {', '.join(values)}) VALUES (:id, {', '.join(f':{name}' for name in values)})"
    if change == "update":
        return f"UPDATE {table} SET {', '.join(f'{name} = :{name}' for name in values)} WHERE id = :id"
    return f"DELETE FROM {table} WHERE id = :id"
