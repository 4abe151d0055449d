from datetime import UTC, datetime, timedelta

import pytest

from acl_middleware import ACL
from tests.cli.conftest import newsroom

WHEN = "--expires 2090-01-31T18:00+01:00"
THEN = datetime(2090, 1, 31, 17, tzinfo=UTC)
STEPS = [
    ("add-object folder:2 --parent root --no-inherit", lambda a: a.add_object("folder:2", parent=None, inherit=False)),
    ("add-object folder:3", lambda a: a.add_object("folder:3")),
    ("move article:8 folder:2", lambda a: a.move("article:8", "folder:2")),
    ("set-inherit article:8 off", lambda a: a.set_inherit("article:8", False)),
    ("set-inherit folder:2 on", lambda a: a.set_inherit("folder:2", True)),
    (
        f"add-member group:staff --member group:editors --member user:bob {WHEN}",
        lambda a: [a.add_member("group:staff", member=m, expires=THEN) for m in ("group:editors", "user:bob")],
    ),
    ("remove-member group:staff --member user:bob", lambda a: a.remove_member("group:staff", member="user:bob")),
    ("define-role reviewer folder:1", lambda a: a.define_role("reviewer", "folder:1")),
    (f"assign user:bob reviewer folder:1 {WHEN}", lambda a: a.assign("user:bob", "reviewer", "folder:1", expires=THEN)),
    ("unassign user:bob role:reviewer folder:1", lambda a: a.unassign("user:bob", "reviewer", "folder:1")),
    (f"grant user:bob read site {WHEN}", lambda a: a.grant("user:bob", "read", "site", expires=THEN)),
    (f"deny user:eve read site {WHEN}", lambda a: a.deny("user:eve", "read", "site", expires=THEN)),
    ("revoke user:eve read site", lambda a: a.revoke("user:eve", "read", "site")),
    ("define-access-type talk read comment", lambda a: a.define_access_type("talk", ["read", "comment"])),
    ("set-access user:bob talk site", lambda a: a.set_access("user:bob", "talk", "site")),
    (
        f"grant-action user:bob article::delete {WHEN}",
        lambda a: a.grant_action("user:bob", "article::delete", expires=THEN),
    ),
    (
        f"deny-action user:eve article::delete {WHEN}",
        lambda a: a.deny_action("user:eve", "article::delete", expires=THEN),
    ),
    ("revoke-action user:eve article::delete", lambda a: a.revoke_action("user:eve", "article::delete")),
    (
        "set-template folder::create_article creator=read,write group:cn=staff=read",
        lambda a: a.set_template("folder::create_article", {"creator": ["read", "write"], "group:cn=staff": ["read"]}),
    ),
    (
        "add-object article:9 --parent folder:1 --via create_article --creator user:bob",
        lambda a: a.add_object("article:9", parent="folder:1", via="create_article", creator="user:bob"),
    ),
    (
        "set-template article::publish everyone=read",
        lambda a: a.set_template("article::publish", {"everyone": ["read"]}),
    ),
    ("apply-template article:7 publish", lambda a: a.apply_template("article:7", "publish")),
    ("set-template article::publish --clear", lambda a: a.set_template("article::publish", {})),
    ("rename-party user:bob user:rob", lambda a: a.rename_party("user:bob", "user:rob")),
    (
        "rename-action article::delete article::publish",
        lambda a: a.rename_action("article::delete", "article::publish"),
    ),
    ("remove-party user:alice", lambda a: a.remove_party("user:alice")),
    ("remove-object folder:2 --recursive", lambda a: a.remove_object("folder:2", recursive=True)),
    ("set-lease 0.001", lambda a: a.set_lease(0.001)),
]


def test_each_command_does_what_its_method_does(acl, policy, tmp_path):
    other = newsroom(f"sqlite:///{tmp_path / 'other.db'}", policy)
    library = ACL(other.url, policy)
    for line, call in STEPS:
        assert acl(line).stdout == "Done.\n"
        call(library)
    library.close()

    def contents(shell):
        kinds = "lease access_type object role member assignment grant deny action_grant action_deny template history"
        return [
            {k: v for k, v in record.items() if k not in ("time", "actor")} for record in shell.records(*kinds.split())
        ]

    assert contents(acl) == contents(other)


def test_a_write_that_changes_nothing_says_so(acl):
    assert acl("revoke group:editros admin folder:1").stdout == "Nothing changed.\n"
    assert acl("grant group:editors admin folder:1").stdout == "Nothing changed.\n"


def test_the_history_names_who_ran_the_command(acl):
    acl("add-object folder:2", LOGNAME="dana")
    acl("add-object folder:3", ACL_ACTOR="deploy")
    acl("set-lease 0 --actor user:erin", ACL_ACTOR="deploy")
    assert [change["actor"] for change in acl.json("history --limit 3")["history"]] == [
        "user:erin",
        "deploy",
        "cli:dana",
    ]


def test_an_expiry_may_be_a_span(acl):
    start = datetime.now(UTC).replace(microsecond=0)
    acl("deny user:bob read site --expires 30d")
    expires = datetime.fromisoformat(acl.records("deny")[0]["expires"])
    assert start <= expires - timedelta(days=30) <= datetime.now(UTC)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("grant user:bob raed folder:1", "Did you mean 'read'?"),
        ("grant user:bob read folder:2", "run `acl sync`. Otherwise add it first: `acl add-object folder:2`."),
        ("grant user:bob read", "Missing argument 'OBJECT'"),
        ("grant user:bob read site --expires 2090-01-31", "For UTC, type --expires 2090-01-31T00:00Z"),
        ("grant user:bob read site --expires 2090-01-31 --timezone Mars", "such as UTC or Europe/Berlin"),
        ("grant user:bob read site --expires ''", "with its zone"),
        ("grant user:bob read site --actor ''", "An actor is"),
        ("add-object folder:2 --parent ''", "not an object"),
        ("add-member group:editors --member user:bob --member group:editors", "cycle"),
        ("remove-object folder:1", "Move them, or pass --recursive."),
        ("apply-template article:7 publish", "`acl set-template article::publish PARTY=PERMISSION,...`"),
        ("set-inherit folder:1 false", "not one of 'on', 'off'"),
        ("set-template article::publish", "grants or --clear"),
        ("set-template article::publish everyone", "such as creator=read,write"),
        ("set-template article::publish everyone=", "non-empty"),
        ("set-lease nan", "0 to 60 seconds"),
    ],
)
def test_a_mistake_changes_nothing(acl, line, message):
    before = acl.export()
    assert message in acl.error(line)
    assert acl.export() == before


@pytest.mark.parametrize("expires", ["2020-01-31T17:00Z", "0m"])
@pytest.mark.parametrize("verb", ["grant", "deny"])
def test_an_expiry_that_has_passed_erases_no_deny(acl, verb, expires):
    acl("deny user:alice read article:7")
    before = acl.export()
    assert "already passed" in acl.error(f"{verb} user:alice read article:7 --expires {expires}")
    assert acl.export() == before
