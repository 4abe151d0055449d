"""A short run of benchmarks/soak.py."""

import re
import subprocess
import sys

from tests.support.databases import scratch
from tests.support.needs import PROJECT
from tests.support.waiting import PATIENCE


def soak(url, processes, requests, cache_size):
    options = [f"--processes={processes}", f"--requests={requests}", f"--cache-size={cache_size}"]
    command = [sys.executable, PROJECT / "benchmarks/soak.py", url, *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=5 * PATIENCE)


def test_several_processes_give_no_wrong_answer_in_flat_memory():
    with scratch("postgresql", None) as url:
        run = soak(url, processes=3, requests=2400, cache_size=200)
    assert run.returncode == 0, run.stdout + run.stderr
    assert len(re.findall(r" 2,\d{3} verified, 0 wrong, \d\d writes", run.stdout)) == 3


def test_the_soak_notices_a_cache_that_keeps_growing(sqlite_url):
    run = soak(sqlite_url, processes=1, requests=2400, cache_size=10**9)
    assert (run.returncode, " 0 wrong" in run.stdout) == (1, True), run.stdout + run.stderr
