"""Who may use the pages, and for which objects."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Final

from acl_middleware.engine.decision import AccessDenied
from acl_middleware.engine.facts import Facts
from acl_middleware.engine.rules import permissions_held, roles_held, root_role
from acl_middleware.http.authorizer import plain_decision
from acl_middleware.names import ANY_CONTROLLER, EVERYONE
from acl_middleware.policy.model import Action, Declaration

ADMIN: Final = "admin"


def holds_root_role(facts: Facts) -> bool:
    """Whether the caller holds a root role at the target."""
    return bool(facts.lineage) and root_role(facts, roles_held(facts)) is not None


def manages(facts: Facts) -> bool:
    return ADMIN in permissions_held(facts)


@cache
def managing_action(controller: str) -> Action:
    """`manages`, for lists: everyone passes its action tier, and no stored deny can be spelled "::"."""
    open_to_all = Declaration(ANY_CONTROLLER, "", allow=(EVERYONE,))
    return Action(
        controller, "", "::", ("::",), (open_to_all,), requires=(ADMIN,), template=False, title="", cache=True
    )


def at_ancestor(facts: Facts, distance: int) -> Facts:
    return replace(facts, target=facts.lineage[distance].name, lineage=facts.lineage[distance:])


def managed_lineage(facts: Facts) -> list[str]:
    """The target and those of its ancestors that the caller may see, nearest first."""
    return [node.name for distance, node in enumerate(facts.lineage) if manages(at_ancestor(facts, distance))]


def named_parties(facts: Facts) -> set[str]:
    """The caller, and whoever has a grant, a deny or a role on the part of the lineage that the caller may see."""
    visible = managed_lineage(facts)
    named = (party for node in facts.lineage if node.name in visible for party in (*node.entries, *node.assignments))
    return {*named, *filter(None, [facts.caller.user])}


def refusal(reason: str) -> AccessDenied:
    """The guard answers this like any refusal, and does so in report mode too."""
    return AccessDenied(plain_decision(False, "object", reason))
