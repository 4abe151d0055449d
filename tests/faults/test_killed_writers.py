"""A writer is killed after its first statement, then ever later, until it gets through."""

import itertools
import math
import os
import signal
import sys
import traceback
from contextlib import closing

import pytest
from sqlalchemy import Engine, event, inspect

from acl_middleware import ACL, StoreError
from acl_middleware.store.tables import FORMAT, VERSION_TABLE
from tests.support.contents import connected, contents
from tests.support.library import POLICY, may_read, stocked
from tests.support.needs import need
from tests.support.sizes import size
from tests.support.waiting import PATIENCE, child, line_from

IMPORTED = 5200
"""More than one batch of changes."""


def bulk_import(acl):
    with acl.transaction() as tx:
        tx.revoke("user:bob", "read", "doc:1")
        for key in range(IMPORTED):
            tx.grant(f"user:{key}", "read", "doc:1")


def subtree_move(acl):
    acl.move("folder:0", "folder:private")


def migration(acl):
    acl.migrate()


def die_on_request(url, job):
    """For each number read, fork a writer that is killed after so many statements, and print how it ended."""
    import alembic.script  # noqa: F401 (once, and not in each writer)

    acl = ACL(url, POLICY, timeout=PATIENCE)
    for line in sys.stdin:
        if (pid := os.fork()) == 0:
            os._exit(_write_until_killed(acl, globals()[job], int(line)))
        print("killed" if (status := os.waitpid(pid, 0)[1]) == signal.SIGKILL else f"ended with {status}")


def _write_until_killed(acl, job, statements):
    count = itertools.count(1)

    @event.listens_for(Engine, "after_cursor_execute")
    def die(*_):
        if next(count) == statements:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        job(acl)
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def kills(url, job, growth):
    need(hasattr(os, "fork"), "fork")
    with child(die_on_request, url, job.__name__) as process:
        statements = 1
        while True:
            print(statements, file=process.stdin)
            if (outcome := line_from(process)) != "killed":
                assert (outcome, statements > 3) == ("ended with 0", True)
                return
            yield
            statements = math.ceil(statements * growth)


def test_in_a_bulk_import(database_url):
    with stocked(database_url, timeout=PATIENCE) as acl:
        before = contents(database_url)
        for _ in kills(database_url, bulk_import, growth=size(3, 1.3)):
            assert contents(database_url) == before
            assert (may_read(acl), may_read(acl, "user:0")) == (True, False)
        assert (may_read(acl), len(acl.who("display", "doc:1").users)) == (False, IMPORTED)


def test_in_a_subtree_move(database_url):
    with stocked(database_url, timeout=PATIENCE) as acl:
        with acl.transaction() as tx:
            tx.add_object("folder:private", inherit=False)
            tx.grant("user:bob", "read", "site")
            for key in range(20):
                tx.add_object(f"folder:{key}", parent=f"folder:{(key - 1) // 2}" if key else "site")
        before = contents(database_url)
        for _ in kills(database_url, subtree_move, growth=size(2, 1.1)):
            assert contents(database_url) == before
            assert may_read(acl, obj="folder:19")
        assert not may_read(acl, obj="folder:19")
        assert acl.objects("user:bob", "display", "folder") == []


def version(connection):
    if inspect(connection).has_table(VERSION_TABLE):
        return connection.exec_driver_sql(f"SELECT version_num FROM {VERSION_TABLE}").scalar()


def test_in_a_migration(database_url):
    with closing(ACL(database_url, POLICY, timeout=PATIENCE)) as acl:
        for _ in kills(database_url, migration, growth=size(3, 1.7)):
            with connected(database_url) as connection:
                if version(connection) == FORMAT:  # it died after its commit
                    break
                # MariaDB cannot roll a CREATE TABLE back, so there the next run carries on from where this one died.
                assert connection.dialect.name in ("mariadb", "mysql") or not inspect(connection).get_table_names()
            with pytest.raises(StoreError, match=r"Run acl\.migrate"):
                may_read(acl)
        acl.migrate()
        acl.add_object("doc:1")
        acl.grant("user:bob", "read", "doc:1")
        assert may_read(acl)
