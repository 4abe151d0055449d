"""Ends a wait for a server that has stopped answering.

A server that hangs cannot honour a statement timeout, and its host still acknowledges TCP packets. Shutting the
socket from another thread is what wakes the driver, whichever driver it is.
"""

from __future__ import annotations

import os
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Final

_ROUND: Final = 0.1
_IDLE_ROUNDS: Final = 50


@dataclass(slots=True, eq=False)
class Watch:
    deadline: float
    """On the monotonic clock. Whoever holds the connection may move it."""
    driver_connection: Any = None
    fired: bool = False


class _Watchdog:
    _running: bool

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def add(self, watch: Watch) -> None:
        with self._lock:
            if not self._running:
                threading.Thread(target=self._patrol, name="acl-watchdog", daemon=True).start()
                self._running = True
            self._watches.add(watch)

    def remove(self, watch: Watch) -> None:
        with self._lock:
            self._watches.discard(watch)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._watches: set[Watch] = set()
        self._running = False

    def _patrol(self) -> None:
        idle = 0
        while True:
            time.sleep(_ROUND)
            with self._lock:
                idle = 0 if self._watches else idle + 1
                if idle > _IDLE_ROUNDS:
                    self._running = False
                    return
                self._cut_overdue()

    def _cut_overdue(self) -> None:
        # Apart from the patrol, whose loop variable would keep the last connection alive.
        for watch in self._watches:
            if not watch.fired and watch.deadline < time.monotonic():
                watch.fired = True
                _cut(watch.driver_connection)


WATCHDOG: Final = _Watchdog()


def _cut(connection: Any) -> None:
    with suppress(Exception):  # already closed, or a driver that does not show its socket
        descriptor = _descriptor(connection)
        with socket.socket(fileno=socket.dup(descriptor)) as twin:
            # Had the driver closed its socket meanwhile, the number might by now be someone else's.
            if _descriptor(connection) == descriptor:
                twin.shutdown(socket.SHUT_RDWR)


def _descriptor(connection: Any) -> int:
    if hasattr(connection, "fileno"):  # psycopg
        holder = connection
    elif hasattr(connection, "_sock"):  # PyMySQL
        holder = connection._sock
    else:  # asyncpg, aiomysql
        holder = (getattr(connection, "_transport", None) or connection._writer).get_extra_info("socket")
    return int(holder.fileno())
