"""Bindings that are refused."""

from datetime import datetime
from functools import partial

import pytest
from sqlalchemy import ForeignKey, exists, select, text
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from acl_middleware import ACL, InvalidInputError
from tests.orm.rows.blog import ANN, POLICY, Org, Post, Seat, Team, User


@pytest.fixture
def acl():
    return ACL(policy=POLICY)


def staff_see_all(user, post):
    if user.id == 1:
        return post.author_id != user.id
    return post.author_id == user.id


def seats_of(user):
    return select(Seat.org_id).where(Seat.org_id == user.org_id)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"autor": Post.author_id}, "not declared"),
        ({"reader": Team.closed}, "does not join"),
        ({"reader": Post.published & (Team.slug == "red")}, "does not join"),
        ({"reader": lambda user, post: Seat.user_id == user.id}, "does not join"),
        ({"reader": Seat.user_id}, "no column of Post"),
        ({"reader": Team.members}, "no relationship of Post"),
        ({"superuser": Post.published}, "root role"),
        ({"superuser": [Post.author_id, Post.id > 0]}, "root role"),
        ({"reader": lambda user, post: post.published}, "does not use `user`"),
        ({"reader": lambda user, post: user.id}, "boolean SQL clause"),
        ({"reader": lambda user, post: post.author == user}, r"user\.id"),
        ({"reader": lambda user, post: post.author_id == user.id and post.published}, "drops one side"),
        ({"reader": lambda user, post: post.published or post.author_id == user.id}, "drops one side"),
        ({"reader": staff_see_all}, "drops one side"),
        ({"reader": partial(staff_see_all)}, "drops one side"),
        ({"reader": lambda user, post: (post.author_id == user.id) & (post.due is not None)}, "drops one side"),
        ({"reader": lambda user, post: (post.author_id == user.id) & (post.title not in ("a",))}, "drops one side"),
        ({"reader": (Post.id == 1) & text("1 = 1 or 1 = 0")}, "OR in text"),
        ({"reader": Post.team.has(exists().where(Seat.user_id == Post.author_id))}, r"correlate\(Post\)"),
        ({"reader": lambda user, post: exists().where(Post.due == post.due, Post.author_id == user.id)}, "aliased"),
        ({"trashed": lambda user, post: post.author_id != user.id}, "signing out"),
        ({"author": Post.team_id}, "leads to teams"),
        ({"author": Post.team}, "leads to Team"),
        ({"author": Post.title}, "not of its type"),
        ({"author": Post.due}, "cannot hold one"),
        ({"author": "author_id"}, "boolean SQL clause"),
        ({"reader": Post.id.in_(select(select(Seat.org_id).cte().c.org_id))}, "WITH clause"),
        ({"reader": lambda user, post: post.team.has(Team.org_id.in_(seats_of(user)))}, r"correlate\(user\)"),
        ({"reader": Post.due < datetime(2020, 1, 1)}, "func.now"),
        ({"reader": lambda user, post: (post.author_id == user.id) & post.due.in_([datetime(2020, 1, 1)])}, "func.now"),
    ],
)
@pytest.mark.parametrize("users_first", [True, False])
def test_a_bad_rule_is_refused_in_either_order(acl, roles, message, users_first):
    calls = [lambda: acl.bind_users(User), lambda: acl.bind(Post, "post", live=True, roles=roles)]
    with pytest.raises(InvalidInputError, match=message):
        [call() for call in (calls if users_first else reversed(calls))]


