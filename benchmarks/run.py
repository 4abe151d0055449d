"""Load the workload, take each measure, and print a table for each database."""

import argparse
import multiprocessing
import os
import platform
import sqlite3
import tempfile
from collections.abc import Collection, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    beside_writes,
    checks,
    flask_requests,
    growth,
    ours,
    paced,
    pages,
    rows,
    scale,
    starlette_requests,
    writers,
)
from benchmarks.peers.guardian_site import Guardian
from benchmarks.report import HEADER, Result, draw_checks
from benchmarks.workload import Workload

PARTS = (
    "paced",
    "checks",
    "pages",
    "count",
    "writers",
    "loops",
    "beside-writes",
    "memory",
    "scale",
    "growth",
    "rows",
    "more-rows",
)
HEADLINE = {"SQLite": ("paced", "checks", "pages"), "PostgreSQL": ("paced", "checks", "count", "writers")}
PACKAGES = ("sqlalchemy", "flask", "starlette", "pyramid", "cedarpy", "pycasbin", "django-guardian")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--postgresql", metavar="URL", help="a server on which to make scratch databases")
    parser.add_argument("--no-sqlite", action="store_true", help="measure on PostgreSQL alone")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--headline", action="store_true", help="only the main measures")
    choice.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the measures to take")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the checks on SQLite into this image")
    options = parser.parse_args()
    if options.no_sqlite and not options.postgresql:
        parser.error("--no-sqlite needs --postgresql")

    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, {versions}")
    servers = {} if options.no_sqlite else {"SQLite": None}
    servers |= {"PostgreSQL": options.postgresql} if options.postgresql else {}
    for name, server in servers.items():
        print(f"\n{name}\n\n{HEADER}", flush=True)
        # A process for each, because Django is set up only once.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            process.submit(measure, server, HEADLINE[name] if options.headline else options.only, options).result()


def measure(server: str | None, parts: Collection[str], options: argparse.Namespace) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        new_database = partial(ours.scratch_database, server, folder)
        if "writers" in parts and server:  # first, while the server has no bulk load to digest
            with new_database() as empty:
                show(writers.measure(empty))
        if "growth" in parts:
            show(growth.measure(new_database))
        if "rows" in parts:
            show(rows.measure(new_database))
        if "more-rows" in parts:
            show(rows.measure(new_database, 1_000_000))
        if not set(parts) - {"writers", "growth", "rows", "more-rows"}:
            return

        url, workload = stack.enter_context(new_database()), Workload("M")
        loaded = ours.load(url, workload)
        ours.analyze(url)
        if "paced" in parts:
            show(paced.measure(url, workload))
        if "checks" in parts or "pages" in parts:
            guardian_url = stack.enter_context(new_database())
            guardian = Guardian(guardian_url, workload)
            show([Result("loading size M", loaded, "django-guardian", guardian.load_seconds)])
            if "pages" in parts:
                guardian.fill_lineage()
            ours.analyze(guardian_url)
            if "checks" in parts:
                peers = checks.peer_trials(workload, guardian, everyone=not options.headline)
                results = show(checks.measure(url, workload, peers))
                if options.chart and not server:
                    draw_checks(results, options.chart)
            if "pages" in parts:
                show(pages.measure(url, workload, guardian))
        if "count" in parts:
            show(pages.measure_count(url))
        if "loops" in parts:
            show(flask_requests.measure(url, workload))
            show(starlette_requests.measure(url, workload))
        if "beside-writes" in parts:
            show(beside_writes.measure(url, workload))
        if "memory" in parts:
            show(scale.measure_memory(url, workload))
        if "scale" in parts:
            show(scale.measure(url, workload, stack.enter_context(new_database())))


def show(results: Iterable[Result]) -> list[Result]:
    shown = []
    for result in results:
        print(result, flush=True)
        shown.append(result)
    return shown


if __name__ == "__main__":
    main()
