"""Failing at once while the server is known not to answer.

Otherwise every thread of the application would soon be waiting out its own timeout, and even public routes would
stand still. A failure that comes quickly, such as a refused connection, holds nobody up and is no outage here.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from acl_middleware.errors import StoreError


class Outage:
    def __init__(self, probe: Callable[[], object], timeout: float) -> None:
        """`probe` tries the server, and raises `StoreError` within the timeout if that fails."""
        self._probe = probe
        self._slow = min(1, timeout / 2)
        self._lock = threading.Lock()
        self._over: threading.Event | None = None
        self._certain_at = 0.0
        self._cause = ""

    def check(self) -> None:
        # One slow query is not yet an outage, so the first probe gets a moment to say that all is well.
        if (over := self._over) and not over.wait(max(0, self._certain_at - time.monotonic())):
            raise StoreError(f"{self._cause}. It has not answered since.")

    def note(self, error: StoreError, started: float) -> None:
        """A read that began at `started` has failed."""
        now = time.monotonic()
        with self._lock:
            if now - started >= self._slow and self._over is None:
                over = threading.Event()
                threading.Thread(target=self._keep_trying, args=(over,), name="acl-probe", daemon=True).start()
                self._cause, self._certain_at, self._over = str(error).rstrip("."), now + self._slow, over

    def end(self) -> None:
        with self._lock:
            if self._over:
                self._over.set()
            self._over = None

    def _keep_trying(self, over: threading.Event) -> None:
        try:
            while not over.is_set() and self._is_silent():
                pass
        finally:
            if not over.is_set():
                self.end()

    def _is_silent(self) -> bool:
        started = time.monotonic()
        with suppress(StoreError):
            self._probe()
            return False
        return time.monotonic() - started >= self._slow
