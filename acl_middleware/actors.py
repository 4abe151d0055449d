"""Whom the history names for a change."""

from __future__ import annotations

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import ANONYMOUS, key_problem, quoted
from acl_middleware.principal import Principal, active_principal


def actor_of(given: object = None) -> str | None:
    """The actor that was given or, inside a guarded request, its caller."""
    actor = active_principal.get() if given is None else given
    if actor is None:
        return None
    if isinstance(actor, Principal):
        return actor.user or ANONYMOUS
    if not isinstance(actor, str) or key_problem(actor.removeprefix("user:")):
        raise InvalidInputError(f"An actor is a Principal, or a short text such as 'user:alice', not {quoted(actor)}.")
    return actor
