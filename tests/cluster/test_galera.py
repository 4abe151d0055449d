"""The promises of one server, with each process on another node of a cluster that has its default settings."""

import uuid
from concurrent.futures import wait
from contextlib import ExitStack, closing
from functools import partial
from itertools import cycle, islice

import pytest
from sqlalchemy import NullPool, create_engine, select
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session

from acl_middleware import ACL, StoreError
from tests.cli.running import Shell
from tests.cluster.galera import galera_cluster
from tests.cluster.workers import a_worker_for_each
from tests.freshness.changes import BOB, CLOSED, KEYS, KINDS, OPEN, Doc, Folder, switches
from tests.freshness.test_workers import stale_kinds
from tests.store import test_concurrent_writers as one_server
from tests.support.contents import contents
from tests.support.databases import async_url
from tests.support.library import POLICY, may_read, stocked
from tests.support.waiting import PATIENCE, in_processes, started, together, until


@pytest.fixture(scope="module")
def nodes():
    with galera_cluster() as made:
        yield made


@pytest.fixture
def urls(nodes):
    """Of one empty database, on each node."""
    name = f"acl_test_{uuid.uuid4().hex[:12]}"
    nodes[0].run(f"CREATE DATABASE {name}")
    for node in nodes:
        node.catch_up()
    return [node.url(name) for node in nodes]


@pytest.fixture
def database_url(urls):
    return urls[0]


@pytest.fixture
def stores(urls):
    with stocked(urls[0], timeout=PATIENCE) as first, ExitStack() as stack:
        first.set_lease(0)
        others = islice(cycle(urls), 1, 8)
        yield [first, *(stack.enter_context(closing(ACL(url, POLICY, timeout=PATIENCE))) for url in others)]


test_the_same_writes_at_once_are_made_once = one_server.test_the_same_writes_at_once_are_made_once
test_opposite_moves_make_no_cycle = one_server.test_opposite_moves_make_no_cycle
test_nestings_that_close_a_ring_make_no_cycle = one_server.test_nestings_that_close_a_ring_make_no_cycle
test_a_grant_that_races_a_removal = one_server.test_a_grant_that_races_a_removal_leaves_nothing_behind


def write_many(number, urls):
    one_server.write_many(number, urls[number % len(urls)])


def test_eight_processes_lose_nothing(stores, urls):
    before = len(stores[0].history())
    in_processes(8, write_many, urls)
    assert len(stores[1].objects("user:eve", "display", "doc")) == 40
    assert len(stores[2].history(limit=None)) == before + 80
    assert contents(urls[0]) == contents(urls[1]) == contents(urls[2])


def test_an_object_made_beside_a_move_of_its_ancestor_moves_with_it(stores):
    first, second, third = stores[:3]
    first.add_object("folder:open")
    first.add_object("folder:closed")
    first.grant("user:eve", "read", "folder:open")
    for number in range(20):
        top, inner, doc = f"folder:top{number}", f"folder:inner{number}", f"doc:new{number}"
        first.add_object(top, parent="folder:open")
        first.add_object(inner, parent=top)
        works = partial(first.move, top, "folder:closed"), partial(second.add_object, doc, parent=inner)
        assert one_server.errors(*works) == []
        assert not may_read(third, "user:eve", doc)
    assert third.objects("user:eve", "display", "doc") == []


def start_a_worker(number, urls):
    acl = ACL(urls[number % len(urls)], POLICY, timeout=PATIENCE)
    acl.migrate()
    acl.add_object("doc:1")


def test_workers_on_every_node_migrate_at_once(urls):
    in_processes(6, start_a_worker, urls)
    assert [row["name"] for row in contents(urls[2])["acl_objects"]] == ["root", "site", "doc:1"]


def test_no_worker_answers_from_before_a_write_that_has_returned(urls, tmp_path):
    with switches(urls[0]) as store, a_worker_for_each([urls[1], async_url(urls[2])], tmp_path) as clients:
        for lease in (0.005, 0.03, 0):
            store.acl.set_lease(lease)
            assert stale_kinds(store, clients, KINDS) == []


def answers_after_lag(nodes, urls, write, *reads):
    """What reads on the second node give, if they begin while it has yet to apply a write on the first."""
    with nodes[1].lagging(nodes[0]):
        behind = grants_on(urls[1])
        write()
        assert grants_on(urls[1]) == behind != grants_on(urls[0])
        futures = [started(read) for read in reads]
        wait(futures, 1)  # time to answer wrongly
    return [future.result(PATIENCE) for future in futures]


def grants_on(url):
    with create_engine(url, poolclass=NullPool).connect() as connection:
        return connection.exec_driver_sql("SELECT * FROM acl_grants ORDER BY 1, 2, 3").all()


