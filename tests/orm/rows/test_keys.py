"""Keys of every type, and models that inherit."""

from uuid import UUID

import pytest
from sqlalchemy import (
    CHAR,
    BigInteger,
    ForeignKey,
    ForeignKeyConstraint,
    Integer,
    String,
    TypeDecorator,
    Uuid,
    delete,
    insert,
    select,
)
from sqlalchemy.dialects import mysql
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship
from sqlmodel import Field, SQLModel

from acl_middleware import ROOT, SITE, InvalidInputError, UnknownObjectError
from tests.orm.models import Base as MediaBase
from tests.orm.models import Media, Photo
from tests.orm.rows.blog import ANN, BOB, CY


class GUID(TypeDecorator):
    """Stored as fastapi-users stores its ids: natively on PostgreSQL, and elsewhere with dashes."""

    impl, cache_ok = CHAR(36), True

    def load_dialect_impl(self, dialect):
        return dialect.type_descriptor(Uuid() if dialect.name == "postgresql" else CHAR(36))

    def process_bind_param(self, value, dialect):
        return value and str(UUID(str(value)))

    def process_result_value(self, value, dialect):
        return value and UUID(str(value))


class Ticket(TypeDecorator):
    """`T7` in Python, and 7 in the database."""

    impl, cache_ok = Integer, True

    def process_bind_param(self, value, dialect):
        return value and int(value[1:])

    def process_result_value(self, value, dialect):
        return value and f"T{value}"


def uuid(n):
    return UUID(f"abcdef00-0000-4000-8000-{n:012}")


FOLDING = String(20).with_variant(String(20, collation="NOCASE"), "sqlite")
KEYS = {
    "uuid": (Uuid(), uuid, uuid),
    "hex": (Uuid(native_uuid=False, as_uuid=False), lambda n: str(uuid(n)), uuid),
    "guid": (GUID(), uuid, uuid),
    "decorated": (Ticket(), "T{}".format, int),
    "text": (FOLDING, "k{}".format, "k{}".format),
}


def models(type_):
    class Base(DeclarativeBase):
        pass

    class User(Base):
        __tablename__ = "users"
        id = mapped_column(type_, primary_key=True, autoincrement=False)

    class Team(Base):
        __tablename__ = "teams"
        id = mapped_column(type_, primary_key=True, autoincrement=False)
        lead_id = mapped_column(ForeignKey(User.id))
        lead = relationship(User)

    class Post(Base):
        __tablename__ = "posts"
        id = mapped_column(type_, primary_key=True, autoincrement=False)
        team_id = mapped_column(ForeignKey(Team.id))
        author_id = mapped_column(type_)

    return User, Team, Post


@pytest.mark.parametrize("with_users", [True, False])
@pytest.mark.parametrize("kind", KEYS)
def test_key_types(make_site, database_url, kind, with_users):
    type_, value, key = KEYS[kind]
    User, Team, Post = models(type_)
    site = make_site(
        User.metadata,
        [User(id=value(n)) for n in (1, 2, 3)],
        [Team(id=value(1), lead_id=value(2)), Team(id=value(2))],
        [Post(id=value(n), team_id=value(n), author_id=value(1)) for n in (1, 2)],
    )
    acl, (ann, bob, cy) = site.acl, (f"user:{key(n)}" for n in (1, 2, 3))
    if with_users:
        acl.bind_users(User)
    acl.bind(Team, "team", live=True, roles={"member": Team.lead})
    acl.bind(Post, "post", live=True, parent=Post.team_id, roles={"author": Post.author_id})
    acl.grant(cy, "read", f"post:{key(2)}")
    acl.deny(ann, "read", f"team:{key(2)}")
    found = [list(map(str, site.allowed(user, model=Post))) for user in (ann, bob, cy)]
    assert found == [[str(key(n))] for n in (1, 1, 2)]
    assert acl.who("show", f"post:{key(1)}").users == [ann, bob]
    for spelling in {str(key(1)).upper(), str(key(1)).replace("-", ""), f"{key(1)} ", "é"} - {str(key(1))}:
        assert acl.objects(f"user:{spelling}", "show", "post") == []
        assert not acl.check(f"user:{spelling}", "show", f"post:{key(1)}")
        assert acl.check(ann, "show", f"post:{spelling}").reason == "unknown"
        with pytest.raises(UnknownObjectError):
            acl.grant(bob, "read", f"post:{spelling}")
    with site.Session.begin() as session:
        if with_users:
            assert acl.check(session.get(User, value(1)), "edit", session.get(Post, value(1)))
        session.execute(delete(Post))
    assert site.stored() == {f"team:{key(2)}"}


