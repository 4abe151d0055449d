"""Words for what `rules` found. Nothing here decides anything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from acl_middleware.engine.decision import ByDeclaration, ByHook, ByRule, Verdict
from acl_middleware.engine.facts import Assignment, Entry, Facts
from acl_middleware.names import ANONYMOUS, CROWDS, ROOT
from acl_middleware.policy.model import Action

Roles = Mapping[str, Assignment]


def unknown_object(facts: Facts, action: Action) -> list[str]:
    return [
        _headline(facts, action, allowed=False),
        f"Object tier: {facts.target} is an unknown object.",
        facts.note or adding(facts.target),
    ]


def adding(name: str) -> str:
    # For a row, `add_object` would put the object under SITE, away from the denies on the row's parent.
    return f"For a row of a bound model, run acl.sync(session). Otherwise add it: acl.add_object({name!r})"


def root_role(facts: Facts, action: Action, assignment: Assignment) -> list[str]:
    holder = _party(facts, {assignment.role: assignment}, assignment.role)
    return [_headline(facts, action, allowed=True), f"Root role: {holder} passes both tiers."]


def object_tier(facts: Facts, action: Action, roles: Roles, missing: Mapping[str, Entry | None]) -> list[str]:
    """`missing` has each permission that is not held, with the deny that takes it away."""
    lines = _opening(facts, action, allowed=False)
    for permission, deny in missing.items():
        if deny:
            lines += [f"Object tier: {_entry(facts, roles, permission, deny)}", _lifting(deny)]
        else:
            lines += _not_granted(facts, permission)
    return list(dict.fromkeys(lines))


def _lifting(deny: Entry) -> str:
    if (held := deny.carrier) is None:
        return f"To lift it: acl.revoke({deny.party!r}, {deny.name!r}, {deny.object!r})"
    if held.rule:
        return f"To lift it: change the row, so that {held.rule} no longer gives the role."
    if not held.object:
        return "To lift it: take the role out of the caller's token."
    return f"To lift it: acl.unassign({held.party!r}, {held.role!r}, {held.object!r})"


def _not_granted(facts: Facts, permission: str) -> list[str]:
    names = [node.name for node in facts.lineage]
    cut = next((i for i, node in enumerate(facts.lineage[:-2]) if not node.inherit), None)
    reach = names if cut is None else [*names[: cut + 1], ROOT]
    if len(reach) > 8:
        reach = [*reach[:4], f"{len(reach) - 6} more", *reach[-2:]]
    lines = [f"Object tier: {permission} is missing; none of the caller's parties has it on {', '.join(reach)}."]
    givers = facts.permissions.given_by[permission]
    if carrying := [name for name, role in facts.policy.carrying_roles.items() if givers.intersection(role.grants)]:
        lines.append(f"The caller holds none of the roles that carry it there: {', '.join(carrying)}.")
    if cut is not None:
        lines.append(f"{names[cut]} does not inherit, so grants on {names[cut + 1]} do not reach it.")
    if facts.note:  # a grant to the user would not count, and one to every visitor is not what is wanted
        return lines
    return [*lines, f"To give it: acl.grant({_who(facts)!r}, {permission!r}, {facts.target!r})"]


def both_tiers(facts: Facts, action: Action, roles: Roles, grants: Sequence[Entry], verdict: Verdict) -> list[str]:
    required = zip(action.required_on(facts.target), grants, strict=True)
    found = [f"Object tier: {_entry(facts, roles, permission, grant)}" for permission, grant in required]
    return [
        *_opening(facts, action, allowed=verdict[0]),
        *(found or ["Object tier: no permission is required."]),
        *action_tier(facts, action, roles, verdict),
    ]


def action_tier(facts: Facts, action: Action, roles: Roles, verdict: Verdict) -> list[str]:
    lines: list[str] = []
    waiting, told = [(action, verdict)], {action}
    for current, (allowed, source) in waiting:
        lines.append(f"Action tier: {_answer(facts, current, roles, (allowed, source))}")
        if isinstance(source, ByRule):
            waiting += [(listed, answer) for listed, answer in source.consulted if answer[0] and listed not in told]
            told.update(listed for listed, _ in waiting)
    source = verdict[1]
    if source is None and not facts.note:
        lines.append(f"To give it: acl.grant_action({_who(facts)!r}, {action.qualified!r})")
    elif isinstance(source, Entry) and source.denied:
        lines.append(f"To lift it: acl.revoke_action({source.party!r}, {source.name!r})")
    return lines


def _answer(facts: Facts, action: Action, roles: Roles, verdict: Verdict) -> str:
    allowed, source = verdict
    match source:
        case Entry(party=party, name=name):
            return f"{name} is {'granted' if allowed else 'denied'} to {_party(facts, roles, party)}."
        case ByDeclaration(declaration, party):
            return f"the policy allows {declaration.qualified} to {_party(facts, roles, party)}."
        case ByHook(declaration):
            return f"the hook of {declaration.qualified} answered {allowed}."
        case ByRule(declaration, rule):
            return f"the before rule {rule.kind} = {list(rule.actions)} of {declaration.qualified} holds."
    return f"{action.qualified} is not granted to any of the caller's parties."


def _entry(facts: Facts, roles: Roles, permission: str, entry: Entry) -> str:
    party = _party(facts, {**roles, entry.party: entry.carrier} if entry.carrier else roles, entry.party)
    where = "by the policy" if entry.carrier else f"on {entry.object}"
    text = f"{'denied' if entry.denied else 'granted'} to {party} {where}"
    if entry.name == permission:
        return f"{permission} is {text}."
    if entry.name in facts.permissions.given_by[permission]:
        return f"{entry.name}, which includes {permission}, is {text}."
    return f"{entry.name}, which is part of {permission}, is {text}."


def _party(facts: Facts, roles: Roles, party: str) -> str:
    """A party, with the path by which the caller is part of it."""
    if assignment := roles.get(party):
        if assignment.rule:
            row = assignment.party if assignment.object == ROOT else assignment.object
            return f"{party} (from {assignment.rule} in the row of {row})"
        if not assignment.object:
            return f"{party} (from the caller's token)"
        return f"{party} (assigned to {_party(facts, roles, assignment.party)} on {assignment.object})"
    path = [party]
    while member := facts.caller.parties[path[0]]:
        path.insert(0, member)
    if path[0] != facts.caller.user and path[0] not in CROWDS:
        path.insert(0, f"{facts.caller.user}, by the token,")
    return party if len(path) == 1 else f"{party} ({' in '.join(path)})"


def _who(facts: Facts) -> str:
    return facts.caller.user or ANONYMOUS


def _opening(facts: Facts, action: Action, *, allowed: bool) -> list[str]:
    return [_headline(facts, action, allowed=allowed), *([facts.note] if facts.note else [])]


def _headline(facts: Facts, action: Action, *, allowed: bool) -> str:
    if allowed:
        return f"Allowed: {_who(facts)} may {action.qualified} on {facts.target}."
    return f"Refused: {_who(facts)} may not {action.qualified} on {facts.target}."
