"""Printing. Names come from users, so nothing reaches a terminal with its control characters."""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence

import click

from acl_middleware.names import printable

_WIDEST_COLUMN = 48


def say(line: str) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def note(line: str) -> None:
    """Beside the output, so that a pipe gets only the data."""
    click.echo(printable(line), err=True)


def say_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def say_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    cells = [list(map(printable, row)) for row in (header, *rows)]
    # One long name sticks out, rather than pushing every row off the screen.
    widths = [max(n for n in map(len, column) if n <= _WIDEST_COLUMN) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
