"""Threads for work that may never end, because it waits for a database.

`ThreadPoolExecutor` will not do: it joins its threads at exit, and it does not survive a fork.
"""

from __future__ import annotations

import contextvars
import math
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Final, TypeVar

T = TypeVar("T")

_IDLE_SECONDS: Final = 5


class Workers:
    """Daemon threads that start when there is work and end when there is none. Make one only at module level."""

    def __init__(self, name: str, limit: float = math.inf) -> None:
        self._name = name
        self._limit = limit
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def submit(self, work: Callable[..., T], *args: Any) -> Future[T]:
        future: Future[T] = Future()
        job = partial(_run, future, partial(contextvars.copy_context().run, work, *args))
        with self._changed:
            if len(self._jobs) >= self._idle and self._threads < self._limit:
                threading.Thread(target=self._serve, name=self._name, daemon=True).start()
                self._threads += 1
            self._jobs.append(job)
            self._changed.notify()
        return future

    def _reset(self) -> None:
        self._changed = threading.Condition(threading.Lock())
        self._jobs: deque[Callable[[], None]] = deque()
        self._threads = self._idle = 0

    def _serve(self) -> None:
        while job := self._next():
            job()
            del job  # an idle thread must not keep a store alive

    def _next(self) -> Callable[[], None] | None:
        with self._changed:
            self._idle += 1
            self._changed.wait_for(self._jobs.__len__, _IDLE_SECONDS)
            self._idle -= 1
            if self._jobs:
                return self._jobs.popleft()
            self._threads -= 1
            return None


def _run(future: Future[T], work: Callable[[], T]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            result = work()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)
