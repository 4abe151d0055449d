"""Running the migrations takes longer than most tests do, so a quick run copies their result into SQLite."""

import secrets
import sqlite3
import tempfile
from contextlib import closing
from functools import cache, wraps

from acl_middleware import ACL
from acl_middleware.acl import checker_of

_migrate = ACL.migrate


@wraps(_migrate)
def migrate_by_copy(acl):
    database = checker_of(acl).store.database
    if database.engine.name != "sqlite" or database.is_async or database.read(_has_tables, None):
        _migrate(acl)
    else:
        database.write(_copy, locked=False)


def _has_tables(connection):
    return connection.exec_driver_sql("SELECT COUNT(*) FROM sqlite_master WHERE name GLOB 'acl_*'").scalar()


def _copy(connection):
    with closing(connection.connection.cursor()) as cursor:
        for statement in _statements():
            cursor.execute(statement)
        cursor.execute("UPDATE acl_state SET token = ?", (secrets.randbits(62),))


@cache
def _statements():
    with tempfile.TemporaryDirectory() as folder:
        with closing(ACL(f"sqlite:///{folder}/acl.db", {})) as acl:
            _migrate(acl)
        with closing(sqlite3.connect(f"{folder}/acl.db")) as connection:
            dump = [line for line in connection.iterdump() if line.startswith(("CREATE", "INSERT"))]
    return sorted(dump, key=lambda line: line.startswith("INSERT"))
