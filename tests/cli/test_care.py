"""What the command says about a change, and when it asks first."""

import shlex

import click
import flask
import pytest

from acl_flask import FlaskACL
from acl_middleware import ACL
from acl_middleware.cli import changing


@pytest.fixture
def terminal(monkeypatch):
    monkeypatch.setattr(changing, "on_terminal", lambda: True)


RISKY = [
    (
        "deny group:editors admin folder:1 --expires 2d",
        "replaces a permanent grant of admin on folder:1. That does not",
    ),
    ("add-member group:editors --member user:alice --expires 2d", "replaces a permanent membership"),
    ("grant user:eve read folder:1", "replaces a permanent deny of read on folder:1. The deny is lifted."),
    ("grant user:Alice read folder:1", "'user:Alice' is not a known user. Did you mean 'user:alice'?"),
    ("add-member group:editor --member user:alice", "Did you mean 'group:editors'?"),
    ("grant 'user: dora' read folder:1", "Did you mean 'user:dora'?"),
    ("grant 'user:alice, user:eve' read folder:1", "looks like several names"),
    ("revoke user:eve read folder:1", "Lift the deny of read on folder:1 for user:eve."),
    ("remove-party group:editors", "Remove group:editors, with 2 grants, 1 membership."),
    ("remove-party user:eve", "The denies of user:eve go too"),
    ("assign user:alice manager folder:1", "superuser: user:alice may do everything on folder:1 and below it"),
    ("set-template article::publish role:manager=read", "superuser, so a grant or a deny to it has no effect"),
    ("deny role:manager write folder:1", "superuser, so a grant or a deny to it has no effect"),
    ("grant-action role:manager article::delete", "superuser, so a grant or a deny to it has no effect"),
]


@pytest.mark.parametrize(("line", "words"), RISKY)
def test_a_terminal_is_asked_and_a_script_is_warned(acl, monkeypatch, line, words):
    acl("deny user:eve read folder:1")
    before = acl.export()
    with monkeypatch.context() as patch:
        patch.setattr(changing, "on_terminal", lambda: True)
        refused = acl(line, input="n\n", status=2)
    assert words in refused.stderr and "Go on?" in refused.stderr
    assert acl.export() == before
    result = acl(line)
    assert result.stderr.count(words) == 1 and "Go on?" not in result.stderr and result.stdout == "Done.\n"


def test_on_a_terminal_an_ordinary_change_and_yes_need_no_answer(acl, terminal):
    assert "Go on?" not in acl("grant user:newcomer read folder:1").stderr
    acl("revoke user:newcomer read folder:1 --yes")
    acl("revoke group:editors admin folder:1", input="y\n")
    assert acl.records("grant") == []


def test_an_answer_holds_only_for_what_was_shown(acl, terminal, policy, monkeypatch):
    def meanwhile(*_, **__):
        other = ACL(acl.url, policy)
        other.deny("group:editors", "admin", "folder:1")
        other.close()
        return True

    monkeypatch.setattr(click, "confirm", meanwhile)
    assert "someone else changed" in acl.error("revoke group:editors admin folder:1")
    assert len(acl.records("deny")) == 1


def test_an_import_asks_before_it_lifts_a_deny(acl, terminal, tmp_path):
    acl("deny user:alice read folder:1")
    (tmp_path / "grants.csv").write_text("party,permission,object\nuser:alice,read,folder:1")
    assert "The deny is lifted" in acl("import grants.csv", input="n\n", status=2).stderr
    assert acl.records("deny")
    acl("import grants.csv", input="y\n")
    assert not acl.records("deny")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("grant user:alice read folder:1", "does not reach objects below it that do not inherit: article:8."),
        ("deny user:alice delete article:7", "does not stop the action article::delete, which needs write."),
        ("grant user:alice comment folder:1", "No action on folder:1 or below it needs comment"),
        ("grant user:eve read article:7", "still lacks read on article:7, because a deny applies"),
        ("revoke user:alice write article:7", "still holds write on article:7, through another grant"),
        ("deny user:alice write folder:1", None),
        ("grant user:alice read article:7", None),
    ],
)
def test_a_change_that_does_less_than_it_seems_gets_a_warning(acl_everywhere, line, words):
    for step in ("set-inherit article:8 off", "deny user:eve read site", "grant user:alice write article:7"):
        acl_everywhere(step)
    said = acl_everywhere(line).stderr
    assert words in said if words else "Warning" not in said


def test_a_date_alone_is_its_start_in_the_zone(acl):
    said = acl("grant user:alice read site --expires 2090-01-31", ACL_TIMEZONE="Europe/Berlin").stderr
    assert "until 2090-01-31 00:00 CET" in said
    assert acl.records("grant")[-1]["expires"] == "2090-01-30T23:00:00+00:00"


def test_a_hint_is_a_command_that_works(acl):
    user = "user:o'neil $(x) acl.grant('a')"
    for _ in range(2):
        hint = acl(f"check {shlex.quote(user)} delete article:7", status=1).stdout.splitlines()[-1]
        acl(hint.partition("To give it: acl ")[2])
    acl(f"check {shlex.quote(user)} delete article:7")


def test_the_built_in_superuser_is_warned_of_once(acl, policy, caplog):
    acl("assign user:alice editor folder:1")
    policy.write_text(policy.read_text().replace("editor = {}", ""))
    for line in ("rename-party role:editor role:manager", "assign user:bob manager folder:1"):
        assert (acl(line).stderr + caplog.text).count("built-in superuser") == 1


def test_an_import_warns_of_the_built_in_superuser(acl):
    said = acl("import - --dry-run", input="user,role,object\nalice,Manager,root").stderr
    assert "role:manager is a built-in superuser: user:alice may do everything everywhere" in said


def test_under_flask_a_hint_names_flasks_command(sqlite_url, policy):
    app = flask.Flask(__name__)
    app.config["ACL_DATABASE_URL"] = sqlite_url
    acl = FlaskACL(policy=policy, identify=lambda request: None)
    acl.init_app(app)

    def run(line):
        return app.test_cli_runner().invoke(args=["acl", *line.split()], prog_name="flask").output

    run("migrate")
    assert "To undo: flask acl undo 1" in run("add-object folder:1")
    assert "To give it: flask acl grant user:ann read folder:1" in run("check user:ann list folder:1")
    assert "flask acl add-object folder:2" in run("grant user:ann read folder:2")
    assert run("grant role:manager read folder:1").count("built-in superuser") == 1
    with app.app_context():
        acl.close()
