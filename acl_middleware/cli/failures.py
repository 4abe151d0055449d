"""What the user reads when a command fails."""

from __future__ import annotations

import os
import re
import sysconfig
import traceback
from pathlib import Path
from typing import Final

import click

from acl_middleware.cli.hints import as_commands
from acl_middleware.errors import ACLError, PolicyError
from acl_middleware.names import printable

FINDINGS: Final = 1
ERROR: Final = 2
INTERRUPTED: Final = 130

# Up to the last "@", because a password may hold one.
_IN_URL: Final = re.compile(r"(://[^:/\s]*:).*@")
_AS_PARAMETER: Final = re.compile(r"(?i)((?:password|passwd|pwd)=)[^&\s]+")


class Failure(Exception):
    """The command cannot do what it was asked. Further arguments are lines below the first."""


def report(error: Exception) -> int:
    """Print an error, and return the exit status. That is never 1, which a script would take for an answer."""
    if isinstance(error, click.Abort):
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        error.show()
        return ERROR
    if os.environ.get("ACL_TRACEBACK"):
        _print("".join(traceback.format_exception(error)).split("\n"))
    if isinstance(error, PolicyError) and len(error.problems) > 1:
        _print([f"Error: {len(error.problems)} mistakes in the policy:", *(f"  {p}" for p in error.problems)])
    elif isinstance(error, click.UsageError) and error.ctx:
        usage = [error.ctx.get_usage(), f"Try '{error.ctx.command_path} --help' for help.", ""]
        _print([*"\n".join(usage).split("\n"), f"Error: {error.format_message()}"])
    elif isinstance(error, click.ClickException):
        _print([f"Error: {error.format_message()}"])
    elif isinstance(error, Failure):
        _print([as_commands(f"  {line}" if position else f"Error: {line}") for position, line in enumerate(error.args)])
    elif isinstance(error, ACLError):
        _print([f"Error: {as_commands(str(error))}"])
    else:
        _print([f"Error: {unexpected(error)}"])
    return ERROR


def unexpected(error: BaseException) -> str:
    """An exception, most likely from the application's own code, with the last line of that code that it passed."""
    libraries = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), str(Path(__file__).parents[1]), "<")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    message = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {message}{place}. Set ACL_TRACEBACK=1 for the traceback."


def without_passwords(text: str) -> str:
    return _AS_PARAMETER.sub(r"\1***", _IN_URL.sub(r"\1***@", text))


def _print(lines: list[str]) -> None:
    for line in lines:
        click.echo(printable(without_passwords(line)), err=True)
