"""A soak: several application processes read and write one database, and every answer is verified.

    python benchmarks/soak.py postgresql://localhost/scratch --requests 200000

The database should be empty, and is left with the soak's data. The exit status is 1 if an answer was wrong, or if a
process's memory grew in the last third of its run. Half of the requests name a new unknown object or user.
"""

from __future__ import annotations

import argparse
import gc
import logging
import multiprocessing
import random
import sys
import time
from collections.abc import Iterable, MutableSequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final
from wsgiref.types import StartResponse, WSGIEnvironment
from wsgiref.util import setup_testing_defaults

from acl_middleware import ACL, WSGIMiddleware

POLICY: Final = {
    "roles": {"reader": {}},
    "controllers": {"folder": {}, "doc": {"actions": {"display": {"requires": "read", "allow": ["everyone"]}}}},
    "routes": {"GET /docs/{id}": {"action": "display", "object": "doc:{id}"}},
}
SWITCHES_EACH: Final = 10
SAMPLES: Final = 30
ALLOWED_GROWTH: Final = 1
"""Allocations for each request. Keeping every unknown object or user costs several."""

# For each switch, twice the writes that have returned, plus one while a write is under way. Shared by all processes.
_versions: MutableSequence[int]


@dataclass
class Report:
    requests: int
    verified: int = 0
    writes: int = 0
    wrong: list[str] = field(default_factory=list)
    blocks: list[int] = field(default_factory=list)
    """Python's live allocations, sampled evenly over the run."""
    megabytes: list[float] = field(default_factory=list)

    @property
    def growth(self) -> float:
        """For each request of the last third. From peak to peak, because caches fill and empty in a saw-tooth."""
        peaks = max(self.blocks[2 * SAMPLES // 3 :]), max(self.blocks[: 2 * SAMPLES // 3])
        return (peaks[0] - peaks[1]) / (self.requests / 3)


def turn(acl: ACL, switch: int, on: bool) -> None:
    """Give user N document N, or take it away, in one of five ways."""
    user, doc = f"user:{switch}", f"doc:{switch}"
    match switch % 5:
        case 0:
            (acl.grant if on else acl.revoke)(user, "read", doc)
        case 1:
            (acl.add_member if on else acl.remove_member)("group:staff", member=user)
        case 2:
            (acl.assign if on else acl.unassign)(user, "role:reader", "folder:closed")
        case 3:
            acl.move(doc, "folder:open" if on else "folder:closed")
        case _ if on:
            acl.add_object(doc, parent="folder:open")
        case _:
            acl.remove_object(doc)


def prepare(url: str, switches: int) -> None:
    with closing(ACL(url, POLICY)) as acl:
        acl.migrate()
        if acl.history(limit=1):
            sys.exit("This database already holds ACL data. The soak needs an empty one.")
        with acl.transaction() as tx:
            tx.add_object("folder:open")
            tx.add_object("folder:closed")
            tx.grant("group:staff", "read", "folder:closed")
            tx.grant("role:reader", "read", "folder:closed")
            for switch in range(switches):
                tx.add_member("group:known", member=f"user:{switch}")
                if switch % 5 != 4:
                    tx.add_object(f"doc:{switch}", parent="folder:closed")
            tx.grant("group:known", "read", "folder:open")


def handler(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
    start_response("200 OK", [])
    return [b"ran"]


def is_let_in(app: WSGIMiddleware, user: object, doc: object) -> bool:
    environ: WSGIEnvironment = {"PATH_INFO": f"/docs/{doc}", "REMOTE_USER": str(user)}
    setup_testing_defaults(environ)
    statuses: list[str] = []

    def start_response(status: str, *_: object) -> object:
        statuses.append(status[:3])
        return None

    ran = b"".join(app(environ, start_response)) == b"ran"  # type: ignore[arg-type]
    if statuses != ["200" if ran else "403"]:
        raise RuntimeError(f"User {user} got {statuses} for document {doc}.")
    return ran


def work(number: int, url: str, requests: int, cache_size: int) -> Report:
    logging.getLogger("acl_middleware").setLevel(logging.ERROR)
    acl = ACL(url, POLICY, cache_size=cache_size, timeout=60)
    app = WSGIMiddleware(handler, acl, identify=lambda request: request.remote_user)
    chance, report = random.Random(number), Report(requests)
    own = range(number * SWITCHES_EACH, (number + 1) * SWITCHES_EACH)

    def flip(switch: int) -> None:
        _versions[switch] += 1
        turn(acl, switch, on=_versions[switch] % 4 == 1)
        _versions[switch] += 1
        report.writes += 1

    # Every kind of write comes first, so that compiling its statements does not count as growth.
    for switch in [*own[:5], *own]:
        flip(switch)
    for step in range(requests):
        if chance.random() < 0.01:
            flip(chance.choice(own))

        switch, new = chance.randrange(len(_versions)), f"new-{number}-{step}"
        user, doc = ((switch, switch), (new, switch), (switch, switch), (switch, new))[step % 4]
        version = _versions[switch]
        answer = is_let_in(app, user, doc)
        # While a write is under way, either answer is right.
        if user != doc or (version % 2 == 0 and version == _versions[switch]):
            report.verified += 1
            if answer != (user == doc and version % 4 == 2):
                report.wrong.append(f"user:{user} was {'allowed' if answer else 'refused'} doc:{doc}")

        if (step + 1) * SAMPLES // requests > len(report.blocks):
            gc.collect()
            report.blocks.append(sys.getallocatedblocks())
            report.megabytes.append(resident_megabytes())
    acl.close()
    return report


def resident_megabytes() -> float:
    with suppress(OSError):  # only Linux has the file
        return int(Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]) / 1024
    return float("nan")


def share(versions: MutableSequence[int]) -> None:
    global _versions
    _versions = versions


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("url")
    parser.add_argument("--processes", type=int, default=4)
    parser.add_argument("--requests", type=int, default=100_000, help="for each process")
    parser.add_argument("--cache-size", type=int, default=20_000, help="small enough to fill early in the run")
    options = parser.parse_args()
    if options.processes < 1 or options.requests < SAMPLES:
        parser.error(f"The soak needs at least one process and {SAMPLES} requests.")

    context = multiprocessing.get_context("spawn")
    versions = context.RawArray("q", options.processes * SWITCHES_EACH)
    prepare(options.url, len(versions))
    began = time.monotonic()
    with ProcessPoolExecutor(options.processes, context, share, (versions,)) as pool:
        jobs = [
            pool.submit(work, n, options.url, options.requests, options.cache_size) for n in range(options.processes)
        ]
        reports = [job.result() for job in jobs]

    print(f"{options.processes * options.requests:,} requests in {time.monotonic() - began:.0f} s")
    for number, report in enumerate(reports):
        thirds = ", ".join(f"{report.megabytes[SAMPLES * third // 3 - 1]:.1f}" for third in (1, 2, 3))
        print(
            f"process {number}: {report.verified:,} verified, {len(report.wrong)} wrong, {report.writes:,} writes; "
            f"{report.growth:+.2f} allocations a request in the last third; MB after each third: {thirds}",
            *report.wrong[:5],
            sep="\n  ",
        )
    return int(any(report.wrong or report.growth > ALLOWED_GROWTH for report in reports))


if __name__ == "__main__":
    sys.exit(main())
