"""Signs of life during long work. They go to standard error, and only if that is a terminal."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click


def is_watched() -> bool:
    return sys.stderr.isatty()


@contextmanager
def bar(label: str, length: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that takes how much is done so far."""
    with click.progressbar(length=max(length, 1), label=label, file=sys.stderr, hidden=not is_watched()) as shown:
        yield lambda done: shown.update(max(min(done, length) - shown.pos, 0))
        shown.update(length - shown.pos)


@contextmanager
def clock(label: str) -> Iterator[None]:
    """For work whose size is not known ahead."""
    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        line = ""
        while is_watched() and not done.wait(1):
            line = f"{label}: {time.monotonic() - start:.0f} s"
            click.echo(f"\r{line}", nl=False, err=True)
        if line:
            click.echo(f"\r{' ' * len(line)}\r", nl=False, err=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
