"""Commands that look after the store."""

from __future__ import annotations

from dataclasses import asdict

import click

from acl_middleware.acl import checker_of
from acl_middleware.cli import progress
from acl_middleware.cli.failures import FINDINGS, Failure
from acl_middleware.cli.options import actor_option, json_option, with_project
from acl_middleware.cli.output import note, say, say_json
from acl_middleware.cli.project import Calls, Project
from acl_middleware.limits import LEASE
from acl_middleware.management.changes import write
from acl_middleware.orm.tracking.syncing import Additions, Syncer, SyncReport
from acl_middleware.store.undeclared import Undeclared, read_undeclared
from acl_middleware.store.writing.writer import Writer


@click.command()
@with_project
def migrate(project: Project) -> None:
    """Create or upgrade the tables."""

    async def work(calls: Calls) -> list[Undeclared]:
        await calls.store.migrate(calls.runner)
        return await calls.runner.io(read_undeclared, calls.store.database, acl.policy)

    acl = project.acl(needs_policy=project.has_policy, may_create=True)
    with progress.clock("Migrating"):
        undeclared = project.run(acl, work)
    say("The tables are up to date.")
    for each in undeclared:
        note(f"Warning: {each}")


@click.command()
@click.option("--remove-users", is_flag=True, help="Also remove all that is stored for users who have no row.")
@click.option("--dry-run", is_flag=True, help="Change nothing, and exit with 1 if something would change.")
@actor_option
@json_option
@with_project
def sync(project: Project, remove_users: bool, dry_run: bool, actor: str | None, as_json: bool) -> int:
    """Make the objects agree with the rows of the bound models."""
    acl = project.app_acl
    if acl is None or not (list(checker_of(acl).bindings) or checker_of(acl).bindings.users):
        raise Failure("No model is bound. Name, with --app, an application that calls acl.bind.")
    if remove_users and not checker_of(acl).bindings.users:
        raise Failure("--remove-users needs an application that calls acl.bind_users.")

    def work(writer: Writer) -> SyncReport:
        return Syncer(writer, checker_of(acl).bindings, Additions()).sync(remove_users=remove_users)

    with progress.clock("Syncing"):
        report = project.run(acl, lambda calls: write(calls.store, calls.runner, work, actor, dry_run=dry_run))
    if as_json:
        say_json({**asdict(report), "missing_users": report.missing_users, "dry_run": dry_run})
    else:
        counts = f"{report.added:,} added, {report.moved:,} moved, {report.removed:,} removed"
        say(f"Dry run, nothing changed. Objects would be: {counts}." if dry_run else f"Objects: {counts}.")
        if missing := ", ".join(report.missing_users):
            if remove_users:
                say(f"Users who have no row, and {'would be' if dry_run else 'were'} removed: {missing}")
            else:
                note(f"Warning: these users have no row, and --remove-users removes them: {missing}")
    return FINDINGS if dry_run and (report or (remove_users and report.missing_users)) else 0


@click.command("set-lease")
@click.argument("seconds", type=float)
@actor_option
@with_project
def set_lease(project: Project, seconds: float, actor: str | None) -> None:
    """Set how long every process may trust its cache.

    That is also how long each write waits. It starts at 0.005.
    """
    if not 0 <= seconds <= LEASE:
        raise click.BadParameter(f"A lease is 0 to {LEASE} seconds.", param_hint="SECONDS")
    acl = project.acl(needs_policy=False)
    with progress.clock("Waiting out the lease"):
        project.run(acl, lambda calls: calls.store.set_lease(calls.runner, round(seconds * 1e6), actor))
    say("Done.")
