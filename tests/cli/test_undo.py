import json
import re
import sqlite3
from pathlib import Path

import pytest

KINDS = "access_type object role member assignment grant deny action_grant action_deny template".split()  # noqa: SIM905
SET_UP = [
    "define-role helper folder:1",
    "assign user:alice helper article:7 --expires 30d",
    "grant role:helper write article:7",
    "deny user:alice read article:8 --expires 9w",
    "deny-action user:alice article::display",
    "add-member group:staff --member group:editors",
    "define-access-type talk read",
    "set-template folder::create_article creator=read user:alice=write",
    "add-object article:9 --parent folder:1 --via create_article --creator user:alice",
]
CHANGES = [
    "grant user:bob read folder:1",
    "grant user:alice read article:8 --expires 1d",
    "deny group:editors admin folder:1 --expires 1d",
    "revoke user:alice read article:8",
    "set-access group:editors read folder:1",
    "grant-action user:alice article::display",
    "revoke-action group:editors article::delete",
    "add-member group:editors --member user:alice --member user:bob --expires 1d",
    "remove-member group:staff --member group:editors",
    "assign user:alice helper article:7",
    "unassign user:alice helper article:7",
    "move article:7 site",
    "set-inherit article:7 off",
    "add-object article:10 --parent folder:1 --via create_article --creator user:bob",
    "apply-template folder:1 create_article",
    "define-role other folder:1",
    "define-access-type talk read write",
    "set-template folder::create_article --clear",
    "set-template article::publish everyone=read",
    "remove-party user:alice",
    "remove-party group:editors",
    "remove-party role:helper",
    "remove-object folder:1 --recursive",
    "rename-party user:alice user:alicia",
    "rename-action article::display article::publish",
]


def undo_of(result):
    return re.search("To undo: acl (.*)", result.stderr)[1]


def test_every_change_is_undone_exactly(acl_everywhere):
    acl = acl_everywhere
    for line in ("set-lease 0", *SET_UP):
        acl(line)
    before = acl.records(*KINDS)
    for line in CHANGES:
        undo = undo_of(acl(line))
        assert acl(undo).stdout == "Done.\n"
        assert acl.records(*KINDS) == before, line


def test_changes_are_undone_one_after_the_other_and_so_is_an_undo(acl):
    first, second = (undo_of(acl(f"{verb} user:bob read folder:1")) for verb in ("deny", "grant"))
    assert "A later change has replaced" in acl.error(first)
    assert "Deny read on folder:1 to user:bob" in acl(f"{second} --dry-run").stderr and not acl.records("deny")
    acl(second)
    assert "undone already" in acl.error(second)
    redo = undo_of(acl(first))
    assert not acl.records("deny")
    acl(redo)
    assert acl.records("deny")


@pytest.mark.parametrize(
    ("line", "later", "words"),
    [
        ("revoke user:bob read article:7", ["remove-object article:7", "add-object article:7"], "was removed later"),
        ("revoke user:bob read article:7", ["remove-party user:bob"], "'user:bob' was removed later"),
        ("revoke user:bob read article:7", ["rename-party user:bob user:rob"], "'user:bob' was renamed later"),
        ("remove-party user:bob", ["grant user:bob write site"], "in use again"),
        ("remove-party user:bob", ["rename-party group:editors group:desk"], "was renamed later"),
        ("remove-party user:bob", ["remove-party group:editors", "deny group:editors read site"], "removed later"),
        ("remove-object article:7", ["add-object article:7"], "in use again"),
        ("add-object folder:2", ["deny user:bob read folder:2"], "would go with it"),
        ("define-role helper site", ["assign user:bob helper site"], "has been used since"),
        ("remove-member group:editors --member group:b", ["add-member group:b --member group:editors"], "cycle"),
    ],
)
def test_a_later_change_that_conflicts_stops_it(acl, line, later, words):
    acl("grant user:bob read article:7")
    acl("add-member group:editors --member user:bob --member group:b")
    undo = undo_of(acl(line))
    for each in later:
        acl(each)
    before = acl.export()
    assert words in acl.error(undo)
    assert acl.export() == before


def test_a_party_comes_back_without_its_grants_on_objects_that_are_gone(acl):
    for line in ("grant user:bob read article:7", "grant user:bob read article:8", "deny user:bob write article:8"):
        acl(line)
    undo = undo_of(acl("remove-party user:bob"))
    acl("remove-object article:8")
    acl("add-object article:8")
    acl(undo)
    held = [(r["type"], r["object"]) for r in acl.records("grant", "deny") if r["party"] == "user:bob"]
    assert held == [("grant", "article:7"), ("deny", "article:8")]


