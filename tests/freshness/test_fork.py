"""A process that forks with a warm cache and open connections. It is not pytest's own, which has threads."""

import asyncio
import ctypes
import os
import sys
from contextlib import closing

import pytest
from sqlalchemy import create_engine

from acl_middleware import ACL
from tests.support.databases import async_url
from tests.support.library import POLICY, stocked
from tests.support.needs import need
from tests.support.sizes import size
from tests.support.waiting import PATIENCE, child, line_from


def fork_and_outlive_the_parent(url, kind):
    database = {"url": str, "engine": create_engine, "async": async_url, "in C": create_engine}[kind](url)
    acl = ACL(database, POLICY, timeout=PATIENCE)
    acl_without_cache = ACL(database, POLICY, timeout=PATIENCE, cache_size=0)

    def ask(acl, user, times=1):
        async def awaited():
            return {(await acl.aio.check(user, "display", "doc:1")).allowed for _ in range(times)}

        if kind == "async":
            return asyncio.run(awaited())
        return {acl.check(user, "display", "doc:1").allowed for _ in range(times)}

    assert ask(acl, "user:bob") == ask(acl_without_cache, "user:bob") == {True}
    # As uWSGI forks: none of Python's hooks runs.
    in_child = (ctypes.PyDLL(None).fork() if kind == "in C" else os.fork()) == 0
    # On a shared socket, each would get answers that were meant for the other.
    answers = ask(acl_without_cache, "user:bob" if in_child else "user:eve", 30)
    os.write(1, f"{answers == {in_child}}\n".encode())
    if in_child:
        for _ in sys.stdin:
            print(*ask(acl, "user:bob"))


@pytest.mark.parametrize("kind", size(["in C"], ["url", "engine", "async", "in C"]))
def test_a_child_stays_fresh_after_its_parent_has_gone(database_url, kind):
    need(hasattr(os, "fork"), "fork")
    with stocked(database_url):
        pass
    with child(fork_and_outlive_the_parent, database_url, kind) as parent:
        assert [line_from(parent), line_from(parent)] == ["True", "True"]
        assert parent.wait(PATIENCE) == 0
        for allowed in (False, True, False):
            # The last connection to close a SQLite file deletes its log, unless it sees the child's locks.
            with closing(ACL(database_url, POLICY)) as writer:
                (writer.grant if allowed else writer.revoke)("user:bob", "read", "doc:1")
            print(file=parent.stdin)
            assert line_from(parent) == str(allowed)
