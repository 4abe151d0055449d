"""Waiting for something to happen, on a machine of any speed."""

import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager

from tests.support.needs import PROJECT

PATIENCE = 120
"""Seconds after which what has not happened never will. No test that passes waits this long."""


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def started(work, *args):
    """A future for work in a thread, which does not keep the test run alive if it hangs."""
    future = Future()

    def run():
        try:
            future.set_result(work(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def together(*works):
    """The futures of functions that ran in threads, released at the same moment."""
    barrier = threading.Barrier(len(works))
    futures = [started(lambda work: (barrier.wait(), work())[1], work) for work in works]
    for future in futures:
        future.exception(PATIENCE)
    return futures


@contextmanager
def child(function, *args):
    """A new interpreter that runs a module-level function of the tests, with pipes to its input and output."""
    code = f"from {function.__module__} import {function.__name__} as run; run(*{args!r})"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with subprocess.Popen([sys.executable, "-u", "-c", code], cwd=PROJECT, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def line_from(process):
    return started(process.stdout.readline).result(PATIENCE).strip()
