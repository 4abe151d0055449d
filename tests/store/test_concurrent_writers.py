"""Writers that run at the same moment, each on a store and connections of its own."""

import asyncio
import threading
from contextlib import ExitStack, closing
from functools import partial

import pytest
from sqlalchemy import create_engine, event
from sqlalchemy.orm import Session

from acl_middleware import ACL, ConflictError, UnknownObjectError
from tests.support.contents import connected, contents
from tests.support.databases import async_url, scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.waiting import PATIENCE, in_processes, started, together

ROUNDS = 6


@pytest.fixture
def stores(database_url):
    with stocked(database_url, timeout=PATIENCE) as first, ExitStack() as stack:
        first.set_lease(0)
        yield [first, *(stack.enter_context(closing(ACL(database_url, POLICY, timeout=PATIENCE))) for _ in range(7))]


def errors(*works):
    return sorted(type(error).__name__ for future in together(*works) if (error := future.exception()))


def test_the_same_writes_at_once_are_made_once(stores, database_url):
    def write(acl):
        acl.add_object("doc:2")
        acl.grant("user:eve", "read", "doc:2")
        acl.add_member("group:staff", member="user:eve")

    before = len(stores[0].history())
    assert errors(*(partial(write, acl) for acl in stores)) == []
    rows = contents(database_url)
    assert [len(rows[f"acl_{name}"]) for name in ("objects", "grants", "members", "history")] == [4, 2, 1, before + 3]


def test_opposite_moves_make_no_cycle(stores, database_url):
    first, second = stores[:2]
    for number in range(ROUNDS):
        a, b = f"folder:a{number}", f"folder:b{number}"
        first.add_object(a)
        first.add_object(b)
        assert errors(partial(first.move, a, b), partial(second.move, b, a)) == [ConflictError.__name__]
    first.grant("user:eve", "read", "site")
    folders = first.objects("user:eve", "display", "folder")
    assert len(folders) == 2 * ROUNDS and all(second.check_many("user:eve", "display", folders))


def test_nestings_that_close_a_ring_make_no_cycle(stores):
    for number in range(ROUNDS):
        size = 2 + number % 3
        ring = [f"group:{number}-{place}" for place in range(size)]
        nestings = [partial(stores[n].add_member, ring[n], member=ring[n - 1]) for n in range(size)]
        assert errors(*nestings) == [ConflictError.__name__]


def test_sessions_that_began_before_each_others_move_make_no_cycle(stores, database_url):
    acl, engine = stores[0], create_engine(database_url)
    acl.add_object("folder:a")
    acl.add_object("folder:b")
    with Session(engine) as one, Session(engine) as other:
        for session, names in ((one, ("folder:a", "folder:b")), (other, ("folder:b", "folder:a"))):
            session.connection().exec_driver_sql("SELECT * FROM acl_lineage").all()
            acl.using(session).move(*names)
        assert len(errors(one.commit, other.commit)) == 1
    engine.dispose()
    assert sorted(row["parent_id"] == 2 for row in contents(database_url)["acl_objects"][-2:]) == [False, True]


def test_a_grant_that_races_a_removal_leaves_nothing_behind(stores):
    first, second = stores[:2]
    for _ in range(ROUNDS):
        first.add_object("doc:2")
        assert not may_read(first, "user:eve", "doc:2")
        raced = errors(partial(first.remove_object, "doc:2"), partial(second.grant, "user:eve", "read", "doc:2"))
        assert raced in ([], [UnknownObjectError.__name__])


def write_many(number, url):
    acl = ACL(url, POLICY, timeout=PATIENCE)
    for key in range(5):
        acl.add_object(f"doc:{number}-{key}", parent="doc:1")
        acl.grant("user:eve", "read", f"doc:{number}-{key}")


def test_eight_processes_lose_nothing(database_url):
    with stocked(database_url, timeout=PATIENCE) as acl:
        in_processes(8, write_many, database_url)
        assert len(acl.objects("user:eve", "display", "doc")) == 40
        assert len(acl.history(limit=None)) == 2 + 80
    revisions = [row["revision"] for row in contents(database_url)["acl_log"]]
    assert revisions == list(range(1, len(revisions) + 1))
    assert len(revisions) == (40 if database_url.startswith("postgresql") else 81)  # a creation in a lane makes none


@pytest.mark.parametrize("driver", [str, async_url], ids=["sync-engine", "async-engine"])
def test_many_tasks_lose_nothing(stores, database_url, driver):
    async def scenario():
        acl = ACL(driver(database_url), POLICY, timeout=PATIENCE)
        await asyncio.gather(*(acl.aio.grant(f"user:{key}", "read", "doc:1") for key in range(30)))
        await acl.aio.close()

    asyncio.run(scenario())
    assert len(stores[0].who("display", "doc:1").users) == 31


@pytest.mark.parametrize("server", ["postgresql", "mariadb"])
def test_our_transaction_runs_again_when_it_loses_a_deadlock(server):
    with scratch(server, None) as url, stocked(url, timeout=PATIENCE):
        engine, rivals, failures = create_engine(url), [], []
        acl = ACL(engine, POLICY, timeout=PATIENCE)
        event.listen(engine, "handle_error", lambda context: failures.append(str(context.original_exception)))

        def rival(has_locked):
            with connected(url) as connection:
                # PostgreSQL ends the transaction that looks for a deadlock first, MariaDB the one that wrote less.
                if server == "postgresql":
                    connection.exec_driver_sql("SET deadlock_timeout = '10min'")
                else:
                    rows = ", ".join(f"('user:{key}', 'group:ballast')" for key in range(200))
                    connection.exec_driver_sql(f"INSERT INTO acl_members (party, group_name) VALUES {rows}")
                connection.exec_driver_sql("SELECT * FROM acl_grants FOR UPDATE").all()
                has_locked.set()
                connection.exec_driver_sql("UPDATE acl_state SET revision = revision")

        @event.listens_for(engine, "after_cursor_execute")
        def cross_once(connection, cursor, statement, *_):
            if "acl_state" in statement and not rivals:  # we hold the write lock now
                has_locked = threading.Event()
                rivals.append(started(rival, has_locked))
                assert has_locked.wait(PATIENCE)

        acl.revoke("user:bob", "read", "doc:1")
        rivals[0].result(PATIENCE)
        assert len(failures) == 1 and "deadlock" in failures[0].lower()
        assert not may_read(acl)
        assert [entry.verb for entry in acl.history(limit=2)] == ["revoke", "grant"]
        engine.dispose()
