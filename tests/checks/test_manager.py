"""`role:manager` is a built-in superuser. A use that seems to mean an ordinary role is logged, and still works."""

import pytest
from sqlalchemy import ForeignKey, func
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

from acl_middleware import ACL, ROOT, Identity, InvalidInputError, PolicyError
from acl_middleware.policy.manager import warn_of_manager
from acl_middleware.testing import memory_acl

# The connections that other tests left are collected at any time.
pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

POLICY = {
    "roles": {"boss": {"root": True}, "editor": {}},
    "controllers": {"team": {"actions": {"edit": {"requires": "write", "template": True}}}},
}


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str]
    is_manager: Mapped[bool]
    is_supervisor: Mapped[bool]
    is_superuser: Mapped[bool]


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)
    manager_id: Mapped[int] = mapped_column(ForeignKey(User.id))
    admin_id: Mapped[int] = mapped_column(ForeignKey(User.id))
    manager: Mapped[User] = relationship(foreign_keys=manager_id)


@pytest.fixture
def acl():
    warn_of_manager.cache_clear()
    acl = memory_acl(POLICY)
    acl.add_object("team:1")
    return acl


def warned(caplog):
    return [line for line in caplog.messages if line.startswith("role:manager is a built-in superuser")]


@pytest.mark.parametrize(
    ("use", "told"),
    [
        (lambda acl: acl.grant("role:manager", "write", "team:1"), "has no effect"),
        (lambda acl: acl.deny("role:manager", "write", "team:1"), "has no effect"),
        (lambda acl: acl.set_access("role:manager", "write", "team:1"), "has no effect"),
        (lambda acl: acl.grant_action("role:manager", "team::edit"), "has no effect"),
        (lambda acl: acl.deny_action("role:manager", "team::edit"), "has no effect"),
        (lambda acl: acl.set_template("team::edit", {"role:manager": ["read"]}), "has no effect"),
        (lambda acl: acl.assign("user:ann", "manager", "team:1"), "everything on it and below it"),
        (lambda acl: acl.rename_party("role:editor", "role:manager"), "renamed to it"),
        (lambda acl: Identity("ann", roles=["manager"]), "is ignored"),
    ],
)
def test_a_doubtful_use_is_logged_once(acl, caplog, use, told):
    use(acl)
    use(acl)
    (line,) = warned(caplog)
    assert told in line


def test_the_write_is_still_made(acl, caplog):
    with acl.transaction() as tx:
        tx.assign("user:ann", "manager", "team:1")
    assert len(warned(caplog)) == 1
    assert acl.check("user:ann", "edit", "team:1").stage == "root"


@pytest.mark.parametrize(
    "roles",
    [
        {"manager": Team.manager_id},
        {"role:manager": Team.manager},
        {"manager": [Team.admin_id, Team.manager_id]},
        {"manager": lambda user, team: team.manager_id == user.id},
    ],
)
def test_managers_from_rows(acl, caplog, roles):
    acl.bind(Team, "team", roles=roles)
    (line,) = warned(caplog)
    assert "the rows of Team may do everything on that row" in line


@pytest.mark.parametrize("rule", [User.is_manager, User.is_supervisor, func.lower(User.kind) == "manager"])
def test_managers_among_the_users(acl, caplog, rule):
    acl.bind_users(User, roles={"manager": rule})
    (line,) = warned(caplog)
    assert "the rows of User may do everything on every object" in line


def test_a_program_that_plainly_means_the_superuser_is_left_in_peace(acl, caplog):
    acl.assign("user:ann", "manager", ROOT)
    acl.assign("user:bob", "role:manager", "team:1")
    acl.unassign("user:bob", "manager", "team:1")
    acl.revoke("role:manager", "write", "team:1")
    acl.grant("role:editor", "write", "team:1")
    Identity("ann", groups=["manager"], roles=["editor"])
    acl.bind_users(User, roles={"manager": [User.is_superuser, User.kind == "admin"], "boss": User.is_manager})
    acl.bind(Team, "team", roles={"manager": Team.admin_id, "editor": Team.manager_id})
    assert warned(caplog) == []


def test_a_policy_that_allows_it_an_action():
    (warning,) = ACL(policy={"actions": {"approve": {"allow": ["role:manager"]}}}).policy.warnings
    assert "actions.approve.allow" in warning
    assert "built-in superuser" in warning


@pytest.mark.parametrize(
    "policy",
    [
        {"roles": {"manager": {"grants": ["read"]}}},
        {"actions": {"approve": {"allow": ["manager"]}}},
        {"actions": {"approve": {"allow": ["role:managers"]}}},
    ],
)
def test_an_error_in_the_policy_says_what_it_is(policy):
    with pytest.raises(PolicyError, match=r"built.in.* superuser"):
        ACL(policy=policy)


def test_a_misspelled_role_is_not_led_to_it_unawares(acl):
    with pytest.raises(InvalidInputError, match=r"Did you mean 'role:manager' \(the built-in superuser\)\?"):
        acl.assign("user:ann", "Manager", "team:1")
