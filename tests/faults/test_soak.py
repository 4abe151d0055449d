"""A short run of benchmarks/soak.py."""

import re
import subprocess
import sys

from tests.support.databases import scratch
from tests.support.needs import PROJECT
from tests.support.waiting import PATIENCE


def test_several_processes_give_no_wrong_answer_in_flat_memory():
    options = ["--processes", "3", "--requests", "3000", "--cache-size", "500"]
    with scratch("postgresql", None) as url:
        command = [sys.executable, PROJECT / "benchmarks/soak.py", url, *options]
        run = subprocess.run(command, capture_output=True, text=True, timeout=5 * PATIENCE)
    assert run.returncode == 0, run.stdout + run.stderr
    assert len(re.findall(r" [23],\d{3} verified, 0 wrong, \d\d writes", run.stdout)) == 3
