"""The decision, step for step as docs/model.md gives it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from functools import partial

from acl_middleware.engine import explain
from acl_middleware.engine.decision import ByDeclaration, ByHook, ByRule, Decision, Verdict
from acl_middleware.engine.facts import Assignment, Entry, Facts
from acl_middleware.names import ROOT
from acl_middleware.policy.model import Action, Declaration

Answers = Mapping[tuple[str, str], bool | None]
"""What hooks have answered so far, by the hook's name and the action it was asked about."""


class HookNeeded(Exception):
    """The engine does no I/O, so its caller runs the hook and asks again with the answer."""

    def __init__(self, declaration: Declaration, action: Action) -> None:
        self.hook = declaration.qualified
        self.action = action


def decide(facts: Facts, action: Action, answers: Answers) -> Decision:
    # 1. An unknown object is refused, whoever asks.
    if not facts.lineage:
        return Decision(False, "object", partial(explain.unknown_object, facts, action), facts, "unknown")

    # 2. A root role is allowed.
    roles = roles_held(facts)
    if roles and (root := root_role(facts, roles)):
        return Decision(True, "root", partial(explain.root_role, facts, action, root), facts)

    # 3. The object tier.
    parties = parties_with(facts, roles)
    grants, denies = entries_held(facts, parties)
    deciding = []
    for permission in action.required_on(facts.target):
        entry = deciding_entry(facts, permission, grants, denies)
        if entry is None or entry.denied:
            return Decision(False, "object", partial(_all_that_is_missing, facts, action), facts)
        deciding.append(entry)

    # 4. The action tier.
    verdict = action_tier(facts, action, parties, answers, {})
    return Decision(verdict[0], "action", partial(explain.both_tiers, facts, action, roles, deciding, verdict), facts)


def decide_listed(facts: Facts, action: Action, answers: Answers) -> Decision:
    """Decide an action that a restriction lists: by the action tier alone."""
    roles = roles_held(facts)
    verdict = action_tier(facts, action, parties_with(facts, roles), answers, {})
    return Decision(verdict[0], "action", partial(explain.action_tier, facts, action, roles, verdict), facts)


def permissions_held(facts: Facts) -> set[str]:
    """Every permission for which the object tier would pass."""
    if not facts.lineage:
        return set()
    roles = roles_held(facts)
    if root_role(facts, roles):
        return set(facts.permissions.includes)
    grants, denies = entries_held(facts, parties_with(facts, roles))
    deciding = {name: deciding_entry(facts, name, grants, denies) for name in facts.permissions.includes}
    return {name for name, entry in deciding.items() if entry and not entry.denied}


def roles_held(facts: Facts) -> dict[str, Assignment]:
    """The roles that are both assigned to the caller and defined on the lineage."""
    if not (assigned := assignments_held(facts)):
        return {}
    declared = facts.policy.roles
    defined = {role for node in facts.lineage for role in node.defined_roles}
    return {a.role: a for a in reversed(assigned) if a.role in declared or a.role in defined}


def assignments_held(facts: Facts) -> list[Assignment]:
    """Nearest first."""
    caller, declared = facts.caller, facts.policy.roles
    assigned: list[Assignment] = []
    for node in facts.lineage:
        if node.from_rows:
            assigned += node.from_rows
        if node.assignments:
            for party in sorted(node.assignments.keys() & caller.parties.keys()):
                assigned += node.assignments[party]
    for role in caller.token_roles:
        if role not in declared or not declared[role].root:
            assigned.append(Assignment(caller.user or "", role, ""))
    return assigned


def carried_entries(facts: Facts) -> dict[str, list[Entry]]:
    """The grants and denies that the caller's roles carry, by the object where each role is held."""
    found: dict[str, list[Entry]] = {}
    for held in assignments_held(facts):
        if role := facts.policy.carrying_roles.get(held.role):
            on = held.object or ROOT
            found.setdefault(on, []).extend(Entry(role.name, name, False, on, held) for name in role.grants)
            found[on].extend(Entry(role.name, name, True, on, held) for name in role.denies)
    return found