def test_a_failed_call_leaves_nothing_behind(site):
    acl = site.acl
    with pytest.raises(InvalidInputError):
        acl.bind_users(User, key=User.name, roles={"superuser": Post.published})
    acl.bind_users(User)
    with pytest.raises(InvalidInputError):
        acl.bind(Post, "post", live=True, roles={"author": Post.team_id})
    assert acl.check(ANN, "show", "post:1").reason == "unknown"
    acl.bind(Post, "post", live=True, roles={"author": Post.author_id})
    assert site.allowed(ANN) == [1, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": User.org_id}, "unique"),
        ({"key": Post.id}, "attribute of the model"),
        ({"roles": {"superuser": User.name}}, "boolean"),
        ({"groups": lambda user: select(Team.slug)}, "does not use `user`"),
        ({"groups": lambda user: select(Team.slug).where(User.id == user.id)}, "does not join"),
        ({"groups": lambda user: select(Team.slug).where(Team.org_id == user.org_id).limit(1)}, "no LIMIT"),
        ({"groups": lambda user: select(Team).where(Team.org_id == user.org_id)}, "one column"),
    ],
)
def test_bad_users(acl, options, message):
    with pytest.raises(InvalidInputError, match=message):
        acl.bind_users(User, **options)


def test_what_a_later_call_could_mend_is_refused_at_first_use(acl):
    acl.bind(Team, "team", live=True, roles={"member": lambda user, team: team.org_id == user.org_id})
    with pytest.raises(InvalidInputError, match="bind_users"):
        acl.check(ANN, "show", "team:1")
    acl.bind_users(User)
    acl.bind(Post, "post", parent=Post.team)
    with pytest.raises(InvalidInputError, match="cannot lie under the live Team"):
        acl.filter(ANN, "show", Post)


def test_an_id_of_unknown_type_is_not_left_to_the_database(acl):
    acl.bind(Post, "post", live=True, roles={"author": lambda user, post: post.author_id + 0 == user.id})
    with pytest.raises(InvalidInputError, match="type is not known"):
        acl.check("user:01", "show", "post:1")


def test_an_instance_needs_bind_users(acl):
    with pytest.raises(InvalidInputError, match=r"bind_users\(User\)"):
        acl.check(User(id=1), "show", "post:1")


class Other(DeclarativeBase):
    pass


class Folder(Other):
    __tablename__ = "folders"
    id: Mapped[int] = mapped_column(primary_key=True)
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("folders.id"))


@pytest.mark.parametrize(
    ("calls", "message"),
    [
        (lambda acl: acl.bind(Post, "post", live="yes"), "True or False"),
        (lambda acl: acl.bind(Post, "post", roles=["author"]), "must be a dict"),
        (lambda acl: acl.bind(Post, "post", label=Post.team), "must be a column"),
        (lambda acl: acl.bind(Folder, "note", live=True, parent=Folder.parent_id), "below another Folder"),
        (lambda acl: [acl.bind(Team, "team", live=True), acl.bind(Post, "post", default_parent="team:1")], "stored"),
        (lambda acl: [acl.bind(Post, "post"), acl.bind(Post, "post", live=True)], "already bound"),
        (lambda acl: [acl.bind_users(User), acl.bind_users(Org)], "already bound"),
        (lambda acl: acl.bind_users(Seat), "several columns"),
        (lambda acl: acl.bind_users(User, groups=Team.slug), "must be a function"),
    ],
)
def test_bad_arguments(acl, calls, message):
    with pytest.raises(InvalidInputError, match=message):
        [calls(acl), acl.check(ANN, "show", "post:1")]


def test_a_hybrid_with_python_logic_is_refused(acl):
    class Base(DeclarativeBase):
        pass

    class Page(Base):
        __tablename__ = "pages"
        id: Mapped[int] = mapped_column(primary_key=True)
        approved: Mapped[bool]
        published: Mapped[bool]

        @hybrid_property
        def visible(self):
            return self.approved and self.published

        @hybrid_property
        def shown(self):
            return self.approved and self.published

        @shown.inplace.expression
        @classmethod
        def _shown(cls):
            return cls.approved & cls.published

    with pytest.raises(InvalidInputError, match=r"hybrid Page\.visible .* drops one side"):
        acl.bind(Page, "post", live=True, roles={"reader": Page.visible})
    with pytest.raises(InvalidInputError, match="drops one side"):
        acl.bind_users(Page, roles={"superuser": Page.visible})
    acl.bind(Page, "post", live=True, roles={"reader": Page.shown})
