"""Commands that read the history, undo changes and prune it."""

from __future__ import annotations

import json
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from functools import partial

import click

from acl_middleware.acl import checker_of
from acl_middleware.cli.changing import change
from acl_middleware.cli.options import actor_option, json_option, moment_of, timezone_option, with_project, yes_option
from acl_middleware.cli.output import note, say_json, say_table
from acl_middleware.cli.project import Project
from acl_middleware.management.changes import parse_span, read_span
from acl_middleware.store.writing import pruning, undoing
from acl_middleware.store.writing.writer import Writer

_dry_run = click.option("--dry-run", is_flag=True, help="Say what would happen, and change nothing.")


@click.command()
@click.argument("obj", metavar="[OBJECT]", required=False)
@click.option("--party", metavar="PARTY", help="Only changes to this user, group or role.")
@click.option("--actor", metavar="NAME", help="Only changes made by this one, such as user:ann or cli:ann.")
@click.option("--limit", type=click.IntRange(min=0), default=100, show_default=True, metavar="N", help="How many.")
@click.option("--before", type=click.IntRange(min=0), metavar="ID", help="Start before this one, for the next page.")
@json_option
@with_project
def history(
    project: Project,
    obj: str | None,
    party: str | None,
    actor: str | None,
    limit: int,
    before: int | None,
    as_json: bool,
) -> None:
    """List who changed what and when, newest first."""
    acl = project.acl(needs_policy=obj is not None)
    changes = project.run(acl, lambda calls: calls.history(obj, party=party, actor=actor, limit=limit, before=before))
    if as_json:
        fields = ("actor", "verb", "party", "object", "details")
        lines = [
            {"id": each.id, "time": each.time.isoformat()} | {name: getattr(each, name) for name in fields}
            for each in changes
        ]
        say_json({"history": lines})
    elif not changes:
        note("No changes.")
    else:
        rows = [
            [
                str(each.id),
                f"{each.time:%Y-%m-%d %H:%M:%S}",
                *(cell or "-" for cell in (each.actor, each.verb, each.party, each.object)),
                " ".join(f"{key}={_plain(value)}" for key, value in each.details.items()),
            ]
            for each in changes
        ]
        say_table(["ID", "TIME (UTC)", "ACTOR", "VERB", "PARTY", "OBJECT", "DETAILS"], rows)


@click.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@_dry_run
@yes_option
@actor_option
@with_project
def undo(project: Project, ids: Sequence[str], dry_run: bool, yes: bool, actor: str | None) -> None:
    """Put back what changes replaced or removed, all or nothing.

    An ID is a number from `acl history`, or a range such as 57-60.
    """
    spans, acl = [parse_span(text) for text in ids], project.acl()

    def work(writer: Writer) -> None:
        changes = {each.id: each for span in spans for each in read_span(writer, span)}
        undoing.undo(writer, [changes[id_] for id_ in sorted(changes)], checker_of(acl).has_row)

    change(project, acl, work, actor=actor, yes=yes, dry_run=dry_run)


@click.command("prune-history")
@click.option("--before", metavar="WHEN", required=True, help="A date or time, or a span back from now such as 365d.")
@timezone_option
@_dry_run
@yes_option
@actor_option
@with_project
def prune_history(
    project: Project, before: str, timezone: tzinfo | None, dry_run: bool, yes: bool, actor: str | None
) -> None:
    """Delete old changes from the history. They can no longer be undone."""
    moment = moment_of(before, timezone or UTC, "--before", ago=True)
    if moment > datetime.now(UTC):
        raise click.BadParameter("That is in the future, and would delete the whole history.", param_hint="--before")
    settled = project.run(
        project.acl(needs_policy=False), lambda calls: calls.store.write(calls.runner, pruning.newest_change, actor)
    )
    work = partial(pruning.prune_history, before=moment, settled=settled)
    change(project, project.acl(needs_policy=False), work, actor=actor, yes=yes, dry_run=dry_run)


def _plain(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, separators=(",", ":"))
