"""Given an engine, the library opens connections like the engine's, and leaves the engine's own alone."""

import asyncio
import gc
import sqlite3
import time
import weakref
from contextlib import closing

import pytest
from sqlalchemy import NullPool, create_engine, event, make_url, text
from sqlalchemy.exc import DisconnectionError
from sqlalchemy.ext.asyncio import create_async_engine

from acl_middleware import ACL, StoreError
from acl_middleware.acl import checker_of
from acl_middleware.database.database import Database
from tests.support.contents import connected
from tests.support.databases import async_url, scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.proxy import relayed
from tests.support.waiting import PATIENCE, until


def open_connections(engine):
    found = set()
    event.listen(engine, "connect", lambda connection, _: found.add(id(connection)))
    event.listen(engine, "close", lambda connection, _: found.discard(id(connection)))
    return found


def test_checks_and_writes_need_no_place_in_the_applications_pool(database_url):
    engine = create_engine(database_url, pool_size=1, max_overflow=0)
    dialect = dict(vars(engine.dialect))
    with engine.connect(), stocked(engine, timeout=PATIENCE) as acl:
        assert (may_read(acl), may_read(acl, "user:eve")) == (True, False)
    assert {"connect", "do_ping"} & vars(engine.dialect).keys() <= dialect.keys()
    engine.dispose()


def test_more_tasks_than_connections_take_turns(database_url):
    async def scenario():
        engine = create_async_engine(async_url(database_url), pool_size=1, max_overflow=0)
        acl, opened = ACL(engine, POLICY, cache_size=0, timeout=PATIENCE), open_connections(engine.sync_engine)
        async with engine.connect():
            checks = (acl.aio.check(user, "display", "doc:1") for user in ["user:bob", "user:eve"] * 20)
            assert [decision.allowed for decision in await asyncio.gather(*checks)] == [True, False] * 20
        assert 2 <= len(opened) <= 11
        await engine.dispose()
        assert not opened

    with stocked(database_url):
        asyncio.run(scenario())


def test_a_half_read_result_of_the_application_keeps_no_old_state(sqlite_url):
    engine = create_engine(sqlite_url)
    with stocked(sqlite_url) as writer, closing(ACL(engine, POLICY)) as acl:
        with engine.connect() as connection:
            result = connection.execute(text("SELECT * FROM acl_lineage"))
            result.fetchone()
        writer.revoke("user:bob", "read", "doc:1")
        assert not may_read(acl)
    engine.dispose()


@pytest.mark.parametrize("how", ["close", "dispose", "dispose of the original"])
def test_closing_either_the_acl_or_the_engine_closes_ours(sqlite_url, how):
    original = create_engine(sqlite_url)
    engine, opened = original.execution_options(logging_token="acl"), open_connections(original)
    with stocked(engine, cache_size=0) as acl:
        assert opened
        {"close": acl.close, "dispose": engine.dispose, "dispose of the original": original.dispose}[how]()
        assert not opened
        assert may_read(acl)


def test_an_engine_that_keeps_no_connections_gets_none_kept(sqlite_url):
    engine = create_engine(sqlite_url, poolclass=NullPool)
    opened = open_connections(engine)
    with stocked(engine) as acl:
        assert may_read(acl) and not opened


def test_pool_recycle_applies(sqlite_url):
    engine, opened = create_engine(sqlite_url, pool_recycle=0), []
    with stocked(engine, cache_size=0) as acl:
        event.listen(engine, "connect", lambda *_: opened.append(1))
        assert may_read(acl) and may_read(acl) and len(opened) == 2


def test_an_engine_keeps_no_discarded_acl_and_gathers_no_listeners(sqlite_url):
    engine, databases = create_engine(sqlite_url), weakref.WeakSet()
    opened = weakref.WeakSet()
    event.listen(engine, "connect", lambda _, entry: opened.add(entry))
    for _ in range(3):
        acl = ACL(engine, POLICY)
        acl.migrate()
        databases.add(checker_of(acl).store.database)
    del acl
    gc.collect()
    assert (len(databases), len(opened), len(engine.dispatch.engine_disposed)) == (0, 0, 1)


def test_the_creator_and_the_listeners_apply(sqlite_url, tmp_path):
    path = make_url(sqlite_url).database
    engine = create_engine(f"sqlite:///{tmp_path}/unused.db", creator=lambda: sqlite3.connect(path))
    database = Database(engine, PATIENCE)
    event.listen(engine, "connect", lambda connection, _: connection.create_function("answer", 0, lambda: 42))
    with stocked(sqlite_url), closing(database):
        assert database.fetch(text("SELECT answer(), :n FROM acl_state"), {"n": 1}, None) == [(42, 1)]
        assert database.fetch(text("SELECT :n").bindparams(n=2), {}, None) == [(2,)]


def test_a_listener_may_turn_a_connection_down(database_url):
    def turn_down(*_):
        raise DisconnectionError

    engine = create_engine(database_url)
    with stocked(engine, cache_size=0, timeout=PATIENCE) as acl:
        event.listen(engine, "checkout", turn_down, once=True)
        assert may_read(acl)


@pytest.mark.parametrize("level", ["SERIALIZABLE", "REPEATABLE READ", "READ UNCOMMITTED", "AUTOCOMMIT"])
@pytest.mark.parametrize("server", ["postgresql", "mariadb"])
def test_at_any_isolation_level_a_check_neither_waits_for_a_write_nor_sees_it(server, level):
    with scratch(server, None) as url, stocked(url):
        for engine in (
            create_engine(url, isolation_level=level),
            create_engine(url).execution_options(isolation_level=level),
        ):
            with closing(ACL(engine, POLICY, cache_size=0, timeout=20)) as acl, connected(url) as writer:
                writer.exec_driver_sql("UPDATE acl_state SET revision = revision + 1")
                writer.exec_driver_sql("UPDATE acl_grants SET party = 'user:eve'")
                assert [may_read(acl), may_read(acl, "user:eve")] == [True, False]
                writer.rollback()


def test_queued_writes_give_up_without_each_waiting_for_the_lock(sqlite_url):
    async def scenario(acl):
        writes = (acl.aio.grant(f"user:{key}", "read", "doc:1") for key in range(20))
        return await asyncio.gather(*writes, return_exceptions=True)

    engine, tries = create_engine(sqlite_url, connect_args={"timeout": 0.1}), []
    with stocked(sqlite_url), connected(sqlite_url) as holder, closing(ACL(engine, POLICY, timeout=0.1)) as acl:
        event.listen(engine, "handle_error", tries.append)
        holder.exec_driver_sql("UPDATE acl_state SET revision = revision")
        assert [type(error) for error in asyncio.run(scenario(acl))] == [StoreError] * 20
    assert len(tries) <= 8


@pytest.mark.parametrize("server", ["postgresql", "mariadb"])
def test_a_server_that_falls_silent_while_a_connection_is_set_up(server):
    def answers():
        try:
            return may_read(acl)
        except StoreError:
            return False

    with scratch(server, None) as url, stocked(url), relayed(url) as relay:
        engine = create_engine(relay.url)

        @event.listens_for(engine, "connect", insert=True, once=True)
        def fall_silent(*_):
            relay.fall_silent()
            relay.recover()
            time.sleep(0.6)  # so that the caller has gone

        with closing(ACL(engine, POLICY, timeout=0.5)) as acl:
            assert not answers()
            assert until(answers)
