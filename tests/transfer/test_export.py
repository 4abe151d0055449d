"""Export, and import of an export."""

import json
import os
import random
import re
import signal
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest

from acl_middleware import ACL
from acl_middleware.acl import checker_of
from acl_middleware.store import tables
from acl_middleware.transfer import export, restore
from tests.cli.running import Shell, spawn
from tests.support import databases
from tests.support.needs import need

PAST, FUTURE = datetime(1, 1, 1, tzinfo=UTC), datetime.max.replace(tzinfo=UTC)
# The last ones differ only past the 1,024 bytes that MariaDB sorts on by default.
KEYS = [
    "a",
    "A",
    "a ",
    "a\t",
    "é",
    "e\u0301",
    "10",
    "9",
    "'\"\\%",
    "\n\u2028",
    "\uffff",
    "😀",
    *("😀" * 199 + c for c in "cab"),
]
LONG = "😀" * 200


@pytest.fixture
def wide_policy(policy):
    policy.write_text(f'{policy.read_text()}\n[controllers."{LONG}"]', encoding="utf-8")
    return policy


def fill(url, policy, seed=0):
    """The same data whatever the seed, which changes only the order of the writes, and so the row ids."""
    acl, keys = ACL(url, policy), random.Random(seed).sample(KEYS, len(KEYS))
    acl.migrate()
    acl.set_lease(0.000123)
    with acl.transaction(actor="user:\x9b") as tx:
        tx.define_access_type("z", [])
        tx.define_access_type("a", ["z", "read"])
        tx.set_template("folder::create_article", {"creator": ["a"], "everyone": ["read"]})
        for key in keys:
            tx.add_object(f"article:{key}")
            tx.add_object(f"folder:{key}", parent=None, inherit=False)
            tx.move(f"article:{key}", f"folder:{key}")
            tx.add_object(f"{LONG}:{key}", parent=f"folder:{key}", via="create_article", creator=f"user:{key}")
            tx.define_role(f"role:{key}", f"folder:{key}")
            tx.add_member(f"group:{key}", member=f"user:{key}", expires=FUTURE)
            tx.add_member("group:all", member=f"group:{key}")
            tx.assign(f"group:{key}", f"role:{key}", f"folder:{key}")
            tx.grant(f"role:{key}", "admin", f"folder:{key}")
            tx.deny(f"user:{key}", "read", "root", expires=PAST)
            tx.grant_action(f"user:{key}", "article::delete", expires=FUTURE)
        tx.deny_action("user:a", "article::display")
        tx.add_member("group:x", member="group:y", expires=PAST)
        tx.add_member("group:y", member="group:x")
    acl.close()
    return Shell(url, policy)


def empty(url):
    shell = Shell(url)
    shell("migrate")
    return shell


def answers(url, policy):
    acl = ACL(url, policy)
    found = [acl.objects(f"user:{key}", action, "article") for key in KEYS for action in ("display", "delete")]
    found += [acl.check(f"user:{key}", "delete", f"article:{key}").explain() for key in KEYS]
    found += [acl.history(limit=None), acl.history(party="group:all")]
    acl.close()
    return found


def file_of(*records):
    lines = [{"type": "lease", "seconds": 0}, *records]
    lines = [{"format": "acl-middleware", "version": 1}, *lines, {"type": "end", "records": len(lines)}]
    return "".join(f"{line if isinstance(line, str) else json.dumps(line)}\n" for line in lines)


def test_a_round_trip_through_every_database_loses_nothing(wide_policy, sqlite_url, tmp_path, monkeypatch):
    monkeypatch.setattr(restore, "BATCH", 7)
    first = exported = fill(sqlite_url, wide_policy).export()
    expected = answers(sqlite_url, wide_policy)
    assert expected[1] == ["article:a"]
    for name in databases.NAMES:
        with databases.scratch(name, tmp_path) as url:
            empty(url)("import -", input=exported)
            exported = Shell(url).export()
            assert exported == first
            assert answers(url, wide_policy) == expected


def test_the_order_depends_on_neither_the_database_nor_the_order_of_writes(wide_policy, sqlite_url, database_url):
    def without_history(shell):
        return [line for line in shell.export().splitlines() if not line.startswith(b'{"type":"history"')]

    assert without_history(fill(database_url, wide_policy, 1)) == without_history(fill(sqlite_url, wide_policy, 2))


def test_no_table_is_forgotten():
    handled = {tables.objects, tables.lineage, tables.state, tables.log, tables.lanes, *export.DATA_TABLES}
    assert handled == set(tables.metadata.tables.values())


