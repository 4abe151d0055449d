"""One copy of the logic for sync and async callers.

Logic that may wait is written once, as a coroutine that waits only through a `Runner`. `BLOCKING` does each
thing on the spot and never suspends, so `finish` can run such a coroutine with no event loop. A `LoopRunner`
keeps the same work off the event loop.
"""

from __future__ import annotations

import asyncio
import inspect
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, Final, TypeVar

from sqlalchemy.util import greenlet_spawn

from acl_middleware.errors import PolicyError

T = TypeVar("T")


def is_async(function: Callable[..., object]) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


class Runner:
    on_loop = False

    async def io(self, work: Callable[..., T], *args: Any) -> T:
        """Run the library's own database work, which is written against sync SQLAlchemy."""
        return work(*args)

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Run application code that may block: a hook or a resolver."""
        result = function(*args)
        if inspect.iscoroutine(result):
            result.close()
            name = getattr(function, "__name__", repr(function))
            raise PolicyError(f"{name} is async, so it runs only under ASGI or through acl.aio and principal.aio.")
        return result

    async def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    async def wait(self, future: Future[None]) -> None:
        future.result()


class LoopRunner(Runner):
    on_loop = True

    def __init__(self, *, async_engine: bool) -> None:
        self._async_engine = async_engine

    async def io(self, work: Callable[..., T], *args: Any) -> T:
        if self._async_engine:
            return await greenlet_spawn(work, *args)
        return await asyncio.to_thread(work, *args)

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        result = function(*args) if is_async(function) else await asyncio.to_thread(function, *args)
        return await result if inspect.iscoroutine(result) else result

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def wait(self, future: Future[None]) -> None:
        # Others wait on the same future, so one cancelled request must not cancel it.
        await asyncio.shield(asyncio.wrap_future(future))


BLOCKING: Final = Runner()


def finish(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine that waits only through `BLOCKING`."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        result: T = stop.value
        return result
    coroutine.close()
    raise RuntimeError("A blocking call tried to wait on an event loop.")
