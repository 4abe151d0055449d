"""Fail unless each package imports from the environment and has every file of its source: templates, py.typed."""

import importlib
import subprocess
import sys
from pathlib import Path

checkout = Path(sys.argv[1])
for source in ("acl_middleware", "adapters/acl_flask", "adapters/acl_starlette"):
    installed = Path(importlib.import_module(Path(source).name).__file__).parent
    assert installed.is_relative_to(sys.prefix), f"{source} was imported from {installed}"
    files = subprocess.check_output(["git", "ls-files"], cwd=checkout / source, text=True).splitlines()
    assert "py.typed" in files
    missing = [name for name in files if not (installed / name).is_file()]
    assert not missing, f"{source} was installed without {missing}"
