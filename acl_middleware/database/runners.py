"""One copy of the logic for sync and async callers.

Logic that may wait is written once, as a coroutine that waits only through a `Runner`. `BLOCKING` does each
thing on the spot and never suspends, so `finish` can run such a coroutine with no event loop. A `LoopRunner`
keeps the same work off the event loop.
"""

from __future__ import annotations

import asyncio
import inspect
import os
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, Final, TypeAlias, TypeVar

from sqlalchemy import Engine
from sqlalchemy.util.concurrency import await_only, greenlet_spawn, in_greenlet

from acl_middleware.errors import PolicyError

T = TypeVar("T")
Soon: TypeAlias = T | Coroutine[Any, Any, T]
"""A result, or if it must be waited for, the coroutine that gives it. Making one costs more than a cached check."""

QUEUED_AT: Final[ContextVar[float | None]] = ContextVar("acl_queued_at", default=None)
"""When the work in this thread began to wait for the thread, on the monotonic clock."""
_TASKS: Final[set[asyncio.Task[Any]]] = set()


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

    def __init__(self, engine: Callable[[], Engine]) -> None:
        self._engine = engine

    async def io(self, work: Callable[..., T], *args: Any) -> T:
        return await self._start("acl-read", 15, work, *args)

    async def write(self, work: Callable[..., T], *args: Any) -> T:
        return await self._start("acl-write", 4, work, *args)

    async def call(self, function: Callable[..., Any], *args: Any) -> Any:
        result = function(*args) if is_async(function) else await asyncio.to_thread(function, *args)
        return await result if inspect.iscoroutine(result) else result

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def wait(self, future: Future[None]) -> None:
        # Others wait on the same future, so one cancelled request must not cancel it.
        await asyncio.shield(asyncio.wrap_future(future))

    def _start(self, name: str, threads: int, work: Callable[..., T], *args: Any) -> Awaitable[T]:
        if (dialect := self._engine().dialect).is_async:
            # aiosqlite's thread ends its statement anyway, and an interrupted connection may keep the file locked.
            return _in_own_task(work, *args, cancels=dialect.name != "sqlite")
        context = copy_context()
        context.run(QUEUED_AT.set, time.monotonic())
        return asyncio.wrap_future(_executor(os.getpid(), name, threads).submit(context.run, work, *args))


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


@contextmanager
def holding(lock: threading.Lock) -> Iterator[None]:
    """Polled, because the holder may be another task or greenlet of this very thread."""
    while not lock.acquire(blocking=False):
        pause(0.002)
    try:
        yield
    finally:
        lock.release()


def done_by(future: Future[Any], deadline: float) -> bool:
    """Wait for a future, in blocking code that may be running in a greenlet on an event loop."""
    seconds = max(0, deadline - time.monotonic())
    if in_greenlet():
        await_only(asyncio.wait([asyncio.wrap_future(future)], timeout=seconds))
    else:
        wait([future], seconds)
    return future.done()


def ran_by(work: Callable[[], None], deadline: float, *, on_loop: bool) -> bool:
    """Run work that has no timeout of its own. At the deadline, a task is cancelled and a thread is left behind."""
    outcome: Future[BaseException | None] = Future()

    def run() -> None:
        try:
            work()
        except BaseException as error:
            outcome.set_result(error)
        else:
            outcome.set_result(None)

    task, thread = _spawn(run) if on_loop else None, None
    if task is None:
        thread = threading.Thread(target=copy_context().run, args=(run,), name="acl-connect", daemon=True)
        thread.start()
    try:
        if not done_by(outcome, deadline):
            return False
    finally:
        if task:
            task.cancel()
    if thread:
        thread.join()  # so that it is gone by the time of a fork; see `watchdog`
    if error := outcome.result():
        raise error
    return True


@cache
def _executor(pid: int, name: str, threads: int) -> ThreadPoolExecutor:
    """Not the loop's own, which a slow database would take from the application. Threads do not survive a fork."""
    return ThreadPoolExecutor(threads, name)


async def _in_own_task(work: Callable[..., T], *args: Any, cancels: bool) -> T:
    """So that a cancelled caller leaves at once. A cancelled driver first waits for the server to stop the query."""
    task = _spawn(work, *args)
    try:
        return await asyncio.shield(task)
    finally:
        if cancels:
            task.cancel()


def _spawn(work: Callable[..., T], *args: Any) -> asyncio.Task[T]:
    task = asyncio.create_task(greenlet_spawn(work, *args))
    _TASKS.add(task)
    task.add_done_callback(_forget)
    return task


def _forget(task: asyncio.Task[Any]) -> None:
    _TASKS.discard(task)
    if not task.cancelled():
        task.exception()  # nobody may be left to hear of it
