"""Deciding a request: its target, both tiers, `within`, then the restrictions."""

from __future__ import annotations

from functools import partial
from typing import Any, Final

from acl_middleware.checks.checker import Checker
from acl_middleware.checks.principal import Principal, state_of
from acl_middleware.database.runners import Runner
from acl_middleware.engine.decision import Decision, Reason, Stage, facts_of, lines_of
from acl_middleware.engine.facts import Facts
from acl_middleware.engine.rules import roles_held, root_role
from acl_middleware.errors import PolicyError
from acl_middleware.http.request.incoming import Incoming, Unreadable
from acl_middleware.http.request.parameters import Parameters
from acl_middleware.http.restrictions import Restrictions, Segments, restriction_path
from acl_middleware.http.routing.plans import Plan
from acl_middleware.names import SITE, key_problem, quoted, suggest
from acl_middleware.policy.requests import Pattern, Rule


def plain_decision(
    allowed: bool, stage: Stage, why: str, facts: Facts | None = None, reason: Reason | None = None
) -> Decision:
    return Decision(allowed, stage, [f"{'Allowed' if allowed else 'Refused'}: {why}"].copy, facts, reason)


PUBLIC: Final = plain_decision(True, "route", "the route is public.")
_SIGNED_IN: Final = plain_decision(True, "route", "the route is open to every authenticated caller.")
_ANONYMOUS: Final = plain_decision(
    False, "route", "the route is for authenticated callers, and this one is anonymous.", reason="anonymous"
)
_UNRESOLVED: Final = plain_decision(False, "object", "the resolver found no object.", reason="unknown")


class Authorizer:
    def __init__(self, checker: Checker, max_body: int) -> None:
        self._checker = checker
        self._policy = checker.policy
        self._max_body = max_body
        self._restrictions = Restrictions(checker, max_body)

    async def decide(self, runner: Runner, plan: Plan, incoming: Incoming) -> Decision:
        """Decide for an identified caller on a route that is not public, and tell the principal what was asked."""
        principal, rule = incoming.principal, plan.rule
        if rule is None:
            if plan.broken:
                raise PolicyError(plan.origin)
            return plain_decision(False, "route", plan.origin, reason="malformed" if plan.unclear else "unmapped")
        if rule.access != "checked":
            return _ANONYMOUS if state_of(principal).claimed is None else _SIGNED_IN

        # Whatever makes the request itself malformed is found first, so that a 400 says nothing about the object.
        principal.action = rule.action
        parameters = Parameters(plan, incoming)
        if plan.reads_body:
            await parameters.load_body(runner, self._max_body)
        within = rule.within and self._named(rule.within, parameters)
        path = restriction_path(rule.restriction, parameters) if rule.restriction else ()
        obj: Any = None
        if rule.object and rule.by:
            controller, _, value = _object(parameters.fill(rule.object)).partition(":")
            obj = principal.target = await self._checker.find(runner, controller, rule.by, value)
            if obj is None:
                why = f"no {controller} has {quoted(value)} as its {rule.by}."
                return plain_decision(False, "object", why, reason="unknown")
        elif rule.object:
            obj = principal.target = self._named(rule.object, parameters)
        elif rule.resolver and (obj := await self._resolve(runner, rule.resolver, parameters, incoming)) is None:
            return _UNRESOLVED

        if rule.action:
            decision = await self._checker.check(runner, principal, rule.action, obj, None)
        else:
            decision = self._without_action(await self._checker.facts(runner, principal, principal.target or SITE))
        facts = state_of(principal).facts = facts_of(decision)
        if not decision or not (within or self._restrictions.exist or not rule.action):
            return decision
        if facts is None:
            raise RuntimeError("A decision came without the facts that it was made from.")

        if within and not any(node.name == within for node in facts.lineage[1:]):
            return plain_decision(False, "object", f"{facts.target} does not lie under {within}.", facts, "unknown")
        if decision.stage == "root":
            return decision
        return await self._restrict(runner, principal, parameters, rule, path, decision, facts)

    def _named(self, pattern: Pattern, parameters: Parameters) -> str:
        name = _object(parameters.fill(pattern))
        sources = {piece.source for piece in pattern if not isinstance(piece, str)}
        binding = self._checker.bindings.for_object(name) if sources else None
        if binding is None or (sources == {"path"} and not binding.key.converts):
            return name  # The route has converted its parameters.
        controller, _, key = name.partition(":")
        if not (key := binding.key.respell(key)):
            raise Unreadable("The key of the requested object is malformed.")
        return _object(f"{controller}:{key}")

    async def _resolve(self, runner: Runner, name: str, parameters: Parameters, incoming: Incoming) -> Any:
        resolvers = self._checker.resolvers
        if name not in resolvers:
            raise PolicyError(
                f"The resolver {quoted(name)} is not registered. Add @acl.resolver({name!r}).{suggest(name, resolvers)}"
            )
        obj = await runner.call(resolvers[name], incoming.request, parameters.for_resolver())
        if obj is not None:
            incoming.principal.target = self._checker.object_name(_object(obj) if isinstance(obj, str) else obj)
            if not isinstance(obj, str):
                state_of(incoming.principal).object = obj
        return obj

    def _without_action(self, facts: Facts) -> Decision:
        """What stands in for the two tiers where restrictions alone decide."""
        if not facts.lineage:
            return plain_decision(False, "object", f"{facts.target} is an unknown object.", facts, "unknown")
        if root := root_role(facts, roles_held(facts)):
            return plain_decision(True, "root", f"{root.role} is a root role, which skips restrictions.", facts)
        return plain_decision(True, "restriction", 'no restriction applies, and unrestricted = "allow".', facts)

    async def _restrict(
        self,
        runner: Runner,
        principal: Principal,
        parameters: Parameters,
        rule: Rule,
        path: Segments,
        tiers: Decision,
        facts: Facts,
    ) -> Decision:
        controller = self._policy.controller_of(facts.target)
        rules = self._restrictions.on_paths([path])
        if rule.action:
            action = self._policy.action(rule.action, controller)
            controller = action.controller
            if not rule.restriction:
                rules = self._restrictions.on_action(action)
        verdict = await self._restrictions.check(runner, principal, parameters, facts, controller, rules, path)
        if verdict is None:
            if rule.action or self._policy.unrestricted == "allow":
                return tiers
            return plain_decision(False, "restriction", "the route has no action, and no restriction applies.", facts)
        if verdict and rule.action:
            return Decision(True, tiers.stage, partial(_explain_both, tiers, verdict), facts)
        return verdict


def _object(name: str) -> str:
    """The name of an object whose key came from the client."""
    _, colon, key = name.partition(":")
    if colon and (problem := key_problem(key)):
        raise Unreadable(f"The key of the requested object {problem}.")
    return name


def _explain_both(tiers: Decision, restrictions: Decision) -> list[str]:
    return [*lines_of(tiers), *lines_of(restrictions)[1:]]
