"""The flags that several commands share."""

from __future__ import annotations

import getpass
import json
import re
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from functools import wraps
from typing import Any, Final, TypeVar

import click

from acl_middleware.checks.principal import actor_of
from acl_middleware.cli.project import Project
from acl_middleware.names import quoted
from acl_middleware.store import instants

F = TypeVar("F", bound=Callable[..., Any])

_UNITS: Final = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
_PLACE: Final = "acl_middleware.place"


def _remember(context: click.Context, option: click.Parameter, value: Any) -> None:
    # An unset shell variable must not fall back on the environment, which may name another store.
    if value == "" or (isinstance(value, tuple) and "" in value):
        raise click.BadParameter("It is empty.")
    if value:
        context.meta.setdefault(_PLACE, {})[option.name] = value


def place_options(function: F) -> F:
    """They count before the command's name and after it."""
    flags = [
        ("--app", "MODULE:ATTR", "The application, or its ACL. [env: ACL_APP]"),
        ("--database", "URL", "The store, in place of --app. [env: ACL_DATABASE_URL]"),
        ("--policy", "FILE", "A policy file, in place of --app. Repeatable. [env: ACL_POLICY]"),
    ]
    for flag, metavar, text in reversed(flags):
        function = click.option(
            flag, metavar=metavar, help=text, multiple=flag == "--policy", expose_value=False, callback=_remember
        )(function)
    return function


def with_project(function: Callable[..., int | None]) -> Callable[..., int | None]:
    """Pass the `Project` first. What the command returns is its exit status."""

    @wraps(function)
    def command(**arguments: Any) -> int | None:
        place = click.get_current_context().meta.get(_PLACE, {})
        with ExitStack() as stack:
            return function(
                Project(place.get("app"), place.get("database"), place.get("policy", ()), stack), **arguments
            )

    return place_options(command)


def _actor(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    if value is None:
        try:
            value = f"cli:{getpass.getuser()}"
        except (KeyError, OSError):  # a container's user may have no name
            value = "cli"
    return actor_of(value)


def _expires(context: click.Context, option: click.Parameter, value: str | None) -> datetime | None:
    if value is None:
        return None
    with suppress(ValueError):
        if span := re.fullmatch(r"([0-9]{1,5})([mhdw])", value):
            moment = datetime.now(UTC).replace(microsecond=0) + timedelta(**{_UNITS[span[2]]: int(span[1])})
        else:
            moment = datetime.fromisoformat(value)
        if moment.tzinfo:
            if problem := instants.already_past(moment, value):
                raise click.BadParameter(problem)
            return moment
    raise click.BadParameter(
        f"Expected a time with its zone, such as 2030-01-31T17:00Z, or a span such as 12h or 30d, not {quoted(value)}."
    )


def _hook_options(context: click.Context, option: click.Parameter, value: str | None) -> dict[str, Any] | None:
    if value is None:
        return None
    try:
        if isinstance(options := json.loads(value), dict):
            return options
    except (RecursionError, ValueError):
        pass
    raise click.BadParameter(f'Expected a JSON object such as {{"amount": 5}}, not {quoted(value)}.')


json_option: Final = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
actor_option: Final = click.option(
    "--actor",
    metavar="NAME",
    envvar="ACL_ACTOR",
    callback=_actor,
    help="Whom the history names. [default: cli:<your login>; env: ACL_ACTOR]",
)
expires_option: Final = click.option(
    "--expires",
    metavar="WHEN",
    callback=_expires,
    help="A time such as 2030-01-31T17:00Z, or minutes, hours, days or weeks from now: 90m, 12h, 30d, 2w.",
)
hook_options_option: Final = click.option(
    "--options", metavar="JSON", callback=_hook_options, help="The options that hooks receive."
)
