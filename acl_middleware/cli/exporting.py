"""`acl export`."""

from __future__ import annotations

import errno
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import IO

import click

from acl_middleware.cli import progress
from acl_middleware.cli.failures import Failure
from acl_middleware.cli.options import with_project
from acl_middleware.cli.project import Project
from acl_middleware.database.database import Database
from acl_middleware.store.writing.sql import batches
from acl_middleware.transfer import records
from acl_middleware.transfer.export import export_lines


@click.command()
@click.option(
    "--output",
    type=click.Path(dir_okay=False, allow_dash=True),
    default="-",
    help="Write to this file, which appears only once it is whole.",
)
@with_project
def export(project: Project, output: str) -> None:
    """Print all that is stored, as JSON Lines."""
    acl = project.acl(needs_policy=False)
    try:
        with _opened(output) as file:
            project.run(acl, lambda calls: calls.runner.io(_write, calls.store.database, file))
    except OSError as error:
        if error.errno == errno.EPIPE:
            raise
        raise Failure(f"Cannot write {'the export' if output == '-' else output}: {error.strerror}.") from error


def _write(database: Database, file: IO[bytes]) -> None:
    with ExitStack() as stack:
        bars: list[Callable[[int], None]] = []

        def start_bar(length: int) -> None:
            bars.append(stack.enter_context(progress.bar("Exporting", length)))

        lines = export_lines(database, start_bar if progress.is_watched() and not file.isatty() else None)
        written = 0
        for batch in batches(stack.enter_context(closing(lines)), 1000):
            data = "\n".join([*batch, ""]).encode()
            while data:  # an unbuffered standard output may take only a part, and say nothing of a full disk
                data = data[file.write(data) :]
            written += len(batch)
            for advance in bars:
                advance(written)
    file.flush()


@contextmanager
def _opened(output: str) -> Iterator[IO[bytes]]:
    if output == "-":
        yield sys.stdout.buffer
        return
    if Path(output).exists() and not Path(output).is_file():  # a pipe or a device
        with open(output, "wb") as file:
            yield file
        return
    path = Path(output).resolve()
    _check_replaceable(path)
    descriptor, draft = tempfile.mkstemp(".part", f"{path.name}.", path.parent)
    try:
        with open(descriptor, "wb") as file:
            yield file
            os.fsync(descriptor)
        if path.exists():
            os.chmod(draft, path.stat().st_mode)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _check_replaceable(path: Path) -> None:
    if path.exists():
        with path.open("rb") as file:
            start = file.read(100)
        if start and not start.startswith(records.spell({"format": records.NAME})[:-1].encode()):
            raise Failure(f"{path} exists and is not an export, so it is not overwritten.")
