"""What an administrator may change on an object: nothing that reaches further, or lasts longer, than what they hold.

All of it is judged under the write lock, and before the first change of a form is made.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Final

from sqlalchemy import Executable, select

from acl_middleware.admin.authority import ADMIN, at_ancestor, manages, rules
from acl_middleware.admin.queries import current
from acl_middleware.database.dialects import dialect_named, packed
from acl_middleware.engine.facts import Claim, Facts, Node
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import ACLError
from acl_middleware.names import AUTHENTICATED, EVERYONE, quoted
from acl_middleware.policy.permissions import FULL
from acl_middleware.store import snapshots
from acl_middleware.store.tables import ROOT_ID, assignments, grants, lineage, objects, roles
from acl_middleware.store.writing.writer import Writer

EXCEPTIONS: Final = 2000
"""Objects below the target that one change may have to examine while it holds the write lock."""

_EXPIRY_COLUMN: Final = {snapshots.ENTRY: 4, snapshots.ASSIGNMENT: 4, snapshots.MEMBER: 3}


class BeyondAuthority(ACLError):
    """The caller manages the object, but may not make this change. The text names nothing that they cannot see."""


class Standing:
    """The caller's facts on some objects, as the write transaction sees them."""

    def __init__(self, writer: Writer, claim: Claim, names: Sequence[str]) -> None:
        connection = writer.sql.connection
        statement = snapshots.Statement(dialect_named(connection.dialect.name))
        statement.caller()
        statement.lineages()
        statement.access_types()
        self._query = statement.finish()
        self._parameters = {"parties": packed(snapshots.seeds(claim)), "objects": packed(names)}
        self._rows = connection.execute(self._query.statement, self._parameters).all()
        self._policy, self._claim, self._names = writer.policy, claim, names
        self._views: dict[float, list[Facts]] = {}
        self.parties = [row[1] for row in self._rows if row[0] == snapshots.PARTY]
        """The caller's parties, with every role that they hold anywhere."""

    def facts(self, until: float = 0) -> list[Facts]:
        """For each object, leaving out whatever ends before `until`."""
        if until not in self._views:
            lasting = [row for row in self._rows if _lasts(row, until)]
            snapshot = snapshots.parse(lasting, self._query, self._parameters, self._names)
            caller = snapshot.caller(self._claim)
            permissions = self._policy.permissions.with_access_types(snapshot.access_types)
            self._views[until] = [
                Facts(self._policy, permissions, caller, name, _lineage(snapshot, name)) for name in self._names
            ]
        return self._views[until]


