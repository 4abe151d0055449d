"""A small world that uses every feature, random writes to it, and the library set up beside the reference model."""

import copy
from contextlib import contextmanager
from datetime import UTC, datetime
from unittest import mock

import pytest
from sqlalchemy import case, create_engine, delete, insert, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from acl_middleware import ACL, ACLError, Identity
from acl_middleware.acl import checker_of
from acl_middleware.checks.principal import known_principal
from acl_middleware.store import tables
from tests.model.reference_writes import ReferenceStore, Refused

POLICY = {
    "permissions": {"comment": [], "moderate": ["comment", "delete"], "admin": ["moderate"]},
    "roles": {
        "boss": {"root": True},
        "editor": {"grants": ["comment"]},
        "muted": {"grants": ["write"], "denies": ["delete"]},
    },
    "actions": {"stats": {}, "banned": {"requires": []}},
    "controllers": {
        "folder": {
            "actions": {
                "display": {"requires": "read", "allow": ["everyone"]},
                "create": {"requires": "write", "template": True, "allow": ["role:editor", "group:a"]},
                "audit": {"requires": []},
            }
        },
        "content": {
            "actions": {
                "display": {"requires": "read", "allow": ["authenticated"]},
                "edit all": {"requires": []},
                "edit": {
                    "requires": ["read", "write"],
                    "before": [{"deny_if_any": ["banned"]}, {"allow_if_any": ["content::edit all", "folder::audit"]}],
                    "hook": True,
                },
            }
        },
        "article": {
            "extends": "content",
            "actions": {
                "edit": {"before": [{"deny_if_all": ["edit all", "folder::audit"]}]},
                "publish": {"requires": "moderate", "template": True, "before": [{"allow_if_all": ["edit all"]}]},
                "own": {"requires": "full", "allow": ["everyone"]},
            },
        },
    },
}
ACTIONS = {
    "folder": ["display", "create", "audit", "stats", "banned"],
    "article": ["display", "edit", "edit all", "publish", "own", "stats", "banned"],
}
STORED_ACTIONS = [
    *("*::stats", "article::stats", "*::banned", "folder::create", "folder::audit", "folder::display"),
    *("content::display", "content::edit", "article::edit", "content::edit all", "article::publish"),
]
OBJECTS = [f"{controller}:{key}" for controller in ACTIONS for key in (1, 2, 3)]
PLACES = [*OBJECTS, "site", "root"]
USERS = ["user:ann", "user:bob"]
GROUPS = ["group:a", "group:b", "group:c"]
ROLES = ["role:editor", "role:editor", "role:local", "role:local", "role:boss", "role:manager", "role:muted"]
HOLDERS = [*USERS, *GROUPS, "everyone", "authenticated", "anonymous"]
PARTIES = [*HOLDERS, "role:editor", "role:local"]
PERMISSIONS = ["read", "read", "write", "default", "comment", "moderate", "admin", "admin", "full", "kit", "box"]
TOKEN = ("group:b", "role:local", "role:boss")
EPOCH = 2_000_000_000


def edit_hook(user, obj):
    return {"article:1": user == "user:ann", "article:2": True if user == "user:bob" else None}.get(obj)


class Base(DeclarativeBase):
    pass


class Folder(Base):
    __tablename__ = "folders"
    id: Mapped[int] = mapped_column(primary_key=True)


class Article(Base):
    __tablename__ = "articles"
    id: Mapped[int] = mapped_column(primary_key=True)