def root_role(facts: Facts, roles: Mapping[str, Assignment]) -> Assignment | None:
    declared = facts.policy.roles
    return next((a for role, a in roles.items() if role in declared and declared[role].root), None)


def parties_with(facts: Facts, roles: Mapping[str, Assignment]) -> Set[str]:
    return facts.caller.parties.keys() | roles.keys() if roles else facts.caller.parties.keys()


def entries_held(facts: Facts, parties: Set[str]) -> tuple[list[Entry], list[Entry]]:
    """The parties' grants in the reach, and their denies on the whole lineage, nearest first."""
    grants, denies = [], []
    in_reach = True
    carried = carried_entries(facts) if facts.policy.carrying_roles else {}
    for node in facts.lineage:
        entries: Sequence[Entry] = carried.get(node.name, ()) if carried else ()
        if node.entries and not node.entries.keys().isdisjoint(parties):
            for party in sorted(node.entries.keys() & parties):
                entries = (*entries, *node.entries[party])
        if entries:
            for entry in entries:
                if entry.denied:
                    denies.append(entry)
                elif in_reach or node.name == ROOT:
                    grants.append(entry)
        if not node.inherit:
            in_reach = False
    return grants, denies


def deciding_entry(facts: Facts, permission: str, grants: Sequence[Entry], denies: Sequence[Entry]) -> Entry | None:
    """The deny that takes a permission away or, failing that, the grant that gives it."""
    for entry in denies:
        if entry.name in facts.permissions.blocked_by[permission]:
            return entry
    for entry in grants:
        if entry.name in facts.permissions.given_by[permission]:
            return entry
    return None


def action_tier(
    facts: Facts, action: Action, parties: Set[str], answers: Answers, seen: dict[Action, Verdict]
) -> Verdict:
    """The first answer wins. `seen` keeps rules that list the same actions from costing exponential time."""
    # 4.1 A deny.
    granted = None
    if stored := facts.caller.actions:
        for spelling in action.spellings:
            for entry in stored.get(spelling, ()):
                if entry.party in parties:
                    if entry.denied:
                        return False, entry
                    granted = granted or entry

    # 4.2 Up the chain: each declaration's `before` rules, then its hook.
    for declaration in action.declarations:
        for rule in declaration.before:
            consulted = []
            for name in rule.actions:
                listed = facts.policy.listed_action(name, action.controller)
                if listed not in seen:
                    seen[listed] = action_tier(facts, listed, parties, answers, seen)
                consulted.append((listed, seen[listed]))
                if seen[listed][0] != rule.needs_all:
                    break
            if consulted[-1][1][0]:
                return rule.allows, ByRule(declaration, rule, consulted)
        if declaration.hook:
            if (declaration.qualified, action.qualified) not in answers:
                raise HookNeeded(declaration, action)
            if (answer := answers[declaration.qualified, action.qualified]) is not None:
                return answer, ByHook(declaration)

    # 4.3 A grant, stored or declared.
    if granted:
        return True, granted
    for declaration in action.declarations:
        for party in declaration.allow:
            if party in parties:
                return True, ByDeclaration(declaration, party)

    # 4.4 Nobody answered.
    return False, None


def _all_that_is_missing(facts: Facts, action: Action) -> list[str]:
    """The decision stops at the first missing permission. Its explanation goes on, as far as it can without a hook."""
    roles = roles_held(facts)
    parties = parties_with(facts, roles)
    grants, denies = entries_held(facts, parties)
    deciding = {name: deciding_entry(facts, name, grants, denies) for name in action.required_on(facts.target)}
    missing = {name: entry for name, entry in deciding.items() if entry is None or entry.denied}
    lines = explain.object_tier(facts, action, roles, missing)
    with suppress(HookNeeded):
        if not (verdict := action_tier(facts, action, parties, {}, {}))[0]:
            lines += explain.action_tier(facts, action, roles, verdict)
    return lines