def test_a_foreign_key_in_another_case_is_under_the_denies_of_its_parent(make_site, database_url):
    _, Team, Post = models(FOLDING)
    team = "red" if database_url.startswith("postgresql") else "RED"
    site = make_site(Team.metadata, [Team(id="red")], [Post(id="a", team_id=team, author_id="ann")])
    site.acl.bind(Team, "team", live=True)
    site.acl.bind(Post, "post", live=True, parent=Post.team_id, roles={"author": Post.author_id})
    site.acl.deny("user:ann", "read", "team:red")
    site.acl.grant("user:bob", "read", "team:red")
    assert (site.allowed("user:ann", model=Post), site.allowed("user:bob", model=Post)) == ([], ["a"])


def test_composite_keys(make_site, database_url):
    class Base(DeclarativeBase):
        pass

    class Team(Base):
        __tablename__ = "teams"
        org: Mapped[int] = mapped_column(primary_key=True)
        slug: Mapped[str] = mapped_column(String(20), primary_key=True)
        lead: Mapped[int]

    class Post(Base):
        __tablename__ = "posts"
        __table_args__ = (ForeignKeyConstraint(["org", "slug"], [Team.org, Team.slug]),)
        org: Mapped[int] = mapped_column(primary_key=True)
        number: Mapped[int] = mapped_column(primary_key=True)
        slug: Mapped[str] = mapped_column(String(20))
        team: Mapped[Team] = relationship()

    teams = [Team(org=n, slug="a,b", lead=n) for n in (1, 2)]
    site = make_site(Base.metadata, [Post(team=team, number=n) for team in teams for n in (1, 2)])
    site.acl.bind(Team, "team", live=True, roles={"member": Team.lead})
    site.acl.bind(Post, "post", live=True, parent=Post.team)
    site.acl.deny(ANN, "read", "post:1,2")
    site.acl.grant(CY, "read", teams[1])
    assert (site.allowed(ANN, model=Post), site.allowed(CY, model=Post)) == (["1,1"], ["2,1", "2,2"])
    assert site.allowed(ANN, model=Team) == [r"1,a\,b"]


def test_sqlmodel(make_site):
    class RowsUser(SQLModel, table=True):
        id: UUID = Field(primary_key=True)
        is_superuser: bool = False

    class RowsItem(SQLModel, table=True):
        id: str = Field(primary_key=True)
        owner_id: UUID = Field(foreign_key="rowsuser.id")

    ann, bob, root = users = [RowsUser(id=uuid(n), is_superuser=n == 3) for n in (1, 2, 3)]
    site = make_site(SQLModel.metadata, users, [RowsItem(id="a", owner_id=uuid(1))])
    site.acl.bind_users(RowsUser, roles={"superuser": RowsUser.is_superuser})
    site.acl.bind(RowsItem, "post", live=True, roles={"author": RowsItem.owner_id})
    assert [site.allowed(user, "edit", RowsItem) for user in (ann, bob, root)] == [["a"], [], ["a"]]