def random_write(rng, now):
    """A verb with its arguments, which may be ones that must be refused."""
    pick = rng.choice
    expiry = {"expires": now + pick([-1, 1, 2, 4])} if rng.random() < 0.3 else {}
    some_permissions = rng.sample(sorted(set(PERMISSIONS)), pick([0, 1, 1, 2]))
    entry = pick(PARTIES), pick(PERMISSIONS), pick(PLACES)
    action_entry = pick(PARTIES), pick(STORED_ACTIONS)
    assignment = pick(HOLDERS), pick(ROLES), pick(PLACES)
    member = {"member": pick(USERS + GROUPS)}
    origin = pick([{}, {"inherit": False}, {"via": "create"}, {"via": "create", "creator": pick(USERS)}])
    template = {pick(["creator", *PARTIES]): some_permissions, pick(PARTIES): ["read"]}
    weighted = [
        (6, "add_object", (pick(OBJECTS),), {"parent": pick(PLACES), **origin}),
        (3, "move", (pick(OBJECTS), pick(PLACES)), {}),
        (3, "set_inherit", (pick(OBJECTS), pick([True, False])), {}),
        (2, "remove_object", (pick(OBJECTS),), {"recursive": rng.random() < 0.3}),
        (4, "add_member", (pick(GROUPS),), member | expiry),
        (2, "remove_member", (pick(GROUPS),), member),
        (3, "assign", assignment, expiry),
        (2, "unassign", assignment, {}),
        (12, "grant", entry, expiry),
        (3, "deny", entry, expiry),
        (2, "revoke", entry, {}),
        (5, "grant_action", action_entry, expiry),
        (2, "deny_action", action_entry, expiry),
        (2, "revoke_action", action_entry, {}),
        (2, "set_access", entry, {}),
        (2, "define_access_type", (pick(["kit", "box", "kit", "box", "read"]), some_permissions), {}),
        (2, "define_role", (pick(["role:local", "role:local", "role:editor"]), pick(PLACES)), {}),
        (1, "remove_party", (pick(PARTIES),), {}),
        (2, "set_template", (pick(["folder::create", "article::publish"]), pick([template, template, {}])), {}),
        (2, "apply_template", pick([(pick(OBJECTS[:3]), "create"), (pick(OBJECTS[3:]), "publish")]), {}),
    ]
    return rng.choices(weighted, [weight for weight, *_ in weighted])[0][1:]


