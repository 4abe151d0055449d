"""The two questions of a review: what a user can do, and who can reach an object. The library's own calls answer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import cast

from acl_middleware.checks import lists
from acl_middleware.checks.who import allowed_parties
from acl_middleware.engine import rules
from acl_middleware.engine.decision import facts_of
from acl_middleware.engine.facts import Assignment, Entry, Facts
from acl_middleware.management.catalog import Catalog
from acl_middleware.management.ordering import following
from acl_middleware.management.wording import Wording
from acl_middleware.names import ANONYMOUS, ANY_CONTROLLER, ROOT
from acl_middleware.policy.model import Action, Policy

_ELSEWHERE = "an object that you do not manage"


@dataclass
class Access:
    """What one party may do on one object."""

    party: str
    object: str
    actions: list[Action]
    facts: Facts

    def reasons(self, wording: Wording, visible: Collection[str] | None = None) -> list[str]:
        """Where the permissions come from. With `visible`, no other object is named, and no membership."""
        facts, roles = self.facts, rules.roles_held(self.facts)

        def holder(party: str, held: Assignment | None) -> str:
            if visible is not None and not (held and held.rule and held.object in visible):
                return wording.name(party)
            if held:
                how = f"from {held.rule}" if held.rule else f"assigned to {holder(held.party, None)}"
                return (
                    f"{party} ({how}{'' if held.rule and held.object == ROOT else f' on {wording.name(held.object)}'})"
                )
            path = [party]
            while (member := facts.caller.parties.get(path[-1])) and member != facts.caller.user:
                path.append(member)
            return wording.name(party) + (f" (through {', '.join(path[:0:-1])})" if path[1:] else "")

        if root := rules.root_role(facts, roles):
            seen = visible is None or root.object in visible
            return [f"Root role: {holder(root.role, root)}." if seen else f"A root role on {_ELSEWHERE}."]
        grants, denies = rules.entries_held(facts, rules.parties_with(facts, roles))
        given: dict[Entry | None, list[str]] = defaultdict(list)
        for permission in dict.fromkeys(name for action in self.actions for name in action.required_on(self.object)):
            entry = rules.deciding_entry(facts, permission, grants, denies)
            given[entry if entry and (visible is None or entry.object in visible) else None].append(permission)
        lines = []
        for entry, permissions in given.items():
            if entry is None:
                source = f"granted on {_ELSEWHERE}"
            else:
                whole = "" if permissions == [entry.name] else f"{entry.name} is "
                to = holder(entry.party, entry.carrier or roles.get(entry.party))
                source = (
                    f"{whole}carried by {to}"
                    if entry.carrier
                    else f"{whole}granted to {to} on {wording.name(entry.object)}"
                )
            lines.append(f"{', '.join(permissions)}: {source}.")
        return lines or ["No permission is needed."]


def actions_of(policy: Policy, controller: str, only: str = "") -> list[Action]:
    return [policy.action(name, controller) for name in sorted(policy.action_names(controller)) if only in ("", name)]


class UserReview:
    def __init__(self, catalog: Catalog, user: str | None, controller: str = "", action: str = "") -> None:
        self._policy, self._checker, self._runner = catalog.policy, catalog.checker, catalog.runner
        self._user = user
        self._action = action
        self._controllers = [controller] if controller else sorted(catalog.policy.controllers.keys() - {ANY_CONTROLLER})

    async def without_object(self) -> list[Action]:
        declarations = (each for c in self._policy.controllers.values() for each in c.declarations.values())
        asked = [action for each in declarations if not (action := self._policy.action(each.qualified)).requires]
        return [a for a in asked if await self._checker.check(self._runner, self._user, a.qualified, None, None)]

    async def candidates(self) -> set[str]:
        """Every object on which some action is allowed."""
        principal = self._checker.principal(self._user)
        found: set[str] = set()
        for controller in self._controllers:
            base = self._policy.controllers[controller].chain[1]  # whose list has this controller's objects too
            covered = self._policy.action_names(base) if base in self._controllers else set()
            for action in actions_of(self._policy, controller, self._action):
                if action.name not in covered:
                    question = principal, action.name, controller, None, None, None
                    found.update(await lists.objects(self._checker, self._runner, *question))
        return found

    async def on(self, names: Sequence[str]) -> list[Access]:
        """In order, leaving out the objects on which nothing is allowed."""
        by_controller = defaultdict(list)
        for name in names:
            by_controller[name.partition(":")[0] if ":" in name else ANY_CONTROLLER].append(name)
        found: dict[str, Access] = {}
        for controller in by_controller.keys() & self._controllers:
            targets = by_controller[controller]
            for action in actions_of(self._policy, controller, self._action):
                decisions = await self._checker.check_many(self._runner, self._user, action.name, targets, None)
                for name, decision in zip(targets, decisions, strict=True):
                    if decision:
                        facts = cast("Facts", facts_of(decision))
                        found.setdefault(name, Access(self._user or ANONYMOUS, name, [], facts)).actions.append(action)
        return [found[name] for name in names if name in found]


class ObjectReview:
    def __init__(self, catalog: Catalog, name: str, action: str = "") -> None:
        self._checker, self._runner = catalog.checker, catalog.runner
        self._name = name
        self._actions = actions_of(catalog.policy, catalog.policy.controller_of(name), action)

    async def parties(
        self, after: str = "", limit: int | None = None, test: Callable[[Access], bool] = lambda access: True
    ) -> list[Access]:
        """Visitors, signed-in strangers, groups and users, in that order."""
        found: dict[str, Access] = {}
        for action in self._actions:
            allowed = await allowed_parties(self._checker, self._runner, action.name, self._name, None)
            for party, decision in allowed.items():
                facts = cast("Facts", facts_of(decision))
                found.setdefault(party, Access(party, self._name, [], facts)).actions.append(action)
        return list(islice(filter(test, map(found.__getitem__, following(found, after))), limit))
