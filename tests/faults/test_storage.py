"""Full disks, held locks and files that are no store."""

import asyncio
import os
import signal
import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import StaticPool, create_engine, event, make_url

from acl_middleware import ACL, StoreError
from tests.support.contents import connected, contents
from tests.support.databases import async_url
from tests.support.library import POLICY, may_read, stocked
from tests.support.needs import need
from tests.support.waiting import PATIENCE, child, line_from, started, until


def large_write(acl):
    with acl.transaction() as tx:
        tx.revoke("user:bob", "read", "doc:1")
        for key in range(3000):
            tx.grant(f"user:{key:0100}", "read", "doc:1")


def test_a_full_database(sqlite_url):
    engine = create_engine(sqlite_url)
    event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA max_page_count = 100").close())
    with stocked(engine) as acl:
        before = contents(sqlite_url)
        with pytest.raises(StoreError, match="out of disk space"):
            large_write(acl)
        assert contents(sqlite_url) == before and may_read(acl)
        acl.revoke("user:bob", "read", "doc:1")
        assert not may_read(acl)
    engine.dispose()


def write_past_a_quota(url):
    import resource

    acl = ACL(url, POLICY)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]))
    try:
        large_write(acl)
    except StoreError as error:
        print(error)
    print(may_read(acl))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    large_write(acl)
    print(may_read(acl))


def test_a_file_that_may_not_grow_until_there_is_room_again(sqlite_url):
    need(os.name == "posix", "resource limits")
    with stocked(sqlite_url), child(write_past_a_quota, sqlite_url) as process:
        assert "disk full" in line_from(process)
        assert [line_from(process), line_from(process)] == ["True", "False"]


def test_a_write_lock_that_is_never_freed(database_url):
    with stocked(database_url, timeout=PATIENCE) as reader, closing(ACL(database_url, POLICY, timeout=1)) as acl:
        with connected(database_url) as holder:
            holder.exec_driver_sql("UPDATE acl_state SET revision = revision")
            write = started(acl.revoke, "user:bob", "read", "doc:1")
            assert may_read(reader)
            with pytest.raises(StoreError, match="is locked: another connection has kept a write transaction open"):
                write.result(PATIENCE)
        assert may_read(reader)
        acl.revoke("user:bob", "read", "doc:1")
        assert not may_read(reader)


@pytest.mark.parametrize("driver", [str, async_url], ids=["sync-engine", "async-engine"])
def test_writers_that_queue_for_the_lock_do_not_hold_up_checks(database_url, driver):
    async def scenario():
        acl = ACL(driver(database_url), POLICY, timeout=PATIENCE)
        with connected(database_url) as holder:
            holder.exec_driver_sql("UPDATE acl_state SET revision = revision")
            writes = [asyncio.ensure_future(acl.aio.grant(f"user:{key}", "read", "doc:1")) for key in range(20)]
            await asyncio.sleep(0.2)
            assert await acl.aio.check("user:bob", "display", "doc:1")
            assert not any(write.done() for write in writes)
        await asyncio.gather(*writes)
        assert len((await acl.aio.who("display", "doc:1")).users) == 21
        await acl.aio.close()

    with stocked(database_url):
        asyncio.run(scenario())


def test_a_locked_file_without_a_write_ahead_log(sqlite_url):
    engine = create_engine(sqlite_url, connect_args={"timeout": 0.05}, pool_size=1, max_overflow=0)
    with stocked(engine, timeout=0.1) as acl, closing(sqlite3.connect(engine.url.database)) as other:
        assert may_read(acl)
        acl.set_lease(0)
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(StoreError, match="is locked"):
            may_read(acl)
        other.rollback()

        # A reader lets the write begin, but not commit. What was written must not stay on the pool's connection.
        other.execute("BEGIN")
        other.execute("SELECT * FROM acl_state").fetchall()
        with pytest.raises(StoreError, match="is locked"):
            acl.grant("user:eve", "read", "doc:1")
        other.rollback()
        assert (may_read(acl), may_read(acl, "user:eve")) == (True, False)
    engine.dispose()


def test_a_check_on_a_shared_connection_waits_for_another_threads_write():
    engine = create_engine("sqlite://", poolclass=StaticPool, connect_args={"check_same_thread": False})
    with stocked(engine, cache_size=0) as acl:
        checks = []

        @event.listens_for(engine, "after_cursor_execute")
        def check_then_fail(connection, cursor, statement, *_):
            if statement.startswith("INSERT INTO acl_grants"):
                checks.append(started(may_read, acl, "user:eve"))
                with pytest.raises(TimeoutError):
                    checks[0].result(0.2)
                raise ZeroDivisionError

        with pytest.raises(ZeroDivisionError):
            acl.grant("user:eve", "read", "doc:1")
        assert until(lambda: checks)[0].result(PATIENCE) is False


def test_a_read_only_file_answers_and_refuses_writes(sqlite_url):
    engine = create_engine(sqlite_url)
    with stocked(engine):
        engine.dispose()
    with closing(ACL(f"sqlite:///file:{make_url(sqlite_url).database}?mode=ro&uri=true", POLICY)) as acl:
        acl.migrate()
        assert may_read(acl)
        with pytest.raises(StoreError, match="read-only"):
            acl.revoke("user:bob", "read", "doc:1")


@pytest.mark.parametrize(("name", "cause"), [("notes.txt", "not a database"), ("no/such/folder.db", "unable to open")])
def test_a_path_that_is_no_database(tmp_path, name, cause):
    notes = tmp_path / "notes.txt"
    notes.write_text("Not to be lost. " * 100)
    with closing(ACL(f"sqlite:///{tmp_path / name}", POLICY)) as acl:
        for call in (acl.migrate, lambda: may_read(acl), lambda: acl.add_object("doc:1")):
            with pytest.raises(StoreError, match=cause):
                call()
    assert notes.read_text() == "Not to be lost. " * 100
