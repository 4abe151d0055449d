"""What a released version has stored, every later version opens whole.

Each folder is named after a schema revision and never changes. It holds a dump of a SQLite store, made with
`sqlite3.Connection.iterdump`, that store's export, its policy, and decisions that rest on each stored feature.
To add one: load the newest dump, migrate it, use what is new, and dump and export it.
"""

import json
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import pytest
from sqlalchemy import NullPool, create_engine, inspect

from acl_middleware import ACL
from acl_middleware.store import tables
from acl_middleware.store.verbs import Verbs
from tests.cli.running import Shell

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.parent.name for path in HERE.glob("*/store.sql")))
def folder(request):
    return HERE / request.param


def load_dump(folder, path):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((folder / "store.sql").read_bytes().decode())
    shell = Shell(f"sqlite:///{path}", folder / "policy.toml")
    shell("migrate")
    return shell


def assert_whole(shell, folder):
    assert shell.export() == (folder / "export.jsonl").read_bytes()

    acl = ACL(shell.url, folder / "policy.toml")
    for answer, cases in tomllib.loads((folder / "decisions.toml").read_text(encoding="utf-8")).items():
        for user, action, obj, reason in cases:
            caller = None if user == "anonymous" else user
            assert acl.check(caller, action, obj).allowed is (answer == "allowed"), reason
            if obj != "site":
                assert (obj in acl.objects(caller, action, obj.partition(":")[0])) is (answer == "allowed"), reason

    # It can also be written to, and its templates still work.
    newest = acl.history(limit=1)[0].id
    acl.add_object("article:100", parent="folder:1", via="create_article", creator="user:erin")
    assert acl.who("edit", "article:100").users == ["user:erin"]
    assert acl.history("article:100")[-1].id > newest
    acl.close()


def schema(url):
    found = inspect(create_engine(url, poolclass=NullPool))
    parts = (found.get_pk_constraint, found.get_foreign_keys)
    return {
        table: (
            {column["name"]: (str(column["type"]), column["nullable"]) for column in found.get_columns(table)},
            {index["name"]: (index["column_names"], index["unique"]) for index in found.get_indexes(table)},
            [part(table) for part in parts],
        )
        for table in found.get_table_names()
    }


def test_the_dump_migrates_and_opens_whole(folder, tmp_path):
    assert_whole(load_dump(folder, tmp_path / "old.db"), folder)


def test_the_export_imports_whole(folder, database_url):
    shell = Shell(database_url, folder / "policy.toml")
    shell("migrate")
    shell("import", folder / "export.jsonl")
    assert_whole(shell, folder)


def test_a_migrated_store_has_the_tables_of_a_new_one(folder, tmp_path, sqlite_url):
    """It fails if a released migration was edited, where a new one was needed."""
    Shell(sqlite_url)("migrate")
    assert schema(load_dump(folder, tmp_path / "old.db").url) == schema(sqlite_url)


def test_the_newest_revision_has_a_dump_that_uses_every_column_and_verb(tmp_path):
    shell = load_dump(HERE / tables.FORMAT, tmp_path / "old.db")
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        for table in tables.metadata.tables.values():
            for column in table.columns:
                assert connection.execute(f'SELECT COUNT("{column.name}") FROM {table.name}').fetchone()[0], column
    used = {entry["verb"] for entry in json.loads(shell("history --json --limit 1000").stdout)["history"]}
    # The history shows `set_access` as grants and revocations.
    assert {name for name in vars(Verbs) if not name.startswith("_")} - used == {"set_access"}
