"""One run: load the workload everywhere, take each measure, and print a table."""

import argparse
import os
import platform
import sqlite3
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path

from benchmarks import beside_writes, checks, flask_requests, growth, ours, pages, scale, starlette_requests
from benchmarks.peers.guardian_site import Guardian
from benchmarks.report import HEADER, Result, draw_checks
from benchmarks.workload import Workload

PARTS = ("checks", "pages", "requests", "writes", "scale", "growth")
PACKAGES = ("sqlalchemy", "flask", "starlette", "pyramid", "cedarpy", "pycasbin", "django-guardian")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--postgresql", metavar="URL", help="a server on which to make scratch databases")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="the measures to take")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the checks into this image")
    options = parser.parse_args()

    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, {versions}")
    print(f"\n{HEADER}", flush=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        new_database = partial(ours.scratch_database, options.postgresql, folder)
        url, workload = stack.enter_context(new_database()), Workload("M")
        loaded = ours.load(url, workload)

        if "checks" in options.only or "pages" in options.only:
            guardian_url = stack.enter_context(new_database())
            guardian = Guardian(guardian_url, workload)
            show([Result("loading size M", loaded, "django-guardian", guardian.load_seconds, at_most=1)])
            peers = checks.peer_trials(workload, guardian) if "checks" in options.only else {}
            for suffix in ("", ", after ANALYZE"):
                if suffix:
                    ours.analyze(url)
                    ours.analyze(guardian_url)
                if peers:
                    results = show(checks.measure(url, workload, peers), suffix)
                    if options.chart and not suffix:
                        draw_checks(results, options.chart)
                if "pages" in options.only:
                    show(pages.measure(url, workload, guardian), suffix)
        if "requests" in options.only:
            show(flask_requests.measure(url, workload))
            show(starlette_requests.measure(url, workload))
        if "writes" in options.only:
            show(beside_writes.measure(url, workload))
        if "scale" in options.only:
            show(scale.measure(url, workload, stack.enter_context(new_database())))
        if "growth" in options.only:
            show(growth.measure(new_database))


def show(results: Iterable[Result], suffix: str = "") -> list[Result]:
    shown = []
    for result in results:
        result.measure += suffix
        print(result, flush=True)
        shown.append(result)
    return shown


if __name__ == "__main__":
    main()
