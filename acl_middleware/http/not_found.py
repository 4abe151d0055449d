"""Which refusals are answered with 404: those of hidden objects, and with `missing = 404` those of unknown ones."""

from __future__ import annotations

from acl_middleware.engine.decision import Decision, facts_of
from acl_middleware.engine.rules import permissions_held
from acl_middleware.names import ANY_CONTROLLER, split_action
from acl_middleware.policy.model import Controller, Policy
from acl_middleware.policy.requests import Rule


def answers_404(policy: Policy, decision: Decision, rule: Rule | None) -> bool:
    facts = facts_of(decision)
    # What a look-up does not find could be of any controller that it may return, so all of those are treated alike.
    possible = _controllers(policy, rule) if rule and (rule.resolver or rule.by) else []
    hiding = any(controller.hide for controller in possible)
    if facts is None:
        return decision.reason == "unknown" and bool(possible) and (hiding or _all_missing(policy, possible))
    own = policy.controllers[policy.controller_of(facts.target)]
    if (hiding or own.hide) and "read" not in permissions_held(facts):
        return True
    return decision.reason == "unknown" and _all_missing(policy, possible or [own])


def may_answer_404(policy: Policy, rule: Rule) -> bool:
    possible = _controllers(policy, rule)
    return bool(possible) and (any(controller.hide for controller in possible) or _all_missing(policy, possible))


def _controllers(policy: Policy, rule: Rule) -> list[Controller]:
    """Those that a rule's target may be of."""
    if rule.resolver:
        qualifier, action = split_action(rule.action or "")
        family = policy.family(qualifier or ANY_CONTROLLER)
        names = [name for name in family if not action or policy.find_action(name, action)]
    else:
        name, colon, _ = str(rule.object[0] if rule.object else "").partition(":")
        names = [] if not colon else policy.family(name) if rule.by else [name]
    return [policy.controllers[name] for name in names]


def _all_missing(policy: Policy, controllers: list[Controller]) -> bool:
    return all((controller.missing or policy.missing) == 404 for controller in controllers)
