"""How many checks a process makes while another one writes."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import count
from typing import Any

from acl_middleware import ACL
from benchmarks import ours
from benchmarks.report import Result
from benchmarks.timing import in_turns, verified
from benchmarks.workload import Workload

RATE = 100


def measure(url: str, workload: Workload) -> Iterator[Result]:
    context = multiprocessing.get_context("spawn")
    writing, written = context.Event(), context.Value("i", 0)
    writer = context.Process(target=_write, args=(url, writing, written), daemon=True)
    rates = []
    with closing(ACL(url, ours.POLICY)) as acl:
        acl.add_object("doc:unrelated")
        quiet = partial(verified, acl.check, ours.questions(workload), 2)

        def beside_writes() -> float:
            writing.set()
            before, start = written.value, time.perf_counter()
            taken = quiet()
            rates.append((written.value - before) / (time.perf_counter() - start))
            writing.clear()
            time.sleep(0.2)
            return taken

        writer.start()
        writing.set()
        while not written.value and writer.is_alive():  # it takes seconds to start
            time.sleep(0.1)
        writing.clear()
        quiet()
        taken = in_turns({"quiet": quiet, "busy": beside_writes}, rounds=5)
    writer.terminate()
    name = f"checks beside {sum(rates) / len(rates):.0f} unrelated writes a second"
    yield Result(name, 1e-6 / taken["busy"], "quiet", 1e-6 / taken["quiet"], unit="million/s")


def _write(url: str, writing: Any, written: Any) -> None:
    acl = ACL(url, ours.POLICY)

    def grant(number: int) -> None:
        acl.grant(f"user:writer{number}", "read", "doc:unrelated")
        with written.get_lock():
            written.value += 1

    # Each write waits out a lease, so one thread alone could fall short of the rate.
    with ThreadPoolExecutor(3) as pool:
        due = 0.0
        for number in count():
            writing.wait()
            due = max(due + 1 / RATE, time.perf_counter() - 0.1)
            time.sleep(max(0.0, due - time.perf_counter()))
            pool.submit(grant, number)
