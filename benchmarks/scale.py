"""What grows with the data: checks and start-up on ten times as much, and a worker's memory."""

import gc
import multiprocessing
import random
import tracemalloc
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from time import perf_counter

from acl_middleware import ACL
from benchmarks import checks, ours
from benchmarks.report import Result
from benchmarks.timing import in_turns
from benchmarks.workload import Workload

START = "start-up, to the first answer"


def measure(url: str, workload: Workload, large_url: str) -> Iterator[Result]:
    large = Workload("L")
    ours.load(large_url, large)
    trials = {}
    for size, where, what in (("M", url, workload), ("L", large_url, large)):
        own = checks.our_trials(where, what) | {START: partial(_start, where)}
        trials |= {f"{size} {name}": trial for name, trial in own.items()}
    taken = in_turns(trials)
    for name in (checks.REPEATED, checks.NEW, checks.UNCACHED, START):
        yield Result(f"size L: {name}", taken[f"L {name}"], "size M", taken[f"M {name}"])


def measure_memory(url: str, workload: Workload) -> Iterator[Result]:
    fill = partial(_fill_caches, url, workload.count, len(workload.users))
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        usual, small = pool.map(fill, (200_000, 20_000))
    yield Result("a worker's caches at their peak", usual / 1e6, "with cache_size=20_000", small / 1e6, unit="MB")


def _start(url: str) -> float:
    start = perf_counter()
    with closing(ACL(url, ours.POLICY)) as acl:
        acl.check("user:u1", "read", "doc:1")
        return perf_counter() - start


def _fill_caches(url: str, objects: int, users: int, cache_size: int) -> int:
    """The most bytes allocated while asking about more objects and users than the caches hold."""
    rng = random.Random(1)
    acl = ACL(url, ours.POLICY, cache_size=cache_size)
    acl.check("user:u1", "read", "doc:1")
    gc.collect()
    tracemalloc.start()
    for _ in range(12_000):
        user, targets = f"user:u{rng.randrange(users)}", [f"doc:{rng.randrange(objects)}" for _ in range(10)]
        acl.check_many(user, "read", targets)
        for target in targets:
            acl.check(user, "write", target)
    return tracemalloc.get_traced_memory()[1]
