"""A PostgreSQL primary dies, and its standby takes over. Every process has one URL that names both."""

import itertools
import threading
from contextlib import ExitStack, closing, suppress

import pytest
from sqlalchemy import NullPool, create_engine

from acl_middleware import ACL, StoreError
from tests.cluster.workers import a_worker_for_each
from tests.freshness.changes import KEYS, KINDS, switches
from tests.freshness.test_workers import ask, stale_kinds
from tests.store import test_concurrent_writers as one_server
from tests.support.library import POLICY, may_read, stocked
from tests.support.postgres import own_postgres
from tests.support.waiting import PATIENCE, started, until


def run(server, statement):
    with create_engine(server.url, poolclass=NullPool, isolation_level="AUTOCOMMIT").connect() as connection:
        result = connection.exec_driver_sql(statement)
        return result.scalar() if result.returns_rows else None


class Pair:
    def __init__(self, primary, standby):
        self.primary, self.standby = primary, standby
        hosts = "&".join(f"host=127.0.0.1:{server.port}" for server in (standby, primary))
        self.url = f"postgresql+psycopg://owner@/postgres?{hosts}&target_session_attrs=read-write"
        self.replicate("sync")

    def replicate(self, mode):
        run(self.primary, f"ALTER SYSTEM SET synchronous_standby_names = '{'*' if mode == 'sync' else ''}'")
        run(self.primary, "SELECT pg_reload_conf()")
        until(lambda: run(self.primary, "SELECT sync_state FROM pg_stat_replication") == mode)

    def promote(self):
        assert run(self.standby, f"SELECT pg_promote(wait_seconds => {PATIENCE})")


@pytest.fixture
def pair():
    with own_postgres() as primary, own_postgres(standby_of=primary) as standby:
        yield Pair(primary, standby)


def test_no_worker_answers_from_before_a_write_that_has_returned(pair, tmp_path):
    with switches(pair.url) as store, a_worker_for_each([pair.url] * 2, tmp_path) as clients:
        assert stale_kinds(store, clients, KINDS) == []
        store.turn("grant", True)
        assert ask(clients, "grant") == [200, 200]
        store.turn("grant", False)
        pair.primary.stop()
        assert ask(clients, "grant") == [503, 503]

        pair.promote()
        assert ask(clients, "grant") == [403, 403]
        store.sessions.kw["bind"].dispose()  # the application's own connections
        assert stale_kinds(store, clients, KINDS) == []


def test_workers_forget_what_was_lost_with_the_primary(pair, tmp_path):
    with switches(pair.url) as store, a_worker_for_each([pair.url] * 2, tmp_path) as clients:

        def new_object():
            return [client.send("/docs/999").status() for client in clients]

        assert ask(clients, "grant") == [403, 403]
        pair.replicate("async")
        pair.standby.stop()
        store.turn("grant", True)
        with store.acl.transaction() as tx:
            tx.add_object("doc:999")
            tx.grant("user:bob", "read", "doc:999")
        assert ask(clients, "grant") == new_object() == [200, 200]

        pair.primary.stop()
        pair.standby.start()
        pair.promote()
        store.acl.grant("user:eve", "read", f"doc:{KEYS['grant']}")  # which takes the number of a lost revision
        assert ask(clients, "grant") == new_object() == [403, 403]


def test_writers_lose_nothing_that_returned(pair):
    with stocked(pair.url, timeout=PATIENCE) as first, ExitStack() as stack:
        stores = [stack.enter_context(closing(ACL(pair.url, POLICY, timeout=PATIENCE))) for _ in range(4)]
        returned, enough = [], threading.Event()
        stack.callback(enough.set)

        def write(number):
            for key in itertools.count():
                if enough.wait(0.005):
                    return
                with suppress(StoreError):
                    with stores[number].transaction() as tx:
                        tx.add_object(doc := f"doc:{number}-{key}", parent="doc:1")
                        tx.grant("user:eve", "read", doc)
                        if key % 2:  # more than a creation
                            tx.grant(f"user:{number}-{key}", "read", "doc:1")
                    returned.append((number, doc))

        writers = [started(write, number) for number in range(4)]
        until(lambda: len(returned) > 20)
        pair.primary.stop()
        pair.promote()
        before = len(returned)
        until(lambda: len({number for number, _ in returned[before:]}) == 4 and len(returned) > before + 20)
        enough.set()
        for writer in writers:
            writer.result(PATIENCE)

        made = first.objects("user:eve", "display", "doc")
        assert {doc for _, doc in returned} <= set(made) and all(may_read(first, "user:eve", doc) for doc in made)
        assert set(first.objects("user:bob", "display", "doc")) == {"doc:1", *made}  # none is without its grant
        one_server.test_nestings_that_close_a_ring_make_no_cycle(stores)
        one_server.test_opposite_moves_make_no_cycle(stores, pair.url)
