"""Ends a wait for a server that has stopped answering.

A server that hangs cannot honour a statement timeout, its host still acknowledges TCP packets, and psycopg has no
read timeout. Shutting the socket from another thread wakes any driver.

The thread is a real one even under gevent, where a driver may block every greenlet. So nothing here shares a lock.

It sleeps until a deadline, and does not poll. uWSGI forks without resetting the interpreter's lock, so a worker hangs
for ever if another thread was waiting for that lock at the moment of the fork.
"""

from __future__ import annotations

import _socket
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from typing import Any, Final

_ROUND: Final = 0.1
_LONGEST_SLEEP: Final = 3600
_WATCHED: Final[set[Watch]] = set()
_NEXT_LOOK: Final[dict[int, float]] = {}
"""By process: a time at which a thread will look at every watch."""


class Watch:
    """Over one connection of the process that opened it."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self.driver: Any = None
        self.deadline = math.inf
        self.is_cut = False

    def start(self, deadline: float) -> None:
        self.deadline = deadline
        _WATCHED.add(self)
        if deadline < _NEXT_LOOK.get(self.pid, math.inf):
            asleep = _unpatched("_thread", "allocate_lock")()
            asleep.acquire()
            arguments = self.pid, deadline, asleep.release, _unpatched("time", "sleep")
            _unpatched("_thread", "start_new_thread")(_patrol, arguments)
            asleep.acquire(timeout=_ROUND)

    def stop(self) -> None:
        _WATCHED.discard(self)

    def cut(self) -> None:
        self.is_cut = True
        with suppress(Exception):  # already closed, or a driver that does not show its socket
            descriptor = _descriptor(self.driver)
            duplicate = _socket.socket(fileno=_socket.dup(descriptor))
            try:
                # Had the driver closed its socket meanwhile, the number might by now be someone else's.
                if _descriptor(self.driver) == descriptor:
                    duplicate.shutdown(_socket.SHUT_RDWR)
            finally:
                duplicate.close()


def _patrol(pid: int, due: float, started: Callable[[], None], sleep: Callable[[float], None]) -> None:
    _NEXT_LOOK[pid] = due
    started()
    while True:
        sleep(min(max(due - time.monotonic(), 0), _LONGEST_SLEEP))
        if _NEXT_LOOK.get(pid) == due:
            _NEXT_LOOK.pop(pid, None)  # before looking, so that a watch which this look misses starts its own thread
        due = _cut_overdue(pid)
        if due >= _NEXT_LOOK.get(pid, math.inf):
            return
        _NEXT_LOOK[pid] = due


def _cut_overdue(pid: int) -> float:
    """Returns when to look again. What is overdue is cut again, since it may have had no socket yet."""
    now, watches = time.monotonic(), [watch for watch in _WATCHED.copy() if watch.pid == pid]
    deadlines = [watch.deadline for watch in watches]
    for watch in watches:
        if watch.deadline <= now and watch in _WATCHED:
            watch.cut()
    return min((each if each > now else now + _ROUND for each in deadlines), default=math.inf)


def _unpatched(module: str, name: str) -> Any:
    monkey = sys.modules.get("gevent.monkey")
    return monkey.get_original(module, name) if monkey else getattr(import_module(module), name)


def _descriptor(driver: Any) -> int:
    if hasattr(driver, "fileno"):  # psycopg
        holder = driver
    elif hasattr(driver, "_sock"):  # PyMySQL
        holder = driver._sock
    else:  # asyncpg, aiomysql
        holder = (getattr(driver, "_transport", None) or driver._writer).get_extra_info("socket")
    return int(holder.fileno())
