"""A blog with teams, and a way to ask one question by every means at once."""

import enum
from datetime import datetime

from flask_login import UserMixin
from sqlalchemy import Column, ForeignKey, String, Table, event, select, text
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship, sessionmaker

from acl_middleware.acl import checker_of

ACTIONS = {
    "show": {"requires": "read", "allow": ["everyone"]},
    "edit": {"requires": "write", "allow": ["authenticated"]},
    "pin": {"requires": "read"},
    "reply": {"requires": "create", "allow": ["authenticated"], "template": True},
}
POLICY = {
    "roles": {
        "author": {"grants": ["read", "write"]},
        "reader": {"grants": ["read"]},
        "member": {"grants": ["read"]},
        "trashed": {"denies": ["write"]},
        "plain": {},
        "superuser": {"root": True},
    },
    "controllers": {name: {"actions": ACTIONS} for name in ("org", "team", "post", "poll", "note", "user")},
}
ANN, BOB, CY, ROOT_USER = "user:1", "user:2", "user:3", "user:4"


class Base(DeclarativeBase):
    pass


class State(enum.Enum):
    draft = 1
    public = 2
    archived = 3


members = Table(
    "members",
    Base.metadata,
    Column("team_id", ForeignKey("teams.id"), primary_key=True),
    Column("user_id", ForeignKey("users.id", ondelete="CASCADE"), primary_key=True),
)


class User(UserMixin, Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str | None] = mapped_column(String(20), unique=True)
    is_superuser: Mapped[bool] = mapped_column(default=False)
    org_id: Mapped[int | None]


class Org(Base):
    __tablename__ = "orgs"
    id: Mapped[int] = mapped_column(primary_key=True)
    seats: Mapped[list["Seat"]] = relationship()


class Seat(Base):
    __tablename__ = "seats"
    org_id: Mapped[int] = mapped_column(ForeignKey("orgs.id"), primary_key=True)
    user_id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str] = mapped_column(String(20))


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)
    slug: Mapped[str] = mapped_column(String(20))
    org_id: Mapped[int | None] = mapped_column(ForeignKey("orgs.id"))
    closed: Mapped[bool | None] = mapped_column(default=False)
    members: Mapped[list[User]] = relationship(secondary=members)
    posts: Mapped[list["Post"]] = relationship(back_populates="team")


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(String(40), default="")
    team_id: Mapped[int | None] = mapped_column(ForeignKey("teams.id"))
    team: Mapped[Team | None] = relationship(back_populates="posts")
    author_id: Mapped[int | None] = mapped_column(ForeignKey("users.id", ondelete="SET NULL"))
    author: Mapped[User | None] = relationship()
    published: Mapped[bool | None] = mapped_column(default=False)
    state: Mapped[State] = mapped_column(default=State.draft)
    due: Mapped[datetime | None]


def rows():
    ann, bob, cy = (User(id=n, name=name, org_id=n) for n, name in enumerate(("ann", "bob", "cy"), 1))
    return [
        [cy, User(id=4, name="root", is_superuser=True), Org(id=1, seats=[Seat(user_id=3, kind="admin")]), Org(id=2)],
        [
            red := Team(id=1, slug="red", org_id=1, members=[bob]),
            blue := Team(id=2, slug="blue", org_id=2),
            Post(id=1, title="50% off", team=red, author=ann),
            Post(id=2, team=blue, author=bob, published=True, state=State.public, due=datetime(2001, 1, 1)),
            Post(id=3, team=blue, author=ann, state=State.archived, due=datetime(2999, 1, 1)),
        ],
    ]


def bind_blog(acl, **users):
    acl.bind_users(User, **{"label": User.name, "roles": {"superuser": User.is_superuser}, **users})
    acl.bind(Team, "team", live=True, roles={"member": Team.members})
    acl.bind(Post, "post", live=True, parent=Post.team, roles={"author": Post.author_id, "reader": Post.published})


class Site:
    def __init__(self, engine, acl):
        self.engine, self.acl, self.Session = engine, acl, sessionmaker(engine, expire_on_commit=False)

    def add(self, *groups):
        with self.Session.begin() as session:
            for group in groups:
                session.add_all(group)
                session.flush()

    def sql(self, statement):
        with self.engine.begin() as connection:
            connection.execute(text(statement))

    def stored(self):
        with self.engine.connect() as connection:
            return set(connection.scalars(text("SELECT name FROM acl_objects"))) - {"root", "site"}

    def statements(self):
        """A list that takes what the application's engine sends from now on."""
        sent = []
        event.listen(self.engine, "before_cursor_execute", lambda *arguments: sent.append(arguments[2]))
        return sent

    def allowed(self, user, action="show", model=Post):
        """The keys of the allowed rows, on which `check`, `check_many`, `filter`, `objects` and `who` agree."""
        acl, name_of = self.acl, checker_of(self.acl).object_name
        with self.Session() as session:
            every = list(map(name_of, session.scalars(select(model))))
            query = select(model).where(acl.filter(user, action, model))
            listed, page = (sorted(map(name_of, session.scalars(each))) for each in (query, query.limit(50)))
        checked = sorted(name for name in every if acl.check(user, action, name))
        assert listed == page == checked
        assert sorted(n for n, ok in zip(every, acl.check_many(user, action, every), strict=True) if ok) == checked
        controllers = sorted({name.partition(":")[0] for name in every})
        assert [name for each in controllers for name in acl.objects(user, action, each) if name in every] == checked
        for name in every if user is None or isinstance(user, str) else ():
            who = acl.who(action, name)
            if user in who.users or user is None:
                assert (user in who.users or who.anonymous) == (name in checked)
            elif name in checked:
                assert who.others or who.anonymous
        return [int(key) if (key := name.partition(":")[2]).isdecimal() else key for name in checked]
