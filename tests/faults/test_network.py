"""Every driver behind a network that fails, with the library's own engine and with an application's."""

import asyncio
import gc
import socket
from contextlib import closing
from types import SimpleNamespace

import pytest
from sqlalchemy import Engine, create_engine, event, make_url
from sqlalchemy.ext.asyncio import create_async_engine

from acl_middleware import ACL, StoreError
from tests.support.databases import async_url, scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.proxy import relayed
from tests.support.waiting import PATIENCE, started, together, until

DRIVERS = ["psycopg", "psycopg_async", "asyncpg", "pymysql", "aiomysql"]


@pytest.fixture(scope="module", params=DRIVERS)
def network(request):
    server = "mariadb" if "mysql" in request.param else "postgresql"
    with scratch(server, None) as url, stocked(url, timeout=PATIENCE) as direct, relayed(url) as relay:
        is_async = request.param not in ("psycopg", "pymysql")
        yield SimpleNamespace(direct=direct, relay=relay, url=async_url(relay.url, request.param), is_async=is_async)


@pytest.fixture(params=["url", "engine"])
def connect(request, network):
    """Makes stores whose methods block, also on an async engine."""
    loop, made = asyncio.new_event_loop(), []
    running = started(loop.run_forever)

    def run(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result(PATIENCE)

    def connect(timeout):
        make = create_async_engine if network.is_async else create_engine
        database = network.url if request.param == "url" else make(network.url, pool_pre_ping=True)
        acl = ACL(database, POLICY, cache_size=0, timeout=timeout)
        made.append((acl, database))

        def blocking(name):
            if network.is_async:
                return lambda *args: run(getattr(acl.aio, name)(*args))
            return lambda *args: started(getattr(acl, name), *args).result(PATIENCE)

        return SimpleNamespace(**{name: blocking(name) for name in ("check", "grant", "revoke")})

    async def close():
        for acl, database in made:
            await acl.aio.close()
            if not isinstance(database, str):
                await database.dispose() if network.is_async else database.dispose()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    yield connect
    network.relay.recover()
    network.relay.drop()
    run(close())
    loop.call_soon_threadsafe(loop.stop)
    running.result(PATIENCE)
    loop.close()


def works(call, *args):
    try:
        call(*args)
    except StoreError:
        return False
    return True


def test_dead_connections_are_replaced_unnoticed(network, connect):
    acl = connect(PATIENCE)
    for allowed in (True, False):
        assert all(future.result() for future in together(*[lambda: may_read(acl)] * 4))
        network.relay.drop()
        (acl.grant if allowed else acl.revoke)("user:eve", "read", "doc:1")
        network.relay.drop()
        assert may_read(acl, "user:eve") is allowed


def test_service_returns_although_the_old_connections_stay_silent(network, connect):
    acl = connect(0.5)
    for _ in range(2):
        until(lambda: works(may_read, acl))
        network.relay.fall_silent()
        with pytest.raises(StoreError, match="did not answer within 0.5 seconds"):
            may_read(acl)
        network.relay.recover()
    assert until(lambda: works(may_read, acl) and works(acl.revoke, "user:eve", "read", "doc:1"))


def test_service_returns_after_the_whole_pool_was_spent_on_connecting(network, connect):
    acl = connect(0.5)
    network.relay.fall_silent()
    before = network.relay.accepted

    def tried_more_often_than_the_pool_has_places():
        assert not any(call.result() for call in together(*[lambda: works(may_read, acl)] * 16))
        return network.relay.accepted >= before + 15

    until(tried_more_often_than_the_pool_has_places)
    network.relay.recover()
    assert until(lambda: works(may_read, acl) and works(acl.revoke, "user:eve", "read", "doc:1"))


def test_nothing_waits_for_ever_for_a_silent_server(network, connect):
    acl, unconnected = connect(0.5), connect(0.5)
    until(lambda: works(acl.revoke, "user:eve", "read", "doc:1"))
    network.relay.fall_silent()
    calls = together(lambda: acl.grant("user:eve", "read", "doc:1"), *[lambda: may_read(unconnected)] * 4)
    assert [type(call.exception()) for call in calls] == [StoreError] * 5
    assert not may_read(network.direct, "user:eve")


def test_a_commit_whose_answer_is_lost_says_so(network, connect):
    acl = connect(PATIENCE)
    acl.revoke("user:eve", "read", "doc:1")

    @event.listens_for(Engine, "commit")
    def lose_the_answer(connection):
        network.relay.lose_next_answer = True

    try:
        with pytest.raises(StoreError, match="may or may not have been made"):
            acl.grant("user:eve", "read", "doc:1")
    finally:
        event.remove(Engine, "commit", lose_the_answer)
    assert may_read(acl, "user:eve")
    acl.revoke("user:eve", "read", "doc:1")


def test_once_the_server_is_known_to_be_silent_one_check_at_a_time_waits_for_it():
    with scratch("postgresql", None) as url, stocked(url), relayed(url) as relay:
        engine = create_engine(relay.url, connect_args={"connect_timeout": 2})
        with closing(ACL(engine, POLICY, timeout=0.5)) as acl:
            relay.fall_silent()
            assert not works(may_read, acl)

            def most_are_turned_away():
                errors = [str(call.exception()) for call in together(*[lambda: may_read(acl)] * 10)]
                assert all("did not answer" in error for error in errors)
                return sum("has not answered since" in error for error in errors) >= 8

            until(most_are_turned_away)
            relay.recover()
            until(lambda: works(may_read, acl))
        engine.dispose()


def test_the_first_write_after_a_failover_does_not_wait_for_the_old_server():
    with scratch("postgresql", None) as url, stocked(url), relayed(url) as relay:
        acl = ACL(relay.url, POLICY, timeout=1)
        until(lambda: works(acl.grant, "user:eve", "read", "doc:1") and works(may_read, acl))
        relay.fall_silent()
        relay.recover()
        until(lambda: not works(may_read, acl))
        until(lambda: works(may_read, acl))
        acl.revoke("user:eve", "read", "doc:1")
        assert not may_read(acl, "user:eve")
        acl.close()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # aiomysql mourns its closed loop
def test_an_async_store_moves_to_another_event_loop(database_url):
    acl = ACL(async_url(database_url), POLICY)
    asyncio.run(acl.aio.migrate())
    asyncio.run(acl.aio.add_object("doc:1"))
    assert not asyncio.run(acl.aio.check("user:bob", "display", "doc:1"))
    asyncio.run(acl.aio.close())
    gc.collect()


def test_a_refused_connection_is_an_error_without_the_password(network):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        url = make_url(network.url).set(password="secret", port=unanswered.getsockname()[1])
        with pytest.raises(StoreError, match="The ACL store") as caught:
            asyncio.run(ACL(url, POLICY).aio.check("user:bob", "display", "doc:1"))
    assert "secret" not in str(caught.value)
