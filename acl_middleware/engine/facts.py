"""What the engine is told about a caller and a target. What has expired is left out before it sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from acl_middleware.names import ANONYMOUS, AUTHENTICATED, EVERYONE
from acl_middleware.policy.model import Policy
from acl_middleware.policy.permissions import Permissions


class Entry(NamedTuple):
    """A grant or deny of a permission on an object, or of an action (then `object` is empty)."""

    party: str
    name: str
    denied: bool
    object: str = ""
    carrier: Assignment | None = None
    """For one that is not stored: the role that carries it."""


class Assignment(NamedTuple):
    party: str
    role: str
    object: str
    """Empty for a role from the token."""
    rule: str = ""
    """For a role that is not stored: the rule by which a row gives it."""


@dataclass(slots=True)
class Node:
    """One object, with what is attached to it, by party."""

    name: str
    inherit: bool
    entries: Mapping[str, Sequence[Entry]]
    assignments: Mapping[str, Sequence[Assignment]]
    defined_roles: Sequence[str]
    from_rows: Sequence[Assignment] = field(default=(), kw_only=True)
    """The roles that the application's rows give this caller here."""


class FromToken(NamedTuple):
    """A user with the groups and roles from their token, all as parties."""

    user: str
    groups: tuple[str, ...]
    roles: tuple[str, ...]


class WithRows(NamedTuple):
    """A caller with the groups that rows put them in, and every role that rows could give them."""

    claim: str | FromToken | None
    groups: tuple[str, ...]
    roles: tuple[str, ...]


Claim = str | FromToken | WithRows | None
"""Who is asking, before the store is consulted. None is the anonymous visitor."""


@dataclass(slots=True)
class Caller:
    user: str | None
    parties: Mapping[str, str | None]
    """Each party but roles, with the member through which the caller is in it."""
    token_roles: Sequence[str]
    actions: Mapping[str, Sequence[Entry]]
    """By action: the entries of those parties, and of every role that the caller holds anywhere."""


@dataclass(slots=True)
class Facts:
    """One consistent state of everything that bears on a caller and a target."""

    policy: Policy
    permissions: Permissions
    caller: Caller
    target: str
    lineage: Sequence[Node]
    """The target, then its ancestors up to ROOT. Empty if the target is unknown."""
    note: str = ""
    """What the rows add to a refusal: why the target is unknown, or why the caller is anonymous."""
    decisions: dict[object, object] = field(default_factory=dict, compare=False, repr=False)
    """For the engine's caller: what it has already worked out from these facts alone."""


def claimed_parties(claim: Claim) -> tuple[str, ...]:
    """The parties that a caller is without any stored membership, roles aside."""
    if claim is None:
        return EVERYONE, ANONYMOUS
    if isinstance(claim, str):
        return EVERYONE, AUTHENTICATED, claim
    if isinstance(claim, WithRows):
        return *claimed_parties(claim.claim), *claim.groups
    return EVERYONE, AUTHENTICATED, claim.user, *claim.groups


def user_of(claim: Claim) -> str | None:
    if isinstance(claim, WithRows):
        return user_of(claim.claim)
    return claim.user if isinstance(claim, FromToken) else claim


def claimed_roles(claim: Claim) -> tuple[str, ...]:
    """The roles that a caller may hold without a stored assignment."""
    if isinstance(claim, WithRows):
        return *claimed_roles(claim.claim), *claim.roles
    return claim.roles if isinstance(claim, FromToken) else ()


def make_caller(claim: Claim, groups_of: Mapping[str, Iterable[str]], actions: Mapping[str, Sequence[Entry]]) -> Caller:
    """Expand a claim through nested groups, breadth first so that explanations show the shortest path."""
    parties: dict[str, str | None] = dict.fromkeys(claimed_parties(claim))
    if isinstance(claim, WithRows):
        parties.update(dict.fromkeys(claim.groups, user_of(claim)))
        claim = claim.claim
    waiting = list(parties)
    for member in waiting:
        for group in groups_of.get(member, ()):
            if group not in parties:
                parties[group] = member
                waiting.append(group)
    if isinstance(claim, FromToken):
        return Caller(claim.user, parties, claim.roles, actions)
    return Caller(claim, parties, (), actions)
