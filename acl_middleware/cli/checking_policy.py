"""Commands for CI: is the policy sound, and does it fit the application?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import click

from acl_middleware.acl import ACL, checker_of
from acl_middleware.cli.applications import routes_of, views_of
from acl_middleware.cli.failures import FINDINGS, Failure, without_passwords
from acl_middleware.cli.options import json_option, with_project
from acl_middleware.cli.output import counted, note, say, say_json, say_table
from acl_middleware.cli.project import Project, is_missing_file
from acl_middleware.cli.rule_warnings import without_used_actions, wrong_keys
from acl_middleware.cli.starter.models import find_models
from acl_middleware.errors import PolicyError, StoreError
from acl_middleware.http.by_columns import unfit_columns
from acl_middleware.http.guards import Audit, audit_of
from acl_middleware.http.inspection import list_routes
from acl_middleware.http.routing.pairing import Coverage, Pairing
from acl_middleware.names import quoted
from acl_middleware.policy import Policy, load_policy
from acl_middleware.policy.requests import Pattern, Rule
from acl_middleware.store.undeclared import read_undeclared


@click.command()
@json_option
@with_project
def routes(project: Project, as_json: bool) -> int:
    """List each route with its rule, and find what is not mapped.

    Exits with 1 if a route has no rule, or a route rule fits no route. To try a policy on an application
    that does not use it yet, give both --app and --policy.
    """
    served = routes_of(project.app)
    policy = project.policy_from_files if project.policy_flag else project.policy
    if served is not None:
        pairing = Pairing(policy, served)
        lines, audit, errors = list(pairing.coverage()), audit_of(pairing), pairing.problems
    elif project.guard:
        lines, audit, errors = list_routes(project.guard), Audit([], []), []
    else:
        raise Failure(f"The routes of {quoted(project.app_name)} cannot be seen. Name a Flask or Starlette app.")

    if as_json:
        findings = {"unmapped": audit.unmapped, "unused": audit.unused, "errors": errors}
        say_json({"routes": list(map(_described, lines)), "compared": served is not None, **findings})
    else:
        say_table(["METHOD", "PATH", "RULE"], [[line.method, _address(line), _in_words(line)] for line in lines])
        if served is None:
            note(
                "These are the policy's route rules, compared with nothing: a generic middleware cannot see the routes."
            )
        else:
            say("")
            for line in [*errors, *str(audit).split("\n")]:
                say(line)
    return FINDINGS if audit.unmapped or audit.unused or errors else 0


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1)
@click.option("--strict", is_flag=True, help="Exit with 1 for warnings too.")
@json_option
@with_project
def lint(project: Project, files: Sequence[str], strict: bool, as_json: bool) -> int:
    """Print the policy's errors and warnings.

    The policy is the FILEs together, or that of --policy or --app. With --app, hooks, resolvers, @guard and the
    keys of bound models are checked too, and with a store, the names in it. Exits with 1 if there is an error.
    """
    warnings: list[str] = []
    try:
        policy = load_policy(list(files)) if files else project.policy
        warnings = [*([] if files else _undeclared(project)), *policy.warnings]
        errors = []
        if not files and (acl := project.app_acl):
            served = routes_of(project.app) or ()
            pairing = Pairing(policy, served)
            errors = _mistakes_in_code(pairing, acl)
            warnings = without_used_actions(warnings, policy, pairing.coverage())
            if served:
                warnings += wrong_keys(pairing, views_of(project.app), find_models(served, checker_of(acl).bindings))
    except PolicyError as error:
        errors = list(map(without_passwords, error.problems))
    if as_json:
        say_json({"errors": errors, "warnings": warnings})
    else:
        for kind, findings in (("error", errors), ("warning", warnings)):
            for finding in findings:
                say(f"{kind}: {finding}")
        say(f"{counted(len(errors), 'error')}, {counted(len(warnings), 'warning')}.")
    return FINDINGS if errors or (strict and warnings) else 0


def _undeclared(project: Project) -> list[str]:
    """CI often lints where there is no database, so one that cannot be read is no finding."""
    if not project.has_store:
        return []
    try:
        acl = project.acl()
        database = checker_of(acl).store.database
        if not is_missing_file(database.engine.url):
            return list(
                map(str, project.run(acl, lambda calls: calls.runner.io(read_undeclared, database, acl.policy)))
            )
    except (Failure, StoreError) as error:
        note(f"The stored names were not compared with the policy. {without_passwords(str(error))}")
    return []


def _mistakes_in_code(pairing: Pairing, acl: ACL) -> list[str]:
    """What the application would otherwise find out only when a request needs it."""
    mistakes = list(pairing.problems)
    for name in _hooked(acl.policy):
        try:
            checker_of(acl).hooks.get(name)
        except PolicyError as error:
            mistakes += error.problems
    rules = [*(each.rule for each in acl.policy.routes), *(line.rule for line in pairing.coverage() if line.rule)]
    mistakes += unfit_columns(rules, checker_of(acl).bindings, all_bound=True)
    missing = {rule.resolver for rule in rules if rule.resolver} - checker_of(acl).resolvers.keys()
    return mistakes + [f"No resolver is named {name!r}. Add one: @acl.resolver({name!r})." for name in sorted(missing)]


def _hooked(policy: Policy) -> list[str]:
    return [
        d.qualified for controller in policy.controllers.values() for d in controller.declarations.values() if d.hook
    ]


def _described(line: Coverage) -> dict[str, Any]:
    return {
        "method": line.method,
        "path": line.path,
        "host": (line.route and line.route.host) or None,
        "view": line.route and line.route.name,
        "rule": line.rule and _as_written(line.rule),
    }


def _as_written(rule: Rule) -> str | dict[str, str]:
    if rule.access != "checked":
        return rule.access
    keys = ("action", "object", "by", "resolver", "within", "restriction")
    return {key: _spelled(value) for key in keys if (value := getattr(rule, key))}


def _spelled(value: str | Pattern) -> str:
    return "".join(
        piece if isinstance(piece, str) else f"{{{'' if piece.source == 'path' else f'{piece.source}.'}{piece.name}}}"
        for piece in value
    )


def _address(line: Coverage) -> str:
    return f"{line.path} on {line.route.host}" if line.route and line.route.host else line.path


def _in_words(line: Coverage) -> str:
    if line.rule is None:
        return "NOT MAPPED"
    rule = _as_written(line.rule)
    if not isinstance(rule, str):
        leads = {"action": "", "object": "on "}
        rule = " ".join(f"{leads.get(key, f'{key} ')}{value}" for key, value in rule.items())
    return f"{rule} (@guard)" if line.origin.startswith("@guard") else rule
