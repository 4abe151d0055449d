"""An ASGI application whose every query takes half a second."""

import asyncio
import time
from contextlib import asynccontextmanager
from types import SimpleNamespace

import httpx
import pytest
from sqlalchemy import create_engine, event
from sqlalchemy.ext.asyncio import create_async_engine
from starlette.responses import PlainTextResponse

from acl_middleware import ACL, ASGIMiddleware
from acl_middleware.database.runners import pause
from tests.support.databases import async_url
from tests.support.library import POLICY
from tests.support.waiting import PATIENCE

pytestmark = pytest.mark.parametrize("is_async", [False, True], ids=["sync-engine", "async-engine"])


@asynccontextmanager
async def slow_site(url, is_async):
    """Queries also wait while `site.held` is set, so that no assertion depends on the machine's speed."""
    engine = create_async_engine(async_url(url)) if is_async else create_engine(url)
    acl = ACL(engine, POLICY, timeout=PATIENCE)
    app = ASGIMiddleware(PlainTextResponse("ran"), acl, identify=lambda scope: scope["query_string"].decode() or None)
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test") as client:
        site = SimpleNamespace(queries=0, held=False, get=lambda path: asyncio.ensure_future(client.get(path)))
        assert (await site.get("/docs/1?bob")).status_code == 200

        @event.listens_for(engine.sync_engine if is_async else engine, "before_cursor_execute")
        def slow_down(*_):
            site.queries += 1
            pause(0.5)
            give_up = time.monotonic() + PATIENCE
            while site.held and time.monotonic() < give_up:
                pause(0.01)

        try:
            yield site
        finally:
            site.held = False
            await engine.dispose() if is_async else engine.dispose()


async def statuses(requests):
    return [response.status_code for response in await asyncio.gather(*requests)]


def test_other_requests_go_on(writer, database_url, is_async):
    writer.set_lease(60)

    async def scenario():
        async with slow_site(database_url, is_async) as site:
            site.held = True
            waiting = [site.get(f"/docs/1?stranger{number}") for number in range(40)]
            while not site.queries:
                await asyncio.sleep(0.01)
            assert await statuses([site.get("/health"), site.get("/docs/1?bob")]) == [200, 200]
            assert await asyncio.to_thread(len, "the loop's own threads are free") > 0
            assert not any(request.done() for request in waiting)
            site.held = False
            assert set(await statuses(waiting)) == {403}

    asyncio.run(asyncio.wait_for(scenario(), PATIENCE))


def test_concurrent_checks_share_a_read_that_outlives_the_one_who_began_it(writer, database_url, is_async):
    writer.set_lease(1)

    async def scenario():
        async with slow_site(database_url, is_async) as site:
            await asyncio.sleep(1.05)
            assert set(await statuses([site.get("/docs/1?bob") for _ in range(50)])) == {200}
            assert 1 <= site.queries <= 2

            await asyncio.sleep(1.05)
            site.held, site.queries = True, 0
            first, *others = [site.get("/docs/1?bob") for _ in range(10)]
            while not site.queries:
                await asyncio.sleep(0.01)
            first.cancel()
            others.pop().cancel()
            site.held = False
            assert set(await statuses(others)) == {200}

    asyncio.run(asyncio.wait_for(scenario(), PATIENCE))
