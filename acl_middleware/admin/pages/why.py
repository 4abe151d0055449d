"""One decision, drawn step by step. The engine decides; this only picks out what the caller may see of it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from acl_middleware.admin.authority import managed_lineage
from acl_middleware.admin.visit import View, Visit
from acl_middleware.checks.checker import Asking
from acl_middleware.engine import rules
from acl_middleware.engine.decision import ByDeclaration, ByHook, ByRule, Decision, Verdict
from acl_middleware.engine.facts import Entry, Facts
from acl_middleware.errors import InvalidInputError, StoreError, UnknownObjectError
from acl_middleware.http.pipeline import logger
from acl_middleware.names import ANONYMOUS, ROOT, SITE
from acl_middleware.policy.model import Action


class Need(NamedTuple):
    """One permission that the action requires."""

    permission: str
    outcome: str
    """granted, denied or missing."""
    entry: Entry | None
    """The one that decided, if the caller may see it."""


class Rung(NamedTuple):
    """One object of the lineage."""

    name: str
    inherit: bool
    entries: list[tuple[Entry, bool]]
    """The user's entries here that bear on the action, each with whether it counts at the target."""


async def show(visit: Visit) -> View:
    controllers = visit.policy.controllers.values()
    values: dict[str, Any] = {"actions": sorted({name for c in controllers for name in c.declarations}), "trace": None}
    if visit.query.typed("action"):
        try:
            values["trace"] = await _trace(visit)
        except (InvalidInputError, UnknownObjectError) as mistake:
            values["problem"] = str(mistake)
    return View("why.html", values)


async def _trace(visit: Visit) -> dict[str, Any]:
    obj = visit.query.typed("object")
    visible = managed_lineage(await visit.managing(obj or SITE))
    user = None if visit.query.typed("user") == ANONYMOUS else visit.query.party("user", "user") or None
    principal = visit.checker.principal(user)
    facts = await visit.checker.facts(visit.runner, principal, obj or SITE)
    action = visit.checker.action_on(visit.query.typed("action"), facts.target, named=bool(obj))
    answered: dict[tuple[str, str], bool | None] = {}

    def decide(facts: Facts, action: Action, answers: rules.Answers) -> Decision:
        answered.update(answers)
        return rules.decide(facts, action, answers)

    try:
        asking = Asking(visit.checker, visit.runner, principal, None, {facts.target: obj or None})
        decision = await asking.decide(facts, action, decide)
    except StoreError:
        raise
    except Exception:
        # A hook may rely on a request or on options, and its error may name anything.
        logger.exception("A hook failed while the admin pages explained %s.", action.qualified)
        raise InvalidInputError("A hook of this action failed, so there is no answer. The log has the cause.") from None

    roles = rules.roles_held(facts)
    parties = rules.parties_with(facts, roles)
    try:
        verdict = rules.action_tier(facts, action, parties, answered, {})
    except rules.HookNeeded:  # the decision was made before this tier, and a check would not run the hook either
        verdict = None
    if decision.stage != "action" and not visit.everywhere:
        verdict = None
    root = rules.root_role(facts, roles)
    grants, denies = rules.entries_held(facts, parties)
    needs = [
        _need(p, rules.deciding_entry(facts, p, grants, denies), visible) for p in action.required_on(facts.target)
    ]
    deciding = {need.entry for need in needs}
    required = action.required_on(facts.target)
    bearing = {
        denied: {name for permission in required for name in related[permission]}
        for denied, related in ((False, facts.permissions.given_by), (True, facts.permissions.blocked_by))
    }
    rungs = [
        Rung(node.name, node.inherit or node.name == ROOT, [
            (entry, entry.denied or entry in grants)
            for party in sorted(parties & node.entries.keys())
            for entry in node.entries[party]
            if entry in deciding or (visit.everywhere and entry.name in bearing[entry.denied])
        ])
        for node in reversed(facts.lineage)
        if node.name in visible
    ]  # fmt: skip
    return {
        "user": user or ANONYMOUS,
        "action": action,
        "target": facts.target,
        "allowed": decision.allowed,
        "stage": decision.stage,
        "root": root if root and root.object in visible else None,
        "needs": needs,
        "rungs": rungs,
        "deciding": deciding,
        "action_passes": verdict and verdict[0],
        # Memberships and rights to actions hold everywhere, so only a root role on ROOT sees them.
        "parties": [*facts.caller.parties, *roles] if visit.everywhere else [],
        "answer": _answer(verdict) if visit.everywhere and verdict else None,
        "explanation": decision.explain().split("\n") if visit.everywhere else [],
    }


def _need(permission: str, entry: Entry | None, visible: Collection[str]) -> Need:
    outcome = "missing" if entry is None else "denied" if entry.denied else "granted"
    return Need(permission, outcome, entry if entry and entry.object in visible else None)


def _answer(verdict: Verdict) -> tuple[int, str, str | None]:
    """The step of the action tier that answered, what it said, and of which party."""
    match verdict[1]:
        case Entry(party=party, name=name, denied=denied):
            return (0, f"{name} is denied to", party) if denied else (2, f"{name} is granted to", party)
        case ByRule(declaration, rule):
            return 1, f"{declaration.qualified}: {rule.kind} {', '.join(rule.actions)}", None
        case ByHook(declaration):
            return 1, f"The hook of {declaration.qualified} answered {verdict[0]}", None
        case ByDeclaration(declaration, party):
            return 2, f"The policy allows {declaration.qualified} to", party
    return 3, "Nobody answered, so the action is refused", None
