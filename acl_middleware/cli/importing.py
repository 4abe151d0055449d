"""`acl import`."""

from __future__ import annotations

import io
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, tzinfo
from typing import IO, Any

import click
from click.core import ParameterSource

from acl_middleware.acl import checker_of
from acl_middleware.cli import changing, progress
from acl_middleware.cli.failures import Failure
from acl_middleware.cli.hints import program
from acl_middleware.cli.options import actor_option, json_option, timezone_option, with_project, yes_option
from acl_middleware.cli.output import counted, note, say, say_json
from acl_middleware.cli.project import Calls, Project
from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.management.changes import Drafts, span_of
from acl_middleware.management.directory import Directory
from acl_middleware.management.warnings import warnings_about
from acl_middleware.management.wording import Wording, lifts_deny, names_in
from acl_middleware.names import quoted
from acl_middleware.store.history import Recorded
from acl_middleware.transfer.importing import import_export, is_export
from acl_middleware.transfer.sheet_changes import SheetChanges, SheetError, SheetSettings
from acl_middleware.transfer.sheets import Source
from acl_middleware.transfer.text_file import TextFile
from acl_middleware.transfer.workbooks import is_workbook, read_workbook


@click.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@click.option("--dry-run", is_flag=True, help="Check the whole file, list its changes, and make none.")
@click.option("--replace", is_flag=True, help="For an export: first discard all that is stored, the history too.")
@click.option("--encoding", metavar="NAME", help="For a file in a legacy code page, such as cp1252.")
@click.option("--sheet", metavar="NAME", help="For a workbook with several sheets: the one to read.")
@timezone_option
@click.option("--date-format", metavar="FORMAT", help="For CSV: how times are spelled, such as %d/%m/%Y.")
@click.option("--ignore-column", "ignored", metavar="NAME", multiple=True, help="For CSV: skip a column. Repeatable.")
@click.option("--verbatim", is_flag=True, help="For CSV: keep spaces and unusual characters in cells.")
@yes_option
@actor_option
@json_option
@with_project
def import_(
    project: Project,
    file: str,
    dry_run: bool,
    replace: bool,
    encoding: str | None,
    sheet: str | None,
    timezone: tzinfo | None,
    date_format: str | None,
    ignored: Sequence[str],
    verbatim: bool,
    yes: bool,
    actor: str | None,
    as_json: bool,
) -> None:
    """Load an export, a CSV file or an .xlsx workbook, all or nothing.

    An export goes into an empty store. A sheet adds to what is stored, and has one of these headers, with
    `expires` and `effect` (grant or deny) if it needs them. For bare names, call the column `user` or `group`.
    FILE may be - for standard input.

    \b
      party,permission,object
      party,action
      party,role,object
      group,member
    """
    settings = SheetSettings(ignored, timezone, date_format, verbatim)
    asks = changing.on_terminal() and not yes and not dry_run
    with _rereadable(file) as data, ExitStack() as showing:
        advance = showing.enter_context(progress.bar("Importing", data.seek(0, io.SEEK_END)))
        try:
            source = read_workbook(data, sheet) if is_workbook(data) else TextFile(data, encoding, advance)
            if isinstance(source, TextFile) and not source.start:
                raise InvalidInputError("The file is empty.")
            if isinstance(source, TextFile) and sheet is not None:
                raise click.UsageError("--sheet is for a workbook.")
            if isinstance(source, TextFile) and is_export(source):
                flagged = click.get_current_context().get_parameter_source("timezone") is ParameterSource.COMMANDLINE
                if flagged or settings != SheetSettings(timezone=timezone):
                    raise click.UsageError(
                        "--timezone, --date-format, --ignore-column and --verbatim are for CSV files."
                    )
                summary, result = _load_export(project, source, replace, dry_run)
            elif replace:
                raise click.UsageError("--replace is for an export. A CSV file adds to what is stored.")
            else:
                summary, result = _load_sheet(
                    project, source, settings, actor, dry_run, showing.close if asks else None
                )
        except (ConflictError, InvalidInputError, UnknownObjectError) as error:
            nothing = f"Nothing was imported from {'standard input' if file == '-' else file}."
            if isinstance(error, SheetError) and len(error.mistakes) > 1:
                raise Failure(
                    f"{nothing} It has {counted(len(error.mistakes), 'mistake')}:", *error.mistakes
                ) from error
            raise Failure(f"{nothing} {error}") from error
    undo = result.pop("undo", None)
    if as_json:
        say_json({**result, "dry_run": dry_run})
        return
    for line in result.get("list", ()):
        say(line["text"] + (" LIFTS A DENY." if line["lifts_deny"] else ""))
    say(f"Dry run, nothing changed. Would import {summary}." if dry_run else f"Imported {summary}.")
    if undeclared := result.get("undeclared"):
        note(f"Warning: these are not in the policy, and count for nothing until they are: {', '.join(undeclared)}.")
    for warning in result.get("warnings", ()):
        note(f"Warning: {warning}")
    if undo:
        note(f"To undo: {program()} undo {undo}")


def _load_export(project: Project, text: TextFile, replace: bool, dry_run: bool) -> tuple[str, dict[str, Any]]:
    flags = {"replace": replace, "dry_run": dry_run, "compare": project.has_policy}
    acl = project.acl(needs_policy=project.has_policy)
    restored = project.run(acl, lambda calls: import_export(calls.store, calls.runner, text, **flags))
    total = sum(restored.records.values())
    return counted(total, "record"), {"records": total, "undeclared": restored.undeclared}


def _load_sheet(
    project: Project,
    source: Source,
    settings: SheetSettings,
    actor: str | None,
    dry_run: bool,
    before_asking: Callable[[], object] | None,
) -> tuple[str, dict[str, Any]]:
    acl = project.acl()
    sheet = SheetChanges(source, Drafts(checker_of(acl).bindings), settings)
    wording = Wording(settings.timezone or UTC)

    async def load(calls: Calls) -> tuple[list[Recorded], list[str]]:
        directory = Directory(checker_of(acl), calls.runner)
        unknown = await directory.unknown(sheet.parties())
        likely = [str(each) for each in unknown if each.nearest]
        agreed = None
        if before_asking:
            agreed = await changing.attempt(calls, sheet.apply, actor, dry_run=True)
            if agreed and (doubts := [*likely, *wording.cautions(agreed)]):
                before_asking()
                for text in doubts:
                    note(f"Warning: {text}")
                changing.confirm()
        made = await changing.attempt(calls, sheet.apply, actor, dry_run=dry_run, agreed=agreed)
        warnings = [] if before_asking else [*likely, *wording.cautions(made)]
        if new := [quoted(each.party) for each in unknown if not each.nearest]:
            warnings.append(
                f"Not known before: {', '.join(new[:10])}{f' and {len(new) - 10:,} more' * (len(new) > 10)}."
            )
        return made, warnings + await warnings_about(directory, made, made=not dry_run)

    made, warnings = project.run(acl, load)
    result: dict[str, Any] = {"rows": sheet.rows, "changes": len(made), "warnings": warnings}
    if dry_run:
        labels = project.run(acl, lambda calls: Directory(checker_of(acl), calls.runner).labels(names_in(made)))
        wording = Wording(wording.zone, labels)
        result["list"] = [{"text": wording.sentence(each), "lifts_deny": lifts_deny(each)} for each in made]
    elif made:
        result["undo"] = span_of(made)
    return f"{counted(sheet.rows, 'row')}, making {counted(len(made), 'change')}", result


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
