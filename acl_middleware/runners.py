"""One copy of the logic for sync and async callers.

Logic that may wait is written once, as a coroutine that waits only through a `Runner`. `BLOCKING` does each
thing on the spot and never suspends, so `finish` can run such a coroutine with no event loop. A `LoopRunner`
keeps the same work off the event loop.
"""

from __future__ import annotations

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from typing import Any, Final, TypeVar

from sqlalchemy import Engine
from sqlalchemy.util.concurrency import await_only, greenlet_spawn, in_greenlet

from acl_middleware.errors import PolicyError
from acl_middleware.workers import Workers

T = TypeVar("T")

# Not the loop's own threads, which a slow database would take from the application.
_READERS: Final = Workers("acl-read", 15)
_WRITERS: Final = Workers("acl-write", 4)
_WINDING_UP: Final[set[asyncio.Task[Any]]] = set()
_GRACE: Final = 1.0


def is_async(function: Callable[..., object]) -> bool:
    return inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__)


class Runner:
    on_loop = False

    async def io(self, work: Callable[..., T], *args: Any) -> T:
        """Run the library's own database work, which is written against sync SQLAlchemy."""
        return work(*args)

    async def write(self, work: Callable[..., T], *args: Any) -> T:
        """As `io`, for work that may queue for the write lock and must not hold up reads meanwhile."""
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

    def __init__(self, engine: Engine) -> None:
        self._async_engine: bool = engine.dialect.is_async
        # aiosqlite's thread ends its statement anyway, and an interrupted connection may keep the file locked.
        self._grace = None if engine.dialect.name == "sqlite" else 0

    async def io(self, work: Callable[..., T], *args: Any) -> T:
        return await self._start(_READERS, work, *args)

    async def write(self, work: Callable[..., T], *args: Any) -> T:
        return await self._start(_WRITERS, work, *args)

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        result = function(*args) if is_async(function) else await asyncio.to_thread(function, *args)
        return await result if inspect.iscoroutine(result) else result

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def wait(self, future: Future[None]) -> None:
        # Others wait on the same future, so one cancelled request must not cancel it.
        await asyncio.shield(asyncio.wrap_future(future))

    def _start(self, workers: Workers, work: Callable[..., T], *args: Any) -> Awaitable[T]:
        if self._async_engine:
            return _in_own_task(work, *args, grace=self._grace)
        return asyncio.wrap_future(workers.submit(work, *args))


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


def pause(seconds: float) -> None:
    """Sleep, in blocking code that may be running in a greenlet on an event loop."""
    if in_greenlet():
        await_only(asyncio.sleep(seconds))
    else:
        time.sleep(seconds)


def undisturbed(work: Callable[[], T]) -> T:
    """In a greenlet, run short work that gets a moment to finish if its caller is cancelled."""
    return await_only(_in_own_task(work, grace=_GRACE))


async def _in_own_task(work: Callable[..., T], *args: Any, grace: float | None) -> T:
    """Run work on an async engine so that a cancelled caller leaves at once.

    A cancelled driver first asks the server to stop the query, and waits long for one that does not answer.
    The work itself is cancelled `grace` seconds after its caller; with None, never.
    """
    task = asyncio.create_task(greenlet_spawn(work, *args))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        _WINDING_UP.add(task)
        task.add_done_callback(_wound_up)
        if grace:
            task.get_loop().call_later(grace, _cancel_until_done, task)
        elif grace is not None:
            _cancel_until_done(task)
        raise


def _cancel_until_done(task: asyncio.Task[Any]) -> None:
    # Cancelled a second time, a driver stops being polite and closes its socket.
    if task.cancel():
        task.get_loop().call_later(_GRACE, _cancel_until_done, task)


def _wound_up(task: asyncio.Task[Any]) -> None:
    _WINDING_UP.discard(task)
    if not task.cancelled():
        task.exception()  # nobody is left to hear of it
