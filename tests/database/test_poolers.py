"""What may stand between the library and the primary: PgBouncer in transaction mode, or a standby."""

import asyncio
from contextlib import closing
from types import SimpleNamespace

import pytest
from sqlalchemy import create_engine, text
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.ext.asyncio import create_async_engine

from acl_middleware import ACL, StoreError
from acl_middleware.database.database import Database
from acl_middleware.database.servers import Server
from tests.support.contents import connected
from tests.support.databases import async_url, scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.pgbouncer import pgbouncer
from tests.support.postgres import own_postgres
from tests.support.waiting import PATIENCE

PREPARED = text("SELECT count(*) FROM pg_prepared_statements")


@pytest.mark.parametrize("given", ["url", "engine"])
@pytest.mark.parametrize("driver", ["psycopg", "psycopg_async", "asyncpg"])
def test_clients_that_share_one_server_connection_leave_nothing_on_it(driver, given):
    async def client(url, user):
        make = create_engine if driver == "psycopg" else create_async_engine
        acl = ACL(url if given == "url" else make(url), POLICY, cache_size=0, timeout=PATIENCE)
        await acl.aio.migrate()
        for turn in range(8):
            async with acl.aio.transaction() as tx:
                tx.add_object(f"doc:{user}{turn}")
                tx.grant(f"user:{user}", "read", f"doc:{user}{turn}")
            for asker in ("bob", "eve"):
                assert (await acl.aio.check(f"user:{asker}", "display", f"doc:{user}{turn}")).allowed is (asker == user)
            assert len(await acl.aio.objects(f"user:{user}", "display", "doc")) == turn + 1
        await acl.aio.close()

    async def scenario(url):
        await asyncio.gather(client(url, "bob"), client(url, "eve"))

    with scratch("postgresql", None) as direct, pgbouncer(direct) as url:
        asyncio.run(scenario(async_url(url, driver)))
        with connected(url) as connection:
            assert connection.scalar(PREPARED) == 0


def test_a_search_path_that_another_client_left_behind_is_refused():
    with scratch("postgresql", None) as direct, stocked(direct), pgbouncer(direct) as url:
        with connected(direct) as connection:
            connection.exec_driver_sql("CREATE SCHEMA b")
        with stocked(create_engine(direct, connect_args={"options": "-c search_path=b"})) as other:
            other.grant("user:eve", "read", "doc:1")
        with closing(ACL(url, POLICY, timeout=PATIENCE)) as acl:
            assert not may_read(acl, "user:eve")
            with create_engine(url).begin() as connection:
                connection.exec_driver_sql("SET search_path TO b")
            with pytest.raises(StoreError, match="one ACL for each tenant"):
                may_read(acl, "user:eve")


def test_a_read_only_mariadb_is_warned_of_once(caplog):
    server = Server(SimpleNamespace(name="mariadb", dialect=DefaultDialect(), get_execution_options=dict), "acl_state")
    for read_only, warnings in ((0, 0), ("OFF", 0), (1, 1), ("ON", 1)):
        server.examine(SimpleNamespace(rows=lambda _, answer=read_only: [(answer, "app")]), locate=True)
        assert caplog.text.count("If it is a replica") == warnings


def test_without_a_pooler_statements_are_prepared():
    with scratch("postgresql", None) as url, closing(Database(url, PATIENCE)) as database:
        assert [database.fetch(PREPARED, {}, None)[0][0] for _ in range(8)][-1] > 0


def test_a_standby_is_refused_until_it_is_promoted():
    with own_postgres() as server:
        with stocked(server.url, timeout=PATIENCE):
            pass
        server.restart_as_standby()
        with closing(ACL(server.url, POLICY, timeout=PATIENCE)) as acl:
            for call in (acl.migrate, lambda: may_read(acl)):
                with pytest.raises(StoreError, match=r"standby.*Give ACL the primary"):
                    call()
            with connected(server.url) as connection:
                connection.exec_driver_sql("SELECT pg_promote()")
            assert may_read(acl)