def test_an_export_is_one_snapshot_and_holds_no_writer_up(acl_everywhere, policy):
    before = acl_everywhere.export().decode().splitlines()
    acl = ACL(acl_everywhere.url, policy)
    lines = export.export_lines(checker_of(acl).store.database)
    seen = [next(lines)]
    acl_everywhere("remove-object folder:1 --recursive")
    assert [*seen, *lines] == before
    acl.close()


def test_a_store_with_anything_in_it_is_kept_unless_replaced(acl, sqlite_url):
    before, other = acl.export(), empty("sqlite:///other.db")
    other("set-lease 0")
    assert "not empty" in other.error("import -", input=before)
    assert "--replace" in acl.error("import -", input=file_of())
    assert "Would import 1 record." in acl("import - --replace --dry-run", input=file_of()).stdout
    assert acl.export() == before


def test_a_running_application_sees_a_replacement_at_once(acl_everywhere, policy):
    acl, before = ACL(acl_everywhere.url, policy), acl_everywhere.export()
    acl.set_lease(0.2)
    acl.add_object("folder:2", parent="article:7")
    acl.grant("user:bob", "read", "folder:1")
    assert acl.check("user:bob", "display", "article:7")
    assert acl_everywhere.json("import - --replace", input=before) == {
        "records": 13,
        "undeclared": [],
        "dry_run": False,
    }
    assert not acl.check("user:bob", "display", "article:7")
    assert acl_everywhere.export() == before
    with checker_of(acl).store.database.reading() as connection:
        assert connection.scalar(tables.state.select().with_only_columns(tables.state.c.writer_wait)) == 5000
    acl.add_object("folder:2")
    newest, imported = acl.history(limit=2)
    assert newest.id > imported.id == 6
    acl.close()


def test_names_that_the_policy_has_dropped_are_kept_and_reported(acl, policy):
    for line in ("grant role:editor comment site", "define-role local site", "assign user:bob local site"):
        acl(line)
    acl("define-access-type talk comment")
    acl("grant user:bob talk site")
    before = acl.export()
    policy.write_text("[controllers.folder]")
    warning = acl("import - --replace", input=before).stderr
    assert warning.endswith(": controller article, permission comment, role editor, action article::delete.\n")
    assert acl.export() == before


def test_a_file_cut_anywhere_is_refused(acl):
    whole = acl.export()
    ends = [n for n in range(1, len(whole) - 1) if b"\n" in whole[n - 1 : n + 1] or n % 97 == 0]
    for end in ends:
        assert "Nothing was imported" in acl.error("import - --replace", input=whole[:end])
    assert "cut short" in acl.error("import - --replace", input=whole[:-10])
    assert "empty" in acl.error("import - --replace", input=b"")
    lines = whole.splitlines(keepends=True)
    assert "has 12 records, but was written with 13" in acl.error(
        "import - --replace", input=b"".join(lines[:6] + lines[7:])
    )
    assert "goes on after" in acl.error("import - --replace", input=whole * 2)
    assert acl.export() == whole


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_export_that_went_through_powershell(acl, encoding):
    acl("add-object folder:é")
    before = acl.export()
    acl("import - --replace", input=(before.decode().replace("\n", "\r\n") + "\r\n").encode(encoding))
    assert acl.export() == before


FOLDER = {"type": "object", "object": "folder:1", "parent": "site", "inherit": True}
CHAIN = [FOLDER | {"object": f"folder:{n + 1}", "parent": f"folder:{n}"} for n in range(1, 300)]
GRANT = {"type": "grant", "party": "user:a", "permission": "read", "object": "site"}
EVENT = {"type": "history", "time": "2030-01-01T00:00:00Z", "verb": "grant"}


def member(group, name):
    return {"type": "member", "group": f"group:{group}", "member": f"group:{name}"}