class Delegation:
    """Each `check_` method raises `BeyondAuthority`. An expiry of None means for ever."""

    def __init__(self, writer: Writer, claim: Claim, target: str) -> None:
        self._writer, self._claim, self._target = writer, claim, target
        self._here = Standing(writer, claim, [target])
        self.facts = self._here.facts()[0]
        self.everywhere = rules(self.facts) and rules(at_ancestor(self.facts, len(self.facts.lineage) - 1))

    def check_grant(self, party: str, permission: str, expires: int | None) -> None:
        if not self._rules_until(expires):
            needed = self._parts(permission)
            self._check_here(needed, expires)
            self._check_below(self._reached, needed, party, expires, f"A grant of {quoted(permission)}")

    def check_revoke(self, permission: str) -> None:
        self._check_here(self._parts(permission), 0)

    def check_deny(self, party: str, permission: str, expires: int | None) -> None:
        """For setting a deny and for lifting one, which hands out all that it blocked, wherever it did."""
        if not self._rules_until(expires):
            wholes = self.facts.permissions.given_by.get(permission, frozenset())
            needed = self._parts(permission) | (wholes & self._required)
            self._check_here(needed, expires)
            self._check_below(self._descendants, needed, party, expires, f"A deny of {quoted(permission)}")

    def check_inherit(self, inherit: bool) -> None:
        """The switch counts as making, or revoking, each grant that passes through it."""
        if not rules(self.facts) and not (len(self.facts.lineage) > 1 and manages(at_ancestor(self.facts, 1))):
            raise BeyondAuthority("Only someone who also manages the parent can change whether this object inherits.")
        query = (
            select(grants.c.permission, grants.c.expires)
            .join(lineage, lineage.c.ancestor_id == grants.c.object_id)
            .where(lineage.c.object_id == self._writer.tree.get(self._target).parent_id, lineage.c.reaches)
            .where(lineage.c.ancestor_id != ROOT_ID, ~grants.c.denied, current(grants))
        )
        passing = sorted(self._rows(query.distinct()), key=lambda row: _end(row.expires))
        try:
            for permission, latest in {row.permission: row.expires for row in passing}.items():
                if inherit:
                    self.check_grant(EVERYONE, permission, latest)
                else:
                    self.check_revoke(permission)
        except BeyondAuthority:
            # The first error would tell what is granted above the caller's part of the tree.
            raise BeyondAuthority("This switch passes on more than you hold here, so you cannot change it.") from None

    def check_assign(self, expires: int | None) -> None:
        if not self._rules_until(expires):
            raise BeyondAuthority("Your own role here ends before this one would. Set an earlier expiry.")

    def _rows(self, query: Executable) -> Sequence[Any]:
        return self._writer.sql.connection.execute(query).all()

    def _rules_until(self, expires: int | None) -> bool:
        return self.everywhere or rules(self._here.facts(_end(expires))[0])

    def _parts(self, permission: str) -> frozenset[str]:
        """Holding the whole is not enough: a deny of another whole can take one part away."""
        return self.facts.permissions.includes.get(permission, frozenset({FULL}))

    def _check_here(self, needed: frozenset[str], expires: int | None) -> None:
        if lacking := needed - permissions_held(self.facts):
            raise BeyondAuthority(f"This change needs {_listed(lacking)}, which you do not hold on this object.")
        if lacking := needed - permissions_held(self._here.facts(_end(expires))[0]):
            raise BeyondAuthority(
                f"You hold {_listed(lacking)} here for a limited time, and cannot decide about it for longer. "
                "A new entry needs an expiry no later than yours."
            )

    def _check_below(self, below: Standing, needed: frozenset[str], party: str, expires: int | None, what: str) -> None:
        # A deny further down that also binds the party keeps it from gaining anything there.
        binding = {EVERYONE, party, *([AUTHENTICATED] if party.startswith(("user:", "group:")) else [])}
        for facts in (*below.facts(), *below.facts(_end(expires))):
            if not needed <= permissions_held(_without_denies(facts, binding, len(self.facts.lineage))):
                raise BeyondAuthority(f"{what} would reach objects below this one on which you do not hold enough.")

    @cached_property
    def _required(self) -> set[str]:
        controllers = self.facts.policy.controllers.values()
        return {ADMIN, *(name for c in controllers for d in c.declarations.values() for name in d.requires or ())}

    @cached_property
    def _reached(self) -> Standing:
        """Of the objects that a grant on the target reaches, those where the caller may hold less."""
        return self._exceptions(lineage.c.reaches)

    @cached_property
    def _descendants(self) -> Standing:
        """The same for a deny, which also reaches objects that do not inherit."""
        return self._exceptions(cut_off=True)

    def _exceptions(self, *conditions: Any, cut_off: bool = False) -> Standing:
        """What is held on the target is held below it, until a deny, a role that is denied, or a cut comes between."""
        parties = self._here.parties
        distance = select(lineage.c.distance).where(
            lineage.c.object_id == objects.c.id,
            lineage.c.ancestor_id == self._writer.tree.get(self._target).id,
            *conditions,
        )
        # Not a join, which a planner might start from the whole subtree.
        below = select(objects.c.name).where(distance.scalar_subquery() > 0)
        denies = select(grants.c.object_id).where(grants.c.party.in_(parties), grants.c.denied, current(grants))
        denied_roles = [row[0] for row in self._rows(denies.with_only_columns(grants.c.party).distinct())]
        marks: list[Any] = [
            objects.c.id.in_(denies),
            objects.c.id.in_(
                select(assignments.c.object_id).where(
                    assignments.c.party.in_(parties), assignments.c.role.in_(denied_roles)
                )
            ),
            objects.c.id.in_(select(roles.c.object_id).where(roles.c.role.in_(denied_roles))),
            *([~objects.c.inherit] if cut_off else []),
        ]
        names = {row[0] for mark in marks for row in self._rows(below.where(mark).limit(EXCEPTIONS + 1))}
        if len(names) > EXCEPTIONS:
            raise BeyondAuthority(
                f"Over {EXCEPTIONS:,} objects below this one have rules of their own, so this change needs a root role."
            )
        return Standing(self._writer, self._claim, sorted(names))


def _end(expires: int | None) -> float:
    return math.inf if expires is None else expires


def _lasts(row: Any, until: float) -> bool:
    is_deny = row[0] == snapshots.ENTRY and row[5]
    return bool(is_deny or row[0] not in _EXPIRY_COLUMN or _end(row[_EXPIRY_COLUMN[row[0]]]) >= until)


def _lineage(snapshot: snapshots.Snapshot, name: str) -> list[Node]:
    found = [snapshot.nodes[name]]
    while parent := found[-1].parent:
        found.append(snapshot.nodes[parent])
    return list(found) if found[0].known else []


def _without_denies(facts: Facts, parties: Collection[str], kept: int) -> Facts:
    """The facts without these parties' denies, except on the `kept` objects at the top of the lineage."""

    def lifted(node: Node) -> Node:
        granted = {p: [entry for entry in node.entries[p] if not entry.denied] for p in parties if p in node.entries}
        return replace(node, entries={**node.entries, **granted}) if granted else node

    return replace(facts, lineage=[*map(lifted, facts.lineage[:-kept]), *facts.lineage[-kept:]])


def _listed(permissions: Collection[str]) -> str:
    return quoted(FULL) if FULL in permissions else " and ".join(map(quoted, sorted(permissions)))
