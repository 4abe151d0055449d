"""Making a change from the command line: ask if there is someone to ask, then say what was done."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, tzinfo
from typing import Final

import click

from acl_middleware.acl import ACL, checker_of
from acl_middleware.cli.failures import Failure
from acl_middleware.cli.hints import program
from acl_middleware.cli.output import note, say
from acl_middleware.cli.project import Calls, Project
from acl_middleware.management.changes import changes_made, fingerprint, span_of, write
from acl_middleware.management.directory import Directory
from acl_middleware.management.warnings import left_by_rows, warnings_about
from acl_middleware.management.wording import Wording, names_in, removes
from acl_middleware.store.history import Recorded
from acl_middleware.store.writing.undoing import can_be_undone
from acl_middleware.store.writing.writer import Writer

_LISTED: Final = 20


def on_terminal() -> bool:
    return sys.stdin.isatty() and sys.stderr.isatty()


def confirm() -> None:
    if not click.confirm("Go on?", err=True):
        raise Failure("Nothing changed.")


async def attempt(
    calls: Calls,
    work: Callable[[Writer], object],
    actor: str | None,
    *,
    dry_run: bool,
    agreed: Sequence[Recorded] | None = None,
) -> list[Recorded]:
    """`agreed` is what a dry run did. The question comes between the two, so the write lock never waits for it."""

    def checked(writer: Writer) -> list[Recorded]:
        made = changes_made(writer, work)
        if agreed is not None and fingerprint(made) != fingerprint(agreed):
            raise Failure("Nothing changed: someone else changed the same data meanwhile. Run the command again.")
        return made

    return await write(calls.store, calls.runner, checked, actor, dry_run=dry_run)


def change(
    project: Project,
    acl: ACL,
    work: Callable[[Writer], object],
    *,
    actor: str | None,
    yes: bool,
    zone: tzinfo | None = None,
    typed: Iterable[str] = (),
    removed: Iterable[str] = (),
    dry_run: bool = False,
) -> None:
    """`typed` are the parties that were named, and `removed` those of them that are to go."""
    checker = checker_of(acl)

    async def run(calls: Calls) -> bool:
        directory = Directory(checker, calls.runner)
        unknown = await directory.unknown(typed)
        agreed = None

        async def tell(changes: Sequence[Recorded]) -> list[str]:
            wording = Wording(zone or UTC, await directory.labels(names_in(changes[:_LISTED])))
            for each in changes[:_LISTED]:
                note(wording.sentence(each))
            if len(changes) > _LISTED:
                note(f"And {len(changes) - _LISTED:,} more.")
            cautions = wording.cautions(changes)
            for text in (*unknown, *cautions):
                note(f"Warning: {text}")
            return cautions

        if on_terminal() and not yes and not dry_run:
            agreed = await attempt(calls, work, actor, dry_run=True)
            risky = await tell(agreed) or any(map(removes, agreed)) or any(each.nearest for each in unknown)
            if agreed and risky:
                confirm()
        made = await attempt(calls, work, actor, dry_run=dry_run, agreed=agreed)
        if agreed is None:
            await tell(made)
        left = [await left_by_rows(directory, party) for party in removed]
        for text in (*await warnings_about(directory, made, made=not dry_run), *filter(None, left)):
            note(f"Warning: {text}")
        if not dry_run and any(can_be_undone(each, checker.has_row) for each in made):
            note(f"To undo: {program()} undo {span_of(made)}")
        return bool(made)

    changed = project.run(acl, run)
    say("Nothing changed." if not changed else "Dry run, nothing changed." if dry_run else "Done.")
