"""Waiting for something to happen, on a machine of any speed."""

import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager, suppress

from tests.support.needs import PROJECT, need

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
    with subprocess.Popen([sys.executable, "-u", "-c", code], cwd=PROJECT, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()
            with suppress(AttributeError, OSError):  # and what it forked, which could keep the pipes open for ever
                os.killpg(process.pid, signal.SIGKILL)


def line_from(process):
    return started(process.stdout.readline).result(PATIENCE).strip()


def in_processes(count, function, *args):
    """Run `function(number, *args)` in so many processes, released at the same moment. All must succeed."""
    need(hasattr(os, "fork"), "fork")
    with child(_fork_and_run, count, function.__module__, function.__name__, args) as process:
        assert started(process.stdout.readline).result(5 * PATIENCE).split() == ["0"] * count


def _fork_and_run(count, module, name, args):
    function, context = getattr(importlib.import_module(module), name), multiprocessing.get_context("fork")
    barrier = context.Barrier(count)
    processes = [context.Process(target=lambda n=n: (barrier.wait(), function(n, *args))) for n in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    print(*(process.exitcode for process in processes))
