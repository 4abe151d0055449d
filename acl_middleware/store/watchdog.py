"""Ends a blocking read from a server that has stopped answering.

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
    driver_connection: Any
    deadline: float
    fired: bool = False


class Watchdog:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._watches: set[Watch] = set()
        self._running = False

    def watch(self, driver_connection: Any, seconds: float) -> Watch:
        watch = Watch(driver_connection, time.monotonic() + seconds)
        with self._lock:
            self._watches.add(watch)
            if not self._running:
                threading.Thread(target=self._patrol, name="acl-watchdog", daemon=True).start()
                self._running = True
        return watch

    def release(self, watch: Watch) -> None:
        with self._lock:
            self._watches.discard(watch)

    def _patrol(self) -> None:
        idle = 0
        while True:
            time.sleep(_ROUND)
            with self._lock:
                idle = 0 if self._watches else idle + 1
                if idle > _IDLE_ROUNDS:
                    self._running = False
                    return
                for watch in self._watches:
                    if not watch.fired and watch.deadline < time.monotonic():
                        watch.fired = True
                        _cut(watch.driver_connection)


def _cut(connection: Any) -> None:
    with suppress(Exception):  # already closed, or a driver that does not show its socket
        descriptor = (connection if hasattr(connection, "fileno") else connection._sock).fileno()
        with socket.socket(fileno=os.dup(descriptor)) as twin:
            twin.shutdown(socket.SHUT_RDWR)
