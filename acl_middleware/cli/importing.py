"""`acl import`."""

from __future__ import annotations

import io
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, tzinfo
from typing import IO, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import click

from acl_middleware.acl import checker_of
from acl_middleware.cli import progress
from acl_middleware.cli.failures import Failure
from acl_middleware.cli.options import actor_option, json_option, with_project
from acl_middleware.cli.output import counted, note, say, say_json
from acl_middleware.cli.project import Project
from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.names import quoted
from acl_middleware.transfer.applying import Drafts, apply_counting, write
from acl_middleware.transfer.importing import import_export, is_export
from acl_middleware.transfer.sheet_changes import SheetChanges, SheetSettings
from acl_middleware.transfer.text_file import TextFile


def _timezone(context: click.Context, option: click.Parameter, value: str | None) -> tzinfo | None:
    try:
        return None if value is None else UTC if value.upper() == "UTC" else ZoneInfo(value)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise click.BadParameter(f"Expected a zone such as UTC or Europe/Berlin, not {quoted(value)}.") from None


@click.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@click.option("--dry-run", is_flag=True, help="Check the whole file against the store, and change nothing.")
@click.option("--replace", is_flag=True, help="For an export: first discard all that is stored, the history too.")
@click.option("--encoding", metavar="NAME", help="For a file in a legacy code page, such as cp1252.")
@click.option("--timezone", metavar="ZONE", callback=_timezone, help="For CSV: the zone of times that name none.")
@click.option("--date-format", metavar="FORMAT", help="For CSV: how times are spelled, such as %d/%m/%Y.")
@click.option("--ignore-column", "ignored", metavar="NAME", multiple=True, help="For CSV: skip a column. Repeatable.")
@click.option("--verbatim", is_flag=True, help="For CSV: keep spaces and unusual characters in cells.")
@actor_option
@json_option
@with_project
def import_(
    project: Project,
    file: str,
    dry_run: bool,
    replace: bool,
    encoding: str | None,
    timezone: tzinfo | None,
    date_format: str | None,
    ignored: Sequence[str],
    verbatim: bool,
    actor: str | None,
    as_json: bool,
) -> None:
    """Load an export or a CSV file, all or nothing.

    An export goes into an empty store. A CSV file adds to what is stored, and has one of these headers, with
    `expires` and `effect` (grant or deny) if it needs them. FILE may be - for standard input.

    \b
      party,permission,object
      party,action
      party,role,object
      group,member
    """
    settings = SheetSettings(ignored, timezone, date_format, verbatim)
    with _rereadable(file) as data, progress.bar("Importing", data.seek(0, io.SEEK_END)) as advance:
        try:
            text = TextFile(data, encoding, advance)
            if not text.start:
                raise InvalidInputError("The file is empty.")
            if is_export(text):
                if settings != SheetSettings():
                    raise click.UsageError(
                        "--timezone, --date-format, --ignore-column and --verbatim are for CSV files."
                    )
                summary, result = _load_export(project, text, replace, dry_run)
            elif replace:
                raise click.UsageError("--replace is for an export. A CSV file adds to what is stored.")
            else:
                summary, result = _load_sheet(project, text, settings, actor, dry_run)
        except (ConflictError, InvalidInputError, UnknownObjectError) as error:
            raise Failure(f"Nothing was imported from {'standard input' if file == '-' else file}. {error}") from error
    if as_json:
        say_json({**result, "dry_run": dry_run})
        return
    say(f"Dry run, nothing changed. Would import {summary}." if dry_run else f"Imported {summary}.")
    if undeclared := result.get("undeclared"):
        note(f"Warning: these are not in the policy, and count for nothing until they are: {', '.join(undeclared)}.")


def _load_export(project: Project, text: TextFile, replace: bool, dry_run: bool) -> tuple[str, dict[str, Any]]:
    flags = {"replace": replace, "dry_run": dry_run, "compare": project.has_policy}
    acl = project.acl(needs_policy=project.has_policy)
    restored = project.run(acl, lambda calls: import_export(calls.store, calls.runner, text, **flags))
    total = sum(restored.records.values())
    return counted(total, "record"), {"records": total, "undeclared": restored.undeclared}


def _load_sheet(
    project: Project, text: TextFile, settings: SheetSettings, actor: str | None, dry_run: bool
) -> tuple[str, dict[str, Any]]:
    acl = project.acl()
    changes = SheetChanges(text, Drafts(checker_of(acl).bindings), settings)
    made = project.run(
        acl,
        lambda calls: write(calls.store, calls.runner, lambda w: apply_counting(w, changes), actor, dry_run=dry_run),
    )
    return f"{counted(changes.rows, 'row')}, making {counted(made, 'change')}", {"rows": changes.rows, "changes": made}


@contextmanager
def _rereadable(name: str) -> Iterator[IO[bytes]]:
    """A pipe is saved first, so that the write lock never waits for whoever writes to it."""
    with click.open_file(name, "rb") as file:
        if name != "-" and file.seekable():
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            yield copy