@pytest.mark.parametrize("joined", [False, True], ids=["single", "joined"])
def test_inheritance(make_site, database_url, joined):
    class Base(DeclarativeBase):
        pass

    class Post(Base):
        __tablename__ = "posts"
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "post"}
        id: Mapped[int] = mapped_column(primary_key=True)
        kind: Mapped[str] = mapped_column(String(10))
        author: Mapped[int]
        trashed: Mapped[bool] = mapped_column(default=False)

    class Poll(Post):
        __mapper_args__ = {"polymorphic_identity": "poll"}
        if joined:
            __tablename__ = "polls"
            id: Mapped[int] = mapped_column(ForeignKey(Post.id), primary_key=True)
        judge: Mapped[int | None]

    class Note(Base):
        __tablename__ = "notes"
        id: Mapped[int] = mapped_column(primary_key=True)
        post_id: Mapped[int] = mapped_column(ForeignKey(Post.id))
        post: Mapped[Post] = relationship()

    posts = [Post(id=1, author=1), Poll(id=2, author=1, judge=2), Poll(id=3, author=1, judge=2, trashed=True)]
    site = make_site(Base.metadata, [Note(id=post.id, post=post) for post in posts])
    acl = site.acl
    acl.bind(Post, "post", live=True, roles={"author": Post.author, "trashed": Post.trashed})
    with pytest.raises(InvalidInputError, match="keeps live=True"):
        acl.bind(Poll, "poll", live=False)
    acl.bind(Poll, "poll", roles={"author": Poll.judge})
    acl.bind(Note, "note", live=True, parent=Note.post)
    assert sorted(site.allowed(ANN, "edit", Post)) == site.allowed(ANN, "edit", Note) == [1, 2]
    assert site.allowed(BOB, "edit", Poll) == site.allowed(BOB, "edit", Note) == [2]
    assert [acl.check(ANN, "show", name).reason for name in ("post:2", "poll:1")] == ["unknown"] * 2
    acl.deny(BOB, "read", "poll:2")
    assert site.allowed(BOB, "show", Note) == [3]
    with site.Session() as session:
        session.get(Post, 2).kind = "post"
        with pytest.raises(InvalidInputError, match="cannot change"):
            session.flush()
    with site.Session.begin() as session:
        session.execute(delete(Note))
        session.delete(session.get(Post, 2))
    assert site.stored() == set()


def test_a_foreign_key_to_one_kind_of_user(make_site):
    class Base(DeclarativeBase):
        pass

    class User(Base):
        __tablename__ = "users"
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "user"}
        id: Mapped[int] = mapped_column(primary_key=True)
        kind: Mapped[str]

    class Writer(User):
        __tablename__ = "writers"
        __mapper_args__ = {"polymorphic_identity": "writer"}
        id: Mapped[int] = mapped_column(ForeignKey(User.id), primary_key=True)

    class Post(Base):
        __tablename__ = "posts"
        id: Mapped[int] = mapped_column(primary_key=True)
        writer_id: Mapped[int] = mapped_column(ForeignKey("writers.id"))
        writer: Mapped[Writer] = relationship(foreign_keys=writer_id)
        judge_id: Mapped[int] = mapped_column(ForeignKey("users.id"), default=2)
        judge: Mapped[User] = relationship(foreign_keys=judge_id)

    site = make_site(Base.metadata, [User(id=2)], [Post(id=1, writer=Writer(id=1))])
    site.acl.bind_users(User)
    readers = [Post.writer, Post.judge.of_type(Writer)]
    site.acl.bind(Post, "post", live=True, roles={"author": Post.writer_id, "reader": readers})
    assert (site.allowed(ANN, "edit", Post), site.allowed(BOB, "show", Post)) == ([1], [])


def test_a_uuid_that_a_relationship_gives_may_return(make_site):
    class Base(DeclarativeBase):
        pass

    class User(Base):
        __tablename__ = "users"
        id: Mapped[UUID] = mapped_column(primary_key=True)

    class Profile(Base):
        __tablename__ = "profiles"
        id: Mapped[UUID] = mapped_column(ForeignKey(User.id), primary_key=True)
        user: Mapped[User] = relationship()

    site = make_site(Base.metadata, [Profile(user=User(id=uuid(1)))])
    site.acl.bind(Profile, "note", live=True)
    site.acl.grant(BOB, "read", f"note:{uuid(1)}")
    site.sql("DELETE FROM profiles")
    with site.Session.begin() as session:
        session.add(Profile(user=session.get(User, uuid(1))))
    assert site.allowed(BOB, model=Profile) == []


def test_a_live_subclass_keeps_the_default_parent(make_site):
    site = make_site(MediaBase.metadata, [Media(id=1), Photo(id=2)])
    site.acl.add_object("org:vault")
    site.acl.bind(Media, "post", live=True, default_parent="org:vault")
    site.acl.bind(Photo, "poll")
    site.acl.grant("everyone", "read", SITE)
    site.acl.deny(BOB, "read", "org:vault")
    assert [site.allowed(user, "show", Media) for user in (ANN, BOB)] == [[2, 1], []]


@pytest.mark.parametrize("values", [{"id": 1}, {}])
def test_a_key_that_returns_in_a_bulk_insert_of_a_joined_subclass_starts_clean(make_site, values):
    site = make_site(MediaBase.metadata, [Media(id=1)])
    site.acl.bind(Media, "post", live=True)
    site.acl.grant(BOB, "read", "post:1")
    site.sql(f"DELETE FROM {Media.__tablename__}")
    with site.Session.begin() as session:
        session.execute(insert(Photo), [values])
    assert site.acl.check(BOB, "show", "post:1").reason != "unknown"
    assert site.allowed(BOB, "show", Media) == []


