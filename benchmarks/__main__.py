"""Run the benchmarks in an environment that has the peers, and make that environment first if need be."""

import os
import subprocess
import sys
import venv
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
ENVIRONMENT = PROJECT / ".venv-peers"
PEERS = ["cedarpy", "django", "django-guardian", "matplotlib", "pycasbin", "pyjwt", "pyramid"]
# These pin old versions of the frameworks, and work with the current ones.
WITHOUT_DEPENDENCIES = ["fastapi-authz", "flask-authz"]


def main() -> int:
    python = str(ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin") / "python")
    stamp, wanted = ENVIRONMENT / "installed.txt", " ".join(PEERS + WITHOUT_DEPENDENCIES)
    if not stamp.exists() or stamp.read_text() != wanted:
        print(f"Installing the peers into {ENVIRONMENT.name}", file=sys.stderr)
        venv.create(ENVIRONMENT, with_pip=True)
        install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        subprocess.run([*install, "--editable", f"{PROJECT}[flask,starlette,postgresql]", *PEERS], check=True)
        subprocess.run([*install, "--no-deps", *WITHOUT_DEPENDENCIES], check=True)
        stamp.write_text(wanted)
    return subprocess.run(
        [python, "-W", "ignore:pkg_resources", "-m", "benchmarks.run", *sys.argv[1:]], cwd=PROJECT
    ).returncode


sys.exit(main())
