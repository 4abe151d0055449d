"""Running `acl` in this process, or in one of its own."""

import json
import os
import shlex
import subprocess
import sys

from click.testing import CliRunner

from acl_middleware.cli import main

VARIABLES = ("ACL_APP", "ACL_DATABASE_URL", "ACL_POLICY", "ACL_ACTOR", "ACL_TIMEZONE", "ACL_TRACEBACK")


def run(line, *more, status=0, input=None, **variables):
    """`line` is split as a shell would; `more` are further arguments, as they are."""
    environment = dict.fromkeys(VARIABLES) | variables
    arguments = [*shlex.split(line), *map(str, more)]
    result = CliRunner().invoke(main, arguments, input=input, env=environment, catch_exceptions=False)
    assert result.exit_code == status, result.output
    assert "Traceback" not in result.output or variables.get("ACL_TRACEBACK")
    return result


def spawn(line, *more, **settings):
    environment = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    command = [sys.executable, "-m", "acl_middleware.cli", *shlex.split(line), *map(str, more)]
    return subprocess.Popen(command, **{"env": environment, "stdout": -1, "stderr": -1, **settings})


class Shell:
    """`acl`, with the store and the policy in the environment."""

    def __init__(self, url, policy=None):
        self.url = url
        self._variables = {"ACL_DATABASE_URL": url, "ACL_POLICY": policy and str(policy)}

    def __call__(self, line, *more, **settings):
        return run(line, *more, **{**self._variables, **settings})

    def json(self, line, *more, **settings):
        return json.loads(self(line, *more, "--json", **settings).stdout)

    def error(self, line, *more, **settings):
        result = self(line, *more, status=2, **settings)
        assert result.stdout == ""
        return result.stderr

    def export(self):
        return self("export").stdout_bytes

    def records(self, *kinds):
        return [record for record in map(json.loads, self.export().splitlines()) if record.get("type") in kinds]
