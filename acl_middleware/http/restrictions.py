"""Restrictions: the gate after both tiers. Every rule that applies must pass."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Final

from acl_middleware.checks.checker import Checker
from acl_middleware.checks.principal import Principal
from acl_middleware.database.runners import Runner
from acl_middleware.engine.decision import Decision, lines_of
from acl_middleware.engine.facts import Facts
from acl_middleware.http.request.incoming import Unreadable
from acl_middleware.http.request.parameters import Parameters
from acl_middleware.names import ANONYMOUS, ANY_CONTROLLER, quoted
from acl_middleware.policy.model import Action
from acl_middleware.policy.requests import Condition, Pattern, Placeholder, Restriction

Segments = tuple[str, ...]

_INT: Final = re.compile(r"-?[0-9]{1,200}")
_FLOAT: Final = re.compile(r"-?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


def restriction_path(pattern: Pattern, parameters: Parameters) -> Segments:
    for piece in pattern[:-1]:
        # A slash would push the segments after it out from under their rules.
        one_segment = isinstance(piece, Placeholder) and not parameters.spans_segments(piece)
        if one_segment and "/" in parameters.fill((piece,)):
            raise Unreadable("A parameter that stands for one segment of a path cannot contain a slash.")
    segments = tuple(parameters.fill(pattern).removeprefix("/").split("/"))
    if any(part in ("", ".", "..") or part != part.strip() or not part.isprintable() for part in segments):
        raise Unreadable("The path has a segment that is empty, '.' or '..', or has stray spaces or control codes.")
    return segments


class Restrictions:
    def __init__(self, checker: Checker, max_body: int) -> None:
        self._checker = checker
        self._policy = policy = checker.policy
        self._max_body = max_body
        rules = policy.restrictions if policy.enforce_restrictions else ()
        self.exist = bool(rules)
        self._by_path: dict[Segments, list[Restriction]] = defaultdict(list)
        for rule in rules:
            for path in rule.spellings:
                self._by_path[path].append(rule)
        self._depth = max(map(len, self._by_path), default=0)
        self._known_types = {name.casefold() for name in (*policy.controllers, *(r.type for r in rules if r.type))}
        self._known_types.discard(ANY_CONTROLLER)
        self._by_action: dict[Action, Sequence[Restriction]] = {}

    def on_paths(self, paths: Iterable[Segments]) -> Sequence[Restriction]:
        """The rules on every prefix of the paths, shortest first."""
        folded = (tuple(map(str.casefold, path[: self._depth])) for path in paths)
        prefixes = dict.fromkeys(path[: end + 1] for path in folded for end in range(len(path)))
        return [rule for prefix in sorted(prefixes, key=len) for rule in self._by_path.get(prefix, ())]

    def on_action(self, action: Action) -> Sequence[Restriction]:
        """The rules on `module/controller/action`, for every controller on the chain."""
        if action not in self._by_action:
            controllers = self._policy.controllers
            own = controllers[action.controller]
            self._by_action[action] = self.on_paths(
                tuple(filter(None, f"{module or ''}/{link}/{action.name}".split("/")))
                for link in own.chain
                for module in (own.module, controllers[link].module)
            )
        return self._by_action[action]

    async def check(
        self,
        runner: Runner,
        principal: Principal,
        parameters: Parameters,
        facts: Facts,
        controller: str,
        rules: Sequence[Restriction],
        path: Segments,
    ) -> Decision | None:
        """Refuse at the first rule that fails. None if no rule applies."""
        passed = []
        for rule in rules:
            applies = partial(self._applies, runner, rule, parameters, facts.target)
            # We cannot know whether the handler reads the pairs, so the rule applies if it would with or without.
            if not (await applies({}) or ((pairs := _pairs(rule, path)) and await applies(pairs))):
                continue
            needs_all, refusals = rule.operator == "AND", []
            passes = needs_all
            for name in rule.actions:
                decision = await self._checker.check_listed(runner, principal, facts, name, controller)
                if not decision:
                    refusals.append(decision)
                if decision.allowed != needs_all:
                    passes = decision.allowed
                    break
            if not passes:
                return Decision(False, "restriction", partial(_explain_failure, facts, rule, refusals), facts)
            passed.append(rule)
        return Decision(True, "restriction", partial(_explain_success, facts, passed), facts) if passed else None

    async def _applies(
        self, runner: Runner, rule: Restriction, parameters: Parameters, target: str, pairs: Mapping[str, str]
    ) -> bool:
        async def tested(name: str, source: str | None) -> str:
            return pairs.get(name) or await parameters.tested(name, source, runner, self._max_body)

        for condition in rule.conditions:
            if not _holds(condition, await tested(condition.parameter, condition.source)):
                return False
        if rule.type is None:
            return True
        wanted, controller = rule.type.casefold(), self._policy.controller_of(target)
        if any(link.casefold() == wanted for link in self._policy.controllers[controller].chain):
            return True
        given = (await tested("type", None)).strip().casefold()
        return given == wanted or (controller == ANY_CONTROLLER and given not in self._known_types)


def _pairs(rule: Restriction, path: Segments) -> dict[str, str]:
    """The parameters that end a URL of CollectiveAccess, as in `…/Edit/object_id/5`. Of repeats, the last counts."""
    rest = path[len(rule.segments) :] if rule.from_conf else ()
    rest = rest[len(rest) % 2 :]
    return dict(zip(rest[::2], rest[1::2], strict=True))


def _holds(condition: Condition, text: str) -> bool:
    value: str | int | float = text
    if condition.type == "int":
        if text and not _INT.fullmatch(text):
            raise Unreadable.parameter(condition.parameter, "must be a whole number")
        value = int(text or 0)
    elif condition.type == "float":
        if text and not (_FLOAT.fullmatch(text) and math.isfinite(float(text))):
            raise Unreadable.parameter(condition.parameter, "must be a number")
        value = float(text or 0)
    return (value == condition.value) != condition.negated


def _named(rule: Restriction) -> str:
    return f"the rule {quoted(rule.name)} on {quoted(rule.path)}"


def _explain_failure(facts: Facts, rule: Restriction, refusals: Sequence[Decision]) -> list[str]:
    return [
        f"Refused: {facts.caller.user or ANONYMOUS} does not pass {_named(rule)}.",
        f"Restriction: it needs {'all' if rule.operator == 'AND' else 'one'} of {list(rule.actions)}.",
        *(line for refusal in refusals for line in lines_of(refusal)),
    ]


def _explain_success(facts: Facts, rules: Sequence[Restriction]) -> list[str]:
    return [
        f"Allowed: {facts.caller.user or ANONYMOUS} passes every restriction that applies.",
        *(f"Restriction: {_named(rule)} passes." for rule in rules),
    ]