def access_type(name, *permissions):
    return {"type": "access_type", "name": name, "permissions": permissions}


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([GRANT | {"type": "denny"}], "Line 3: Unknown record type 'denny'. Did you mean 'deny'?"),
        ([GRANT | {"expire": "2030-01-01T00:00:00Z"}], "Line 3: A record of type 'grant' has no key 'expire'"),
        ([GRANT | {"expires": "2030-01-01"}], "Line 3: Expected a time with its offset"),
        ([GRANT | {"party": "a"}], "Line 3: 'a' is not a valid party"),
        ([GRANT | {"party": None}], "Line 3: A record of type 'grant' needs the key 'party'"),
        ([GRANT | {"permission": "\0"}], "Line 3: Expected a text"),
        ([GRANT | {"object": "folder:1"}], "Line 3: No earlier line adds the object 'folder:1'"),
        ([GRANT, GRANT | {"type": "deny"}], "Line 4: This is already given on line 3"),
        ([GRANT, FOLDER, GRANT], "Line 5: A record is already given on an earlier line"),
        ([FOLDER | {"inherit": "false"}], "Line 3: Expected true or false"),
        ([FOLDER | {"object": "site"}], "Line 3: Expected an object"),
        ([FOLDER | {"parent": "folder:1"}], "Line 3: No earlier line adds"),
        ([FOLDER, FOLDER], "Line 4: 'folder:1' is given twice"),
        ([FOLDER, *CHAIN], "250 levels"),
        ([member("a", "b"), FOLDER, member("b", "a")], "Line 5: 'group:a' cannot be a member of 'group:b'"),
        ([access_type("a", "b"), access_type("b", "a")], "Lines 3 to 4: The types of access make a cycle"),
        ([access_type("a", "full")], "Line 3: The types of access make a cycle"),
        ([access_type("a"), access_type("a")], "Line 4: The type of access 'a' is given twice"),
        ([{"type": "template", "action": "a::b", "entries": {"creator": "read"}}], "Line 3: Expected a list"),
        ([FOLDER, {"type": "lease", "seconds": 1}], "Line 4: The lease is given twice"),
        ([{"type": "lease", "seconds": 61}], "Line 3: Expected a number of seconds"),
        ([EVENT | {"details": {"a": "\ud800"}}], "Line 3: 'details' must be"),
        ([EVENT | {"details": {"a": float("nan")}}], "Line 3: 'details' must be"),
        (['{"type": "deny", "type": "grant"}'], "Line 3: A key is given twice"),
        (["[" * 100_000], "Line 3: The JSON is nested too deeply"),
        (["[]"], "Line 3: Expected a JSON object"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_a_faulty_record_is_named_and_nothing_is_lost(acl, records, message):
    before = acl.export()
    assert message in acl.error("import - --replace", input=file_of(*records))
    assert acl.export() == before


def test_a_late_failure_undoes_the_replacement(acl_everywhere):
    before = acl_everywhere.export()
    assert "Line 5" in acl_everywhere.error("import - --replace", input=file_of(GRANT, FOLDER, GRANT))
    assert acl_everywhere.export() == before


def test_another_format_is_refused(acl):
    assert "Upgrade the package" in acl.error("import -", input='{"format": "acl-middleware", "version": 2}\n')
    assert "An export starts with" in acl.error("import -", input=json.dumps(GRANT))


def test_a_broken_policy_does_not_stand_in_the_way_of_a_backup(acl, policy):
    before = acl.export()
    policy.write_text("[")
    assert acl.export() == before


def test_an_output_file_is_whole_or_as_it_was(acl, tmp_path):
    acl("export --output backup.jsonl")
    acl("add-object folder:2")
    acl("export --output backup.jsonl")
    (tmp_path / "blank.db").touch()
    files = {path.name for path in tmp_path.iterdir()}
    assert "acl migrate" in acl.error("export --output backup.jsonl --database sqlite:///blank.db")
    assert "not an export" in acl.error("export --output acl.db")
    assert "Cannot write" in acl.error("export --output nowhere/backup.jsonl")
    assert (tmp_path / "backup.jsonl").read_bytes() == acl.export()
    assert {path.name for path in tmp_path.iterdir()} == files


def test_a_terminal_gets_a_progress_bar_and_ctrl_c_rolls_back(acl, tmp_path):
    need(hasattr(os, "openpty"), "pseudo-terminals")
    before = acl.export()
    (tmp_path / "big.jsonl").write_text(file_of(*(FOLDER | {"object": f"folder:{n}"} for n in range(100_000))))
    with ExitStack() as stack:
        screen, terminal = (stack.enter_context(open(end, "r+b", 0)) for end in os.openpty())
        # A shell starts a background job, such as a test run, with SIGINT ignored, and children inherit that.
        stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
        process = stack.enter_context(spawn("import big.jsonl --replace --database", acl.url, stderr=terminal))
        terminal.close()
        shown = b""
        while not re.search(rb"[1-9][0-9]%", shown):
            shown += screen.read(1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert acl.export() == before
