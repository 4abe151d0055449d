"""Who may use the pages, and for which objects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Final

from sqlalchemy import ColumnElement

from acl_middleware.engine.decision import AccessDenied
from acl_middleware.engine.facts import Claim, Facts
from acl_middleware.engine.rules import permissions_held, roles_held, root_role
from acl_middleware.http.authorizer import plain_decision
from acl_middleware.names import ANY_CONTROLLER, EVERYONE
from acl_middleware.orm.filter import Allowed
from acl_middleware.orm.row_model import RowModel
from acl_middleware.policy.model import Action, Declaration

ADMIN: Final = "admin"

# The object tier alone: everyone passes the action tier, and no stored deny can be spelled "::".
_MANAGE: Final = Action(
    controller=ANY_CONTROLLER,
    name="",
    qualified="::",
    spellings=("::",),
    declarations=(Declaration(ANY_CONTROLLER, "", allow=(EVERYONE,)),),
    requires=(ADMIN,),
    template=False,
    title="",
    cache=True,
)


def rules(facts: Facts) -> bool:
    """Whether the caller holds a root role at the target."""
    return bool(facts.lineage) and root_role(facts, roles_held(facts)) is not None


def manages(facts: Facts) -> bool:
    return ADMIN in permissions_held(facts)


def managed(model: RowModel, claim: Claim, object_id: ColumnElement[Any]) -> ColumnElement[bool]:
    """`manages`, as a condition on rows."""
    return Allowed(model, claim, _MANAGE, [object_id], None, {})


def at_ancestor(facts: Facts, distance: int) -> Facts:
    return replace(facts, target=facts.lineage[distance].name, lineage=facts.lineage[distance:])


def managed_lineage(facts: Facts) -> list[str]:
    """The target and those of its ancestors that the caller may see, nearest first."""
    return [node.name for distance, node in enumerate(facts.lineage) if manages(at_ancestor(facts, distance))]


def refusal(reason: str) -> AccessDenied:
    """The guard answers this like any refusal, and does so in report mode too."""
    return AccessDenied(plain_decision(False, "object", reason))
