"""`AccessDenied` is the usual refusal, however a handler's tasks and threads wrap it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from acl_middleware.errors import StoreError
from tests.http.sites import DISPLAY, Site, library

ROUTES = {"GET /docs/{id}": DISPLAY}


def in_a_thread(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


async def in_a_group(*coroutines):
    async with asyncio.TaskGroup() as group:
        for coroutine in coroutines:
            group.create_task(coroutine)


async def fail(error):
    raise error


WAYS = {
    "thread": lambda p: in_a_thread(p.require, "edit"),
    "group": lambda p: in_a_thread(asyncio.run, in_a_group(p.aio.require("edit"), p.aio.require("delete"))),
    "nested": lambda p: in_a_thread(asyncio.run, in_a_group(in_a_group(p.aio.require("edit")), asyncio.sleep(0))),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_wrapped_access_denied_is_the_usual_refusal(kind, way):
    site = Site(kind, library(ROUTES), inside=WAYS[way])
    site.allows("GET /docs/7", "alice")
    assert site.send("GET /docs/7", "bob") == site.refuses("GET /docs/8", "bob")


def test_a_wrapped_store_error_is_a_503(kind):
    site = Site(kind, library(ROUTES), inside=lambda p: in_a_thread(asyncio.run, in_a_group(fail(StoreError("down")))))
    assert site.send("GET /docs/7", "bob").status == 503


def test_a_refusal_does_not_hide_a_fault_beside_it(kind):
    def inside(principal):
        try:
            principal.require("edit")
        except Exception as denied:
            raise ExceptionGroup("tasks", [denied, ExceptionGroup("inner", [KeyError("bug")])]) from None

    with pytest.raises(ExceptionGroup, match="tasks"):
        Site(kind, library(ROUTES), inside=inside).send("GET /docs/7", "bob")


def test_a_resolver_may_wrap_it_too(kind):
    acl = library({"GET /docs/{id}": {"action": "display", "resolver": "doc"}})
    acl.resolver("doc")(lambda *_: asyncio.run(in_a_group(acl.aio.require("user:bob", "edit", "doc:7"))))
    Site(kind, acl).refuses("GET /docs/7", "bob")
