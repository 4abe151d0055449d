"""The flags that several commands share."""

from __future__ import annotations

import getpass
import json
import re
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta, tzinfo
from functools import wraps
from typing import Any, Final, TypeVar

import click

from acl_middleware.checks.principal import actor_of
from acl_middleware.cli.project import Project
from acl_middleware.errors import InvalidInputError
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


def _timezone(context: click.Context, option: click.Parameter, value: str | None) -> tzinfo | None:
    try:
        return None if value is None else instants.zone_named(value)
    except InvalidInputError as error:
        raise click.BadParameter(str(error)) from None


def moment_of(text: str, zone: tzinfo | None, flag: str, *, ago: bool = False) -> datetime:
    """A date alone is the start of that day, as in a CSV file."""
    try:
        if span := re.fullmatch(r"([0-9]{1,5})([mhdw])", text):
            length = timedelta(**{_UNITS[span[2]]: int(span[1])})
            return datetime.now(UTC).replace(microsecond=0) + (-length if ago else length)
        moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise click.BadParameter(
            f"Expected a time with its zone, such as 2030-01-31T17:00Z, or a span such as 12h or 30d, "
            f"not {quoted(text)}.",
            param_hint=flag,
        ) from None
    if moment.tzinfo is None and zone is None:
        raise click.BadParameter(
            f"{quoted(text)} names no time zone. Add yours, as in --timezone Europe/Berlin, or set ACL_TIMEZONE. "
            f"For UTC, type {flag} {moment:%Y-%m-%dT%H:%M}Z",
            param_hint=flag,
        )
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)


def expiry_of(text: str | None, zone: tzinfo | None) -> datetime | None:
    if text is None:
        return None
    moment = moment_of(text, zone, "--expires")
    if problem := instants.already_past(moment, text):
        raise click.BadParameter(problem, param_hint="--expires")
    return moment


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
    help="A time such as 2030-01-31T17:00Z, a date (its start), or a span from now: 90m, 12h, 30d, 2w.",
)
timezone_option: Final = click.option(
    "--timezone",
    metavar="ZONE",
    envvar="ACL_TIMEZONE",
    callback=_timezone,
    help="The zone of times that name none, such as Europe/Berlin. [env: ACL_TIMEZONE]",
)
yes_option: Final = click.option("--yes", is_flag=True, help="Ask nothing, even on a terminal.")
hook_options_option: Final = click.option(
    "--options", metavar="JSON", callback=_hook_options, help="The options that hooks receive."
)