def test_the_lowest_integer_key_is_listed(make_site, database_url):
    User, Team, _ = models(BigInteger())
    site = make_site(User.metadata, [Team(id=-(2**63)), Team(id=0), Team(id=2**63 - 1)])
    site.acl.bind(Team, "team", live=True)
    site.acl.grant("everyone", "read", SITE)
    assert site.allowed(None, model=Team) == [f"{-(2**63)}", 0, 2**63 - 1]


def test_a_text_that_can_be_no_name_is_not_listed(make_site, database_url):
    User, _, _ = models(String(250))
    longest = "é" * 200
    site = make_site(User.metadata, [User(id=key) for key in ("", longest, "x" * 201)])
    site.acl.bind_users(User)
    site.acl.bind(User, "user", live=True)
    site.acl.grant("everyone", "read", SITE)
    with site.Session() as session:
        assert session.scalars(select(User.id).where(site.acl.filter(None, "show", User))).all() == [longest]
    assert (
        site.acl.objects(None, "show", "user") == site.acl.who("show", f"user:{longest}").users == [f"user:{longest}"]
    )


@pytest.mark.parametrize("database_url", ["mariadb"], indirect=True)
def test_an_unsigned_key_beyond_the_signed_range_sheds_no_deny(make_site, database_url):
    User, Team, Post = models(Integer().with_variant(mysql.BIGINT(unsigned=True), "mariadb", "mysql"))
    high = 2**63
    posts = [Post(id=key, team_id=team, author_id=1) for key, team in ((1, 1), (2, high), (3, high + 1), (high, 1))]
    site = make_site(User.metadata, [User(id=1)], [Team(id=1), Team(id=high), Team(id=high + 1, lead_id=1)], posts)
    site.acl.bind(Team, "team", roles={"trashed": Team.lead_id})
    site.acl.bind(Post, "post", live=True, parent=Post.team_id, roles={"author": Post.author_id})
    with site.Session.begin() as session:
        site.acl.sync(session)
    site.acl.deny(ANN, "write", f"team:{high}")
    assert site.allowed(ANN, "edit", Post) == [1]


def test_a_concrete_subclass_of_the_users_holds_no_users(make_site):
    User, Team, _ = models(Integer())

    class Bot(User):
        __tablename__, __mapper_args__ = "bots", {"concrete": True}
        id = mapped_column(Integer, primary_key=True)

    site = make_site(User.metadata, [User(id=1), bot := Bot(id=1), Team(id=1)])
    site.acl.bind_users(User)
    site.acl.bind(Team, "team", live=True)
    site.acl.grant(ANN, "read", "team:1")
    with pytest.raises(InvalidInputError, match="not a valid caller"):
        site.acl.check(bot, "show", "team:1")
    with site.Session.begin() as session:
        session.delete(bot)
    assert site.acl.check(ANN, "show", "team:1")


def test_a_deny_on_an_instance_with_a_padded_key_counts(make_site, database_url):
    User, Team, Post = models(CHAR(8))
    posts = [Post(id=f"post000{n}", team_id=team) for n, team in enumerate(("red", "blue", None))]
    site = make_site(User.metadata, [Team(id="red"), Team(id="blue")], posts)
    site.acl.bind(Team, "team", live=True)
    site.acl.bind(Post, "post", live=True, parent=Post.team_id)
    site.acl.grant("everyone", "read", ROOT)
    with site.Session() as session:
        site.acl.deny("everyone", "read", session.get(Team, "red"))
    assert site.allowed(None, model=Post) == ["post0001", "post0002"]
    assert [key.strip() for key in site.allowed(None, model=Team)] == ["blue"]


def test_a_text_that_can_be_no_name_is_no_group(make_site, database_url):
    User, Team, _ = models(String(450))
    site = make_site(User.metadata, [User(id="1")], [Team(id=key, lead_id="1") for key in ("red", "x" * 450)])
    site.acl.bind_users(User, groups=lambda user: select(Team.id).where(Team.lead_id == user.id))
    site.acl.bind(User, "user", live=True)
    site.acl.grant("group:red", "read", SITE)
    assert site.allowed(ANN, model=User) == [1]