class World:
    """`acl` and `reference` get the same writes. `other` is a second process with a cache too small for the world."""

    def __init__(self, url):
        self.engine = create_engine(url)
        self.acl, self.other = ACL(url, POLICY), ACL(self.engine, POLICY, cache_size=12)
        self.acl.migrate()
        self.acl.set_lease(0.001)
        Base.metadata.create_all(self.engine)
        with self.engine.begin() as connection:
            for model in (Folder, Article):
                connection.execute(insert(model), [{"id": key} for key in (1, 2, 3)])
        for acl in (self.acl, self.other):
            acl.bind(Folder, "folder")
            acl.bind(Article, "article")
            acl.hook("content::edit", where=self._where)(
                lambda context: edit_hook(context.principal.user, context.target)
            )
        self.reference = ReferenceStore(POLICY, {"content::edit": edit_hook})

    @staticmethod
    def _where(context, entity):
        answers = [(entity.id == key, edit_hook(context.principal.user, f"article:{key}")) for key in (1, 2)]
        return case(*answers)

    @contextmanager
    def running(self):
        """The wall clock stands at the reference model's time."""
        with (
            mock.patch("acl_middleware.store.instants.now", lambda: (EPOCH + self.reference.now) * 10**6),
            mock.patch("acl_middleware.store.cache.time", lambda: EPOCH + self.reference.now),
        ):
            try:
                yield self
            finally:
                self.acl.close()
                self.engine.dispose()

    def reset(self):
        with self.acl.transaction() as tx:
            for obj in OBJECTS:
                tx.remove_object(obj, recursive=True)
            for party in {*PARTIES, *HOLDERS} - {"role:editor"}:
                tx.remove_party(party)
        with self.engine.begin() as connection:
            for table in (
                tables.grants,
                tables.action_grants,
                tables.assignments,
                tables.templates,
                tables.access_types,
            ):
                connection.execute(delete(table))
        checker_of(self.acl).store.cache.reset()
        checker_of(self.other).store.cache.reset()
        self.reference = ReferenceStore(POLICY, {"content::edit": edit_hook})

    def write(self, *writes):
        """Make the writes on both sides, as one transaction. Returns whether they were accepted."""
        after = copy.deepcopy(self.reference)
        try:
            for verb, arguments, keywords in writes:
                getattr(after, verb)(*arguments, **keywords)
        except Refused:
            before = self.dump()
            with pytest.raises(ACLError):
                self._write(writes)
            assert self.dump() == before
            return False
        self._write(writes)
        self.reference = after
        return True

    def acceptable(self, rng, count, keep=lambda *write: True):
        """Random writes that succeed one after the other."""
        trial, found = copy.deepcopy(self.reference), []
        while len(found) < count:
            verb, arguments, keywords = write = random_write(rng, trial.now)
            try:
                if keep(*write):
                    getattr(trial, verb)(*arguments, **keywords)
                    found.append(write)
            except Refused:
                continue
        return found

    def _write(self, writes):
        with self.acl.transaction() as tx:
            for verb, arguments, keywords in writes:
                if "expires" in keywords:
                    keywords = keywords | {"expires": datetime.fromtimestamp(EPOCH + keywords["expires"], UTC)}
                getattr(tx, verb)(*arguments, **keywords)

    def dump(self):
        with self.engine.connect() as connection:
            return [sorted(map(repr, connection.execute(select(table)))) for table in tables.metadata.sorted_tables]

    def callers(self):
        """Each as the library takes it, then as the reference model does."""
        token = known_principal(checker_of(self.acl), Identity("bob", groups=["b"], roles=["local", "boss"]))
        return [*((user, user, ()) for user in [None, *USERS]), (token, "user:bob", TOKEN)]

    def answers(self):
        return {
            (user, action, obj): self.acl.check(user, action, obj).allowed
            for user in [None, *USERS]
            for obj in OBJECTS
            for action in ACTIONS[obj.split(":")[0]]
        }

    def compare_checks(self):
        questions = [(action, obj) for obj in OBJECTS for action in ACTIONS[obj.split(":")[0]]]
        questions += [("stats", "site"), ("article::display", "site"), ("folder::audit", "root")]
        for caller, user, token in self.callers():
            for action, obj in questions:
                decision = self.acl.check(caller, action, obj)
                expected = self.reference.check(user, action, obj, token)
                assert (decision.allowed, decision.stage) == expected, decision.explain()
                assert decision.explain().startswith("Allowed" if decision else "Refused")

    def filtered(self, caller, action, controller):
        model = Folder if controller == "folder" else Article
        query = select(model.id).where(self.acl.filter(caller, action, model)).order_by(model.id)
        with self.engine.connect() as connection:
            return [f"{controller}:{key}" for key in connection.scalars(query)]

    def compare_filters(self):
        for caller, user, token in self.callers():
            for controller, actions in ACTIONS.items():
                objects = [obj for obj in OBJECTS if obj.startswith(controller)]
                for action in actions:
                    expected = [obj for obj in objects if self.reference.check(user, action, obj, token)[0]]
                    assert self.filtered(caller, action, controller) == expected, (user, action)

    def compare_lists(self, rng):
        reference = self.reference
        controller = rng.choice(sorted(ACTIONS))
        objects = [obj for obj in OBJECTS if obj.startswith(controller)]
        action, target = rng.choice(ACTIONS[controller]), rng.choice(objects)
        for caller, user, token in self.callers():
            expected = [obj for obj in objects if reference.check(user, action, obj, token)[0]]
            assert self.filtered(caller, action, controller) == expected, (user, action)
            assert self.acl.objects(caller, action, controller) == expected
            assert [d.allowed for d in self.other.check_many(caller, action, objects)] == [
                o in expected for o in objects
            ]
            allowed = {name for name in ACTIONS[controller] if reference.check(user, name, target, token)[0]}
            assert self.other.actions(caller, target) == allowed
            held = set()
            if target in reference.parent:
                is_root = reference.check(user, action, target, token)[1] == "root"
                held = {name for name in reference.parts if is_root or reference.holds(user, name, target, token)}
            assert self.acl.permissions(caller, target) == held

        who = self.acl.who(action, target)
        stored = [*reference.entries, *reference.action_entries, *reference.members, *reference.assignments]
        known = {name for key in stored for name in key} | {
            reference.origin[obj][1] for obj in OBJECTS if obj in reference.parent
        }
        assert who.users == [user for user in USERS if user in known and reference.check(user, action, target)[0]]
        assert who.others == reference.check("user:stranger", action, target)[0]
        assert who.anonymous == reference.check(None, action, target)[0]
