"""One decision, drawn step by step. The engine decides; this only picks out what the caller may see of it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from acl_middleware.admin.authority import managed_lineage
from acl_middleware.admin.pages import fixes
from acl_middleware.admin.request import AdminRequest, View, running_hooks
from acl_middleware.checks.checker import Asking
from acl_middleware.engine import rules
from acl_middleware.engine.decision import ByDeclaration, ByHook, ByRule, Decision, Verdict
from acl_middleware.engine.facts import Entry, Facts
from acl_middleware.errors import InvalidInputError, UnknownObjectError
from acl_middleware.http.inspection import rehearse_request
from acl_middleware.http.pipeline import Outcome
from acl_middleware.http.restrictions import Restrictions
from acl_middleware.names import ANONYMOUS, ROOT, SITE
from acl_middleware.policy.model import Action


class Requirement(NamedTuple):
    """One permission that the action requires."""

    permission: str
    outcome: str
    """granted, denied or missing."""
    entry: Entry | None
    """The one that decided, if the caller may see it."""


class Level(NamedTuple):
    """One object of the lineage."""

    name: str
    inherit: bool
    entries: list[tuple[Entry, bool]]
    """The user's entries here that bear on the action, each with whether it counts at the target."""


async def show(request: AdminRequest) -> View:
    values: dict[str, Any] = {"actions": sorted(request.policy.declared_under), "trace": None, "outcome": None}
    values["choices"] = await request.catalog.choices() if request.everywhere else []
    user = None if request.query.typed("user") == ANONYMOUS else request.query.party("user", "user") or None
    action, obj = request.query.typed("action"), request.query.typed("object")
    try:
        with running_hooks():
            if url := request.query.typed("url"):
                outcome = await _decide_request(request, url, user)
                values |= {"outcome": outcome, "explanation": outcome.decision.explain().split("\n")}
                # Any other refusal came before the two tiers.
                reached = outcome.decision.stage != "route" and outcome.decision.reason != "unknown"
                action, obj = (reached and outcome.action) or "", outcome.target or ""
            if action:
                values["trace"] = await _trace(request, user, action, obj)
    except (InvalidInputError, UnknownObjectError) as mistake:
        values |= {"problem": str(mistake), "outcome": None}
    values["unknown"] = await request.catalog.unknown([user]) if user and request.everywhere else []
    return View("why.html", values)


async def _decide_request(request: AdminRequest, url: str, user: str | None) -> Outcome:
    line = f"GET {url}" if url.startswith(("/", "http://", "https://")) else url
    outcome = await rehearse_request(request.guard, line, user)
    if not request.everywhere and not (outcome and outcome.target and (await request.scope.sees([outcome.target]))[0]):
        raise UnknownObjectError("That request is about no object that you manage.")
    if outcome is None:
        raise InvalidInputError("No handler would run: the application has no such route or method, or it redirects.")
    return outcome


async def _trace(request: AdminRequest, user: str | None, asked: str, obj: str) -> dict[str, Any]:
    visible = managed_lineage(await request.scope.managing(obj or SITE))
    principal = request.checker.principal(user)
    facts = await request.checker.facts(request.runner, principal, obj or SITE)
    action = request.checker.action_on(asked, facts.target, named=bool(obj))
    answered: dict[tuple[str, str], bool | None] = {}

    def decide(facts: Facts, action: Action, answers: rules.Answers) -> Decision:
        answered.update(answers)
        return rules.decide(facts, action, answers)

    asking = Asking(request.checker, request.runner, principal, None, {facts.target: obj or None})
    decision = await asking.decide(facts, action, decide)
    roles = rules.roles_held(facts)
    parties = rules.parties_with(facts, roles)
    try:
        verdict = rules.action_tier(facts, action, parties, answered, {})
    except rules.HookNeeded:  # the decision was made before this tier, and a check would not run the hook either
        verdict = None
    if decision.stage != "action" and not request.everywhere:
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
    levels = [
        Level(node.name, node.inherit or node.name == ROOT, [
            (entry, entry.denied or entry in grants)
            for entry in (
                *(each for each in deciding if each and each.carrier and each.object == node.name),
                *(each for party in sorted(parties & node.entries.keys()) for each in node.entries[party]),
            )
            if entry in deciding or (request.everywhere and entry.name in bearing[entry.denied])
        ])
        for node in reversed(facts.lineage)
        if node.name in visible
    ]  # fmt: skip
    offered = []
    if not decision and not facts.note:
        missing = [need.permission for need in needs if need.outcome == "missing"]
        blocking = [deny for deny in denies if deny.name in bearing[True] and deny.object in visible]
        offered = await fixes.for_permissions(request, facts, missing, blocking)
        offered += await fixes.for_action(request, facts, action, verdict) if verdict and request.everywhere else []
    restrictions = Restrictions(request.checker, 0).on_action(action)
    return {
        "fixes": offered,
        "expired": await fixes.expired(request, facts, action, parties, visible),
        "restrictions": restrictions,
        "note": facts.note if request.everywhere else "",
        "user": user or ANONYMOUS,
        "action": action,
        "target": facts.target,
        "allowed": decision.allowed,
        "stage": decision.stage,
        "root": root if root and root.object in visible else None,
        "needs": needs,
        "levels": levels,
        "deciding": deciding,
        "action_passes": verdict and verdict[0],
        # Memberships and rights to actions hold everywhere, so only a root role on ROOT sees them.
        "parties": [*facts.caller.parties, *roles] if request.everywhere else [],
        "answer": _answer(verdict) if request.everywhere and verdict else None,
        "explanation": decision.explain().split("\n") if request.everywhere else [],
    }


def _need(permission: str, entry: Entry | None, visible: Collection[str]) -> Requirement:
    outcome = "missing" if entry is None else "denied" if entry.denied else "granted"
    return Requirement(permission, outcome, entry if entry and entry.object in visible else None)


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
