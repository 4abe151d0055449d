"""What a hook's `where` may ask of the principal."""

import pytest
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from acl_middleware import SITE, PolicyError
from acl_middleware.testing import memory_acl


class Base(DeclarativeBase):
    pass


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)


def clause_with(ask):
    acl = memory_acl({"actions": {"stats": {}}, "controllers": {"post": {"actions": {"edit": {"hook": True}}}}})
    acl.add_member("group:staff", member="user:ann")
    acl.bind(Post, "post")
    acl.hook("post::edit", where=lambda context, post: ask(context.principal))(lambda context: None)
    return acl.filter("user:ann", "edit", Post)


@pytest.mark.parametrize(
    "ask", [lambda p: p.roles, lambda p: p.permissions, lambda p: p.can("stats"), lambda p: p.actions()]
)
def test_what_depends_on_the_row_is_an_error(ask):
    with pytest.raises(PolicyError, match="many rows"):
        clause_with(ask)


def test_what_does_not_depend_on_the_row_is_answered():
    seen = []
    clause_with(lambda p: seen.extend([p.user, p.groups, p.can("stats", SITE).allowed]))
    assert seen == ["user:ann", {"group:staff"}, False]