def test_reads_wait_for_a_node_that_lags(nodes, urls, stores):
    writer, reader = stores[:2]
    assert may_read(reader)
    reads = (
        lambda: may_read(reader),
        lambda: reader.objects(BOB, "display", "doc"),
        lambda: reader.who("display", "doc:1").users,
        lambda: reader.history(limit=1)[0].verb,
    )
    revoke = partial(writer.revoke, BOB, "read", "doc:1")
    assert answers_after_lag(nodes, urls, revoke, *reads) == [False, [], [], "revoke"]


def test_an_export_waits_for_a_node_that_lags(nodes, urls, stores):
    grant = partial(stores[0].grant, "user:eve", "read", "doc:1")
    assert b"user:eve" in answers_after_lag(nodes, urls, grant, Shell(urls[1]).export)[0]


def test_a_node_that_lags_for_too_long_gives_an_error(nodes, urls, stores):
    with closing(ACL(urls[1], POLICY, timeout=1)) as reader:
        with nodes[1].lagging(nodes[0]):
            stores[0].revoke(BOB, "read", "doc:1")
            with pytest.raises(StoreError, match="did not answer"):
                may_read(reader)
        assert until(lambda: not started(may_read, reader).exception(PATIENCE))
        assert not may_read(stores[1])


def test_a_revocation_on_a_node_that_has_not_seen_the_grant_counts(nodes, urls, stores):
    grant = partial(stores[0].grant, "user:eve", "read", "doc:1")
    answers_after_lag(nodes, urls, grant, partial(stores[1].revoke, "user:eve", "read", "doc:1"))
    assert not may_read(stores[2], "user:eve")


def test_a_filter_in_a_session_waits_for_a_node_that_lags(nodes, urls):
    key = KEYS["tracked_move"]
    with switches(urls[0]) as store, closing(ACL(urls[1], POLICY, timeout=PATIENCE)) as acl:
        acl.bind(Folder, "folder")
        acl.bind(Doc, "doc", parent=Doc.folder)
        store.turn("tracked_move", True)
        engine = create_engine(urls[1], poolclass=NullPool)

        def listed():
            with Session(engine) as session:
                return session.scalars(select(Doc.id).where(acl.filter(BOB, "display", Doc))).all()

        assert listed() == [key]
        assert answers_after_lag(nodes, urls, partial(store.acl.revoke, BOB, "read", f"folder:{OPEN}"), listed) == [[]]


def test_a_sessions_revocation_of_a_grant_that_its_node_has_not_seen_is_not_dropped(nodes, urls, stores):
    assert may_read(stores[1])  # or its first connection would wait for the node
    with Session(create_engine(urls[1], poolclass=NullPool)) as session:
        session.connection()
        stores[1].using(session).revoke("user:eve", "read", "doc:1")
        with nodes[1].lagging(nodes[0]):
            stores[0].grant("user:eve", "read", "doc:1")
            commit = started(session.commit)
            wait([commit], 1)
        error = commit.exception(PATIENCE)
    assert is_collision(error) if error else not may_read(stores[2], "user:eve")


def is_collision(error):
    return "collided" in str(error) if isinstance(error, StoreError) else error.orig.args[0] == 1213


def test_sessions_on_different_nodes_commit_whole_or_ask_to_be_run_again(urls):
    with switches(urls[0]) as store:

        def insert(url, first):
            engine = create_engine(url, poolclass=NullPool)
            for key in range(first, first + 10):
                while True:
                    try:
                        with store.sessions(bind=engine) as session:
                            session.add(Doc(id=key, folder_id=OPEN if key % 2 else CLOSED))
                            session.commit()
                        break
                    except (StoreError, OperationalError) as error:
                        assert is_collision(error), error

        for future in together(*(partial(insert, url, 1000 + 10 * n) for n, url in enumerate(urls))):
            future.result()
        keys = range(1000, 1030)
        assert [may_read(store.acl, BOB, f"doc:{key}") for key in keys] == [bool(key % 2) for key in keys]
        assert sum(change.verb == "add_object" for change in store.acl.history(limit=30)) == 30


def test_a_node_that_is_cut_off_answers_nothing_and_the_others_go_on(nodes, stores):
    writer, reader, cut_off = stores[:3]
    nodes[2].run("SET GLOBAL wsrep_dirty_reads = ON")
    assert may_read(cut_off)
    with nodes[2].cut_off():
        writer.revoke(BOB, "read", "doc:1")
        assert not may_read(reader)
        for _ in range(2):  # on the connection that it had, and on a new one
            with pytest.raises(StoreError):
                may_read(cut_off)
    assert not may_read(cut_off)
