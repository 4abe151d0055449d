"""Commands that ask about the stored data."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from typing import Any

import click
from sqlalchemy import event

from acl_middleware.acl import ACL, checker_of
from acl_middleware.checks.principal import Identity, Options, known_principal
from acl_middleware.checks.who import Who
from acl_middleware.cli.failures import FINDINGS
from acl_middleware.cli.hints import as_commands
from acl_middleware.cli.options import hook_options_option, json_option, with_project
from acl_middleware.cli.output import note, say, say_json
from acl_middleware.cli.project import Calls, Project
from acl_middleware.cli.showing import known
from acl_middleware.engine.decision import AccessDenied, Decision
from acl_middleware.errors import UnknownObjectError
from acl_middleware.http.authorizer import plain_decision
from acl_middleware.http.inspection import decide_request, policy_guard
from acl_middleware.management.catalog import Catalog
from acl_middleware.management.ordering import natural
from acl_middleware.names import ANONYMOUS, SITE, parse_party

_NO_HANDLER = "no handler would run, as the framework answers by itself: not found, wrong method or a redirect."


def _from_token(function: Callable[..., Any]) -> Callable[..., Any]:
    for kind in ("role", "group"):
        text = f"A {kind} from the user's token. Repeatable."
        function = click.option(f"--{kind}", f"{kind}s", metavar="NAME", multiple=True, help=text)(function)
    return function


@click.command()
@click.argument("user")
@click.argument("action", required=False)
@click.argument("obj", metavar="[OBJECT]", required=False)
@click.option("--request", metavar="'METHOD /PATH'", help="Decide a request, in place of an action.")
@click.option("--body", metavar="TEXT", help="The request's body: a JSON object, or form fields as a=1&b=2.")
@_from_token
@hook_options_option
@json_option
@with_project
def check(
    project: Project,
    user: str,
    action: str | None,
    obj: str | None,
    request: str | None,
    body: str | None,
    groups: Sequence[str],
    roles: Sequence[str],
    options: Options | None,
    as_json: bool,
) -> int:
    """Decide an action or a request, and say why.

    USER is user:<id> or anonymous. Exits with 0 if it is allowed, and 1 if it is refused.

    \b
      acl check user:alice delete article:7
      acl check user:alice --request "DELETE /articles/7"
    """
    if (action is None) == (request is None):
        raise click.UsageError("Give either an action or --request.")
    if (body if request is None else options) is not None:
        raise click.UsageError("--body goes with --request, and --options with an action.")
    identity, acl = _identity(user, groups, roles), project.acl()
    about: dict[str, Any] = {}
    if request is None:
        caller, asked = known_principal(checker_of(acl), identity), str(action)
        decision = project.run(acl, lambda calls: calls.check(caller, asked, obj, options=options), hooks=True)
    else:
        decision, about = _decide_request(project, acl, request, identity, body)

    if as_json:
        say_json({"allowed": decision.allowed, "stage": decision.stage, "explanation": decision.explain(), **about})
    else:
        for line in decision.explain().split("\n"):
            say(as_commands(line))
        if about.get("status") and acl.policy.mode == "report":
            say(f"The answer would be {about['status']}, but the policy is in report mode and lets it through.")
        elif about.get("status"):
            say(f"The answer would be {about['status']}.")
    return 0 if decision else FINDINGS


@click.command()
@click.argument("action")
@click.argument("obj", metavar="[OBJECT]", required=False)
@hook_options_option
@json_option
@with_project
def who(project: Project, action: str, obj: str | None, options: Options | None, as_json: bool) -> None:
    """List who is allowed an action on an object."""
    acl = project.acl()

    async def ask(calls: Calls) -> tuple[Who, dict[str, str], str]:
        catalog = Catalog(checker_of(acl), calls.runner)
        found = await calls.who(action, obj, options=options)
        try:
            await known(catalog, obj or SITE)
        except UnknownObjectError as error:
            return found, {}, as_commands(str(error))
        return found, await catalog.labels(found.users), ""

    found, labels, unknown = project.run(acl, ask, hooks=True)
    if as_json:
        answer = {"users": found.users, "others": found.others, "anonymous": found.anonymous}
        say_json(answer | {"groups": found.groups, "labels": labels, "unknown_object": bool(unknown)})
        return
    users = [f"{user}  ({labels[user]})" if user in labels else user for user in sorted(found.users, key=natural)]
    lines = [*users, *["(signed-in users whom the store does not know)"] * found.others]
    _say_list([*lines, *[ANONYMOUS] * found.anonymous], f"Nobody: {unknown}" if unknown else "Nobody.")
    if found.groups:  # beside the list, which scripts read as users
        note(f"Groups whose members are allowed: {', '.join(sorted(found.groups, key=natural))}")


@click.command()
@click.argument("user")
@click.argument("action")
@click.argument("controller")
@click.option("--limit", type=click.IntRange(min=0), metavar="N", help="List at most this many.")
@click.option("--after", metavar="OBJECT", help="Start after this one, for the next page.")
@_from_token
@hook_options_option
@json_option
@with_project
def objects(
    project: Project,
    user: str,
    action: str,
    controller: str,
    limit: int | None,
    after: str | None,
    groups: Sequence[str],
    roles: Sequence[str],
    options: Options | None,
    as_json: bool,
) -> None:
    """List the objects on which a user is allowed an action.

    USER is user:<id> or anonymous.
    """
    identity, acl = _identity(user, groups, roles), project.acl()
    caller = known_principal(checker_of(acl), identity)
    found = project.run(
        acl, lambda calls: calls.objects(caller, action, controller, limit, after, options=options), hooks=True
    )
    if as_json:
        say_json({"objects": found})
    else:
        _say_list(found, "No objects.")


def _identity(user: str, groups: Sequence[str], roles: Sequence[str]) -> str | Identity | None:
    if parse_party(user, ("user", ANONYMOUS), what="user") == ANONYMOUS:
        if groups or roles:
            raise click.UsageError("The anonymous visitor has no token, so --group and --role need a user.")
        return None
    return Identity(
        user.removeprefix("user:"),
        [group.removeprefix("group:") for group in groups],
        [role.removeprefix("role:") for role in roles],
    )


def _decide_request(
    project: Project, acl: ACL, request: str, identity: str | Identity | None, body: str | None
) -> tuple[Decision, dict[str, Any]]:
    kind = "application/json" if body and body.lstrip().startswith("{") else "application/x-www-form-urlencoded"
    content = (body or "").encode(errors="surrogateescape")
    if (database := checker_of(acl).store.database).is_async:
        # The request runs on an event loop of its own, and a connection cannot be closed once that has ended.
        event.listen(database.engine, "checkin", lambda connection, record: record.close())
    guard, unknown = project.guard or policy_guard(acl), dict.fromkeys(("status", "action", "object"))
    try:
        with redirect_stdout(sys.stderr):
            outcome = decide_request(guard, request, identity, body=content, content_type=kind if body else "")
    except AccessDenied as error:  # from a resolver or a hook
        return error.decision, unknown
    if outcome is None:
        return plain_decision(False, "route", _NO_HANDLER), unknown
    return outcome.decision, {"status": outcome.status, "action": outcome.action, "object": outcome.target}


def _say_list(lines: Sequence[str], if_empty: str) -> None:
    for line in lines:
        say(line)
    if not lines:
        note(if_empty)
