"""One decision sees one state, however reads and writes interleave."""

import threading
import time
from contextlib import closing
from itertools import count

import pytest
from sqlalchemy import create_engine, event

from acl_middleware import ACL
from tests.support.library import POLICY, may_read
from tests.support.sizes import size
from tests.support.waiting import PATIENCE, child, line_from, started

SWAPS = size(4, 12)
DOCS = ["doc:by_group", "doc:by_folder", "doc:by_deny"]


def enter_state(acl, first):
    """In either state each document lacks one of the two things it needs. Any mix of the states has both."""
    with acl.transaction() as tx:
        (tx.add_member if first else tx.remove_member)("group:staff", member="user:eve")
        (tx.revoke if first else tx.grant)("group:staff", "read", "doc:by_group")
        tx.move("doc:by_folder", "folder:shared" if first else "site")
        (tx.revoke if first else tx.grant)("user:eve", "read", "folder:shared")
        (tx.grant if first else tx.revoke)("user:eve", "read", "doc:by_deny")
        (tx.deny if first else tx.revoke)("user:eve", "read", "folder:above")
        (tx.grant if first else tx.revoke)("user:bob", "read", "doc:1")


def swap(url):
    with closing(ACL(url, POLICY, timeout=PATIENCE)) as acl:
        input("ready\n")
        both_seen = started(input)
        for lease in (0.005, 0):
            acl.set_lease(lease)
            for number in count():
                if number >= SWAPS and both_seen.done():
                    break
                enter_state(acl, number % 2)


@pytest.mark.parametrize("cache_size", [200_000, 16])
def test_32_threads_never_see_a_mix_of_two_states(writer, database_url, cache_size):
    with writer.transaction() as tx:
        for name in ("folder:shared", "folder:above", *DOCS[:2]):
            tx.add_object(name)
        tx.add_object("doc:by_deny", parent="folder:above")
    enter_state(writer, True)
    acl = ACL(database_url, POLICY, cache_size=cache_size, timeout=PATIENCE)
    seen = {True: threading.Event(), False: threading.Event()}

    def keep_checking(number):
        allowed = []
        while swapper.poll() is None:
            if number % 4 == 3:
                allowed += filter(None, acl.check_many("user:eve", "display", DOCS))
            else:
                allowed += filter(None, [acl.check("user:eve", "display", DOCS[number % 4])])
            seen[may_read(acl)].set()
            time.sleep(0.02)
        return allowed

    with closing(acl), child(swap, database_url) as swapper:
        assert line_from(swapper) == "ready"  # or the threads would slow its start down
        futures = [started(keep_checking, n) for n in range(32)]
        print(file=swapper.stdin)
        assert all(state.wait(PATIENCE) for state in seen.values())
        print(file=swapper.stdin)
        results = [future.result(3 * PATIENCE) for future in futures]
    assert swapper.returncode == 0
    assert [decision.explain() for allowed in results for decision in allowed] == []


@pytest.mark.parametrize("warm", [False, True])
def test_an_answer_that_was_held_up_is_neither_shared_nor_kept(writer, database_url, warm):
    engine = create_engine(database_url)
    acl = ACL(engine, POLICY, timeout=PATIENCE)
    assert may_read(acl, "user:bob" if warm else "user:eve") is warm
    time.sleep(0.01)
    has_read, release = threading.Event(), threading.Event()

    @event.listens_for(engine, "after_cursor_execute")
    def hold_up_the_first(*_):
        if not has_read.is_set():
            has_read.set()
            release.wait(PATIENCE)

    early = started(may_read, acl)
    assert has_read.wait(PATIENCE)
    writer.revoke("user:bob", "read", "doc:1")
    writer.set_lease(60)  # whatever the late answer leaves in the cache would now be believed
    assert not may_read(acl)
    release.set()
    early.result(PATIENCE)
    assert not may_read(acl)
    engine.dispose()
