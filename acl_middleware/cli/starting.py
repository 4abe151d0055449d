"""`acl init`."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from acl_middleware.acl import checker_of
from acl_middleware.cli.applications import routes_of, views_of
from acl_middleware.cli.failures import Failure
from acl_middleware.cli.options import with_project
from acl_middleware.cli.output import say
from acl_middleware.cli.project import Project
from acl_middleware.cli.starter.models import find_models
from acl_middleware.cli.starter.text import starter_policy
from acl_middleware.http.inspection import find_guard
from acl_middleware.http.routing.pairing import Pairing
from acl_middleware.names import quoted
from acl_middleware.policy import load_policy


@click.command()
@click.option(
    "--output",
    type=click.Path(dir_okay=False, allow_dash=True),
    default="policy.toml",
    show_default=True,
    help="A new file, or - to print it.",
)
@with_project
def init(project: Project, output: str) -> None:
    """Write a starter policy from the application's routes.

    Each route that has no rule gets a guess that is commented out, so it is refused until you have read it.
    """
    if output == "-":
        sys.stdout.buffer.write(_draft(project).encode())
        return
    path = Path(output)
    try:
        # Made first, because the application may already load this very file as it is imported.
        path.touch(exist_ok=False)
    except FileExistsError:
        raise Failure(f"{output} exists. To see rules for the routes that it lacks, pass --output -.") from None
    except OSError as error:
        raise Failure(f"Cannot write {output}: {error.strerror}.") from error
    try:
        path.write_text(_draft(project), encoding="utf-8")
    except BaseException:
        path.unlink()
        raise
    say(f"Wrote {output}. Each route is refused until you uncomment its rule; `acl routes` lists those that are left.")


def _draft(project: Project) -> str:
    served = routes_of(project.app)
    if served is None:
        raise Failure(
            f"The routes of {quoted(project.app_name)} cannot be seen. Name a Flask or Starlette application."
        )
    guard = find_guard(project.app)
    acl = guard.acl if guard else None
    policy = acl.policy if acl else load_policy({})
    models = find_models(served, checker_of(acl).bindings if acl else ())
    return starter_policy(policy, list(Pairing(policy, served).coverage()), views_of(project.app), models)