def test_undo_survives_an_export_but_the_first_release_kept_nothing(acl):
    undo = undo_of(acl("revoke group:editors admin folder:1"))
    acl("import - --replace", input=acl.export())
    acl(undo)
    assert acl.records("grant")
    released = Path(__file__).parents[1] / "stored_data/0001/export.jsonl"
    acl("import --replace", released)
    (grant, *_) = (each for each in acl.json("history --limit 1000")["history"] if each["verb"] == "grant")
    assert "release 0.1.0 did not keep that" in acl.error(f"undo {grant['id']}")


@pytest.mark.parametrize("before", [7, [["run", "x"]], [["grant", "user:a"]]])
def test_a_damaged_history_undoes_nothing(acl, before):
    undo = undo_of(acl("revoke group:editors admin folder:1"))
    lines = acl.export().splitlines()
    last = json.loads(lines[-2])
    lines[-2] = json.dumps(last | {"details": last["details"] | {"before": before}}).encode()
    acl("import - --replace", input=b"\n".join(lines))
    assert "does not say what it replaced" in acl.error(undo)


@pytest.mark.parametrize(("ids", "words"), [("99", "no change 99"), ("1-99", "no change 99"), ("3-1", "a range such")])
def test_a_wrong_number(acl, ids, words):
    assert words in acl.error(f"undo {ids}")


def test_the_history_is_filtered_by_actor(acl):
    acl("grant user:bob read site --actor user:ann")
    acl("grant user:eve read site --actor user:ben")
    assert [each["party"] for each in acl.json("history --actor user:ann", ACL_ACTOR="x")["history"]] == ["user:bob"]


def test_pruning_deletes_what_is_older_and_says_so(acl, tmp_path):
    connection = sqlite3.connect(acl.url.removeprefix("sqlite:///"))
    with connection:
        connection.execute("UPDATE acl_history SET changed_at = 0 WHERE id <= 4")
    connection.close()
    data = acl.records(*KINDS)
    assert "in the future" in acl.error("prune-history --before 2090-01-01")
    assert "changes: 4" in acl("prune-history --before 30d --dry-run").stderr
    acl("prune-history --before 2020-01-01")
    history = acl.json("history")["history"]
    assert [each["id"] for each in history] == [7, 6, 5] and history[0]["verb"] == "prune_history"
    assert acl("prune-history --before 2020-01-01").stdout == "Nothing changed.\n"
    assert acl.records(*KINDS) == data and "no change 4" in acl.error("undo 4")


@pytest.mark.parametrize("order", [1, -1])
def test_a_deny_comes_back_when_its_party_and_its_object_are_brought_back_one_by_one(acl, order):
    acl("deny user:alice read article:7")
    for undo in [undo_of(acl(line)) for line in ["remove-party user:alice", "remove-object article:7"][::order]]:
        acl(undo)
    assert [(r["party"], r["object"]) for r in acl.records("deny")] == [("user:alice", "article:7")]


def test_a_deny_that_was_lifted_between_two_removals_stays_lifted(acl):
    acl("deny user:alice read article:7")
    acl(undo_of(acl("remove-party user:alice")))
    acl("revoke user:alice read article:7")
    acl(undo_of(acl("remove-object article:7")))
    assert not acl.records("deny")


RENAME_ACTION = "rename-action article::delete article::publish"


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["rename-party user:alice user:ben", "deny user:ben read article:7"], "'user:ben' has been used since"),
        (["rename-party group:editors group:x", "add-member group:x --member user:ben"], "has been used since"),
        ([RENAME_ACTION, "deny-action user:ben article::publish"], "'article::publish' has been used since"),
        ([RENAME_ACTION, "grant-action user:ben article::delete"], "'article::delete' has been used since"),
        (["remove-party user:alice", RENAME_ACTION], "'article::delete' was renamed later"),
        (["revoke group:old read site", "rename-party group:editors group:old"], "'group:old' was given to another"),
        (["define-access-type talk read", "deny user:alice talk article:7"], "'talk' has been used since"),
    ],
)
def test_it_is_refused_if_a_name_has_come_to_stand_for_more(acl, lines, words):
    acl("grant group:old read site")
    acl("deny-action user:alice article::delete")
    undo, later = (undo_of(acl(line)) for line in lines)
    before = acl.export()
    assert words in acl.error(undo)
    assert acl.export() == before
    acl(f"{undo} {later.removeprefix('undo ')}")


def test_a_removal_that_is_too_large_to_keep_is_made_and_cannot_be_undone(acl, monkeypatch):
    monkeypatch.setattr("acl_middleware.store.writing.ledger._DETAILS_LIMIT", 100)
    assert "To undo" not in (said := acl("remove-party group:editors").stderr) and "cannot be undone" in said
    assert not acl.records("grant", "member") and acl.records("history")[-1]["details"] == {}
    assert "too large" in acl.error("undo 7")


def test_a_rename_that_merges_says_so(acl):
    assert "Warning" not in acl("rename-action article::delete article::publish").stderr
    acl("deny-action user:bob article::delete")
    assert "article::publish is in use too" in acl("rename-action article::delete article::publish").stderr
