"""Ends a wait for a server that has stopped answering.

A server that hangs cannot honour a statement timeout, its host still acknowledges TCP packets, and psycopg has no
read timeout. Shutting the socket from another thread wakes any driver.

The thread is a real one even under gevent, where a driver may block every greenlet. So nothing here takes a lock.
"""

from __future__ import annotations

import _socket
import math
import os
import sys
import time
from contextlib import suppress
from importlib import import_module
from typing import Any, Final

_ROUND: Final = 0.1
_IDLE_ROUNDS: Final = 50
_WATCHED: Final[set[Watch]] = set()
_PATROLLED: Final[set[int]] = set()
"""The processes in which the thread runs."""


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
        if self.pid not in _PATROLLED:
            _unpatched("_thread", "start_new_thread")(_patrol, (self.pid, _unpatched("time", "sleep")))
            _PATROLLED.add(self.pid)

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


def _patrol(pid: int, sleep: Any) -> None:
    idle = 0
    while True:
        sleep(_ROUND)
        idle = 0 if _cut_overdue(pid) else idle + 1
        if idle > _IDLE_ROUNDS:
            _PATROLLED.discard(pid)
            if not _cut_overdue(pid):  # a watch may have started just before that
                return
            _PATROLLED.add(pid)


def _cut_overdue(pid: int) -> bool:
    """Returns whether anything is being watched."""
    watches = [watch for watch in _WATCHED.copy() if watch.pid == pid]
    for watch in watches:
        if watch.deadline < time.monotonic() and watch in _WATCHED:
            watch.cut()
    return bool(watches)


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
