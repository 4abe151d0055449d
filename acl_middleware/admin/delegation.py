"""What an administrator may change on an object: nothing that reaches further, or lasts longer, than what they hold.

All of it is judged under the write lock, and before the first change of a form is made.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Any, Final, Literal, NamedTuple

from sqlalchemy import Executable, select, true

from acl_middleware.admin.authority import ADMIN, at_ancestor, holds_root_role, manages
from acl_middleware.checks.checker import Checker
from acl_middleware.checks.principal import Principal
from acl_middleware.engine.facts import Claim, Facts, Node
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import ACLError
from acl_middleware.management.catalog import of_controller
from acl_middleware.management.directory import current
from acl_middleware.management.rows import find_rows
from acl_middleware.names import AUTHENTICATED, EVERYONE, ROOT, quoted
from acl_middleware.orm.rows.facts import facts_on
from acl_middleware.orm.rows.model import RowModel
from acl_middleware.policy.permissions import FULL
from acl_middleware.store import instants, snapshots
from acl_middleware.store.history import Recorded
from acl_middleware.store.tables import action_grants, assignments, grants, lineage, objects, roles
from acl_middleware.store.writing.writer import Writer

EXCEPTIONS: Final = 2000
"""Objects below the target that one change may have to examine while it holds the write lock."""

_EXPIRY_COLUMN: Final = {snapshots.ENTRY: 4, snapshots.ASSIGNMENT: 4, snapshots.MEMBER: 3}


Effect = Literal["", "grant", "deny"]


class Cell(NamedTuple):
    """What is in force for one party and one permission or action."""

    effect: Effect = ""
    expires: int | None = None

    @classmethod
    def stored(cls, values: Sequence[Any] | None) -> Cell:
        """From a stored row's `denied` and `expires`."""
        if values is None or (values[1] is not None and values[1] <= instants.now()):
            return cls()
        return cls("deny" if values[0] else "grant", values[1])


class NotPermitted(ACLError):
    """The caller manages the object, but may not make this change. The text names nothing that they cannot see."""


class FactsInTransaction:
    """The caller's facts on some objects, as the write transaction sees them."""

    def __init__(self, writer: Writer, model: RowModel, claim: Claim, names: Sequence[str]) -> None:
        self._read = partial(facts_on, writer.sql.connection, model, claim, names)
        self._names = names
        self._views: dict[float, list[Facts]] = {}

    def facts(self, until: float = 0) -> list[Facts]:
        """For each object, leaving out whatever ends before `until`."""
        if until not in self._views:
            self._views[until] = self._read(lambda row: _lasts(row, until)) if self._names else []
        return self._views[until]


class Delegation:
    """Each `check_` method raises `NotPermitted`. An expiry of None means for ever."""

    def __init__(self, checker: Checker, writer: Writer, principal: Principal, target: str) -> None:
        self._writer, self._model, self._target = writer, checker.row_model, target
        self._facts_on = partial(FactsInTransaction, writer, self._model, checker.claim(principal))
        self._here = self._facts_on([target])
        self.facts = self._here.facts()[0]
        self.everywhere = holds_root_role(self.facts) and holds_root_role(
            at_ancestor(self.facts, len(self.facts.lineage) - 1)
        )

    def facts_now(self) -> Facts:
        """After the changes."""
        return self._facts_on([self._target]).facts()[0]

    def check_replace(self, party: str, permission: str, old: Cell, new: Cell) -> None:
        if old.effect == "grant":
            self.check_revoke(permission)
        if old.effect == "deny":
            self.check_deny(party, permission, old.expires)
        if new.effect:
            (self.check_grant if new.effect == "grant" else self.check_deny)(party, permission, new.expires)

    def check_undo(self, change: Recorded) -> None:
        """As if the caller made the opposite change by hand."""
        before = change.before[0] if change.before else None
        if change.verb == "set_inherit":
            self.check_inherit(not change.details["inherit"])
        elif change.verb in ("assign", "unassign"):
            if not holds_root_role(self.facts):
                raise NotPermitted("Assigning roles, and undoing that, needs a root role.")
            if change.verb == "assign":
                self.check_unassign(change.details["role"], change.expires)
            if before:
                self.check_assign(before[-1])
        else:
            made = Cell.stored(None if change.verb == "revoke" else (change.verb == "deny", change.expires))
            restored = Cell.stored(before and (before[0] == "deny", before[-1]))
            self.check_replace(str(change.party), change.details["permission"], made, restored)

    def check_grant(self, party: str, permission: str, expires: int | None) -> None:
        if not self._is_root_until(expires):
            needed = self._parts(permission)
            self._check_here(needed, expires)
            self._check_below(self._reached, needed, party, expires, f"A grant of {quoted(permission)}")

    def check_revoke(self, permission: str) -> None:
        self._check_here(self._parts(permission), 0)

    def check_deny(self, party: str, permission: str, expires: int | None) -> None:
        """For setting a deny and for lifting one, which hands out all that it blocked, wherever it did."""
        if not self._is_root_until(expires):
            wholes = self.facts.permissions.given_by.get(permission, frozenset())
            needed = self._parts(permission) | (wholes & self._required)
            self._check_here(needed, expires)
            self._check_below(self._descendants, needed, party, expires, f"A deny of {quoted(permission)}")

    def check_inherit(self, inherit: bool) -> None:
        """The switch counts as making, or revoking, each grant that passes through it."""
        if not holds_root_role(self.facts) and not (
            len(self.facts.lineage) > 1 and manages(at_ancestor(self.facts, 1))
        ):
            raise NotPermitted("Only someone who also manages the parent can change whether this object inherits.")
        above = self.facts.lineage[1:-1]
        names = [node.name for node in above[: next((n + 1 for n, node in enumerate(above) if not node.inherit), None)]]
        passing: list[tuple[str, int | None]] = []
        for table, column in ((grants, grants.c.permission), (assignments, assignments.c.role)):
            query = select(column, table.c.expires).join_from(table, objects).where(objects.c.name.in_(names))
            for name, expires in self._rows(
                query.where(current(table), *[~grants.c.denied] * (table is grants)).distinct()
            ):
                role = self.facts.policy.roles.get(name)
                passing += [(each, expires) for each in ([name] if table is grants else role.grants if role else ())]
        for binding in filter(None, map(self._model.bindings.for_object, names)):
            passing += [(each, None) for rule in self._model.rules[binding] for each in rule.role.grants]
        try:
            for permission, latest in dict(sorted(passing, key=lambda pair: _end(pair[1]))).items():
                if inherit:
                    self.check_grant(EVERYONE, permission, latest)
                else:
                    self.check_revoke(permission)
        except NotPermitted:
            # The first error would tell what is granted above the caller's part of the tree.
            raise NotPermitted("This switch passes on more than you hold here, so you cannot change it.") from None

    def check_assign(self, expires: int | None) -> None:
        if not self._is_root_until(expires):
            raise NotPermitted("Your own role here ends before this one would. Set an earlier expiry.")

    def check_unassign(self, role: str, expires: int | None) -> None:
        """Taking a role away, or ending it sooner, lifts its denies for as long as it would have lasted."""
        if self._is_root_until(expires):
            return
        declared = self.facts.policy.roles.get(role)
        stored = (select(t.c.party).where(t.c.party == role, t.c.denied, current(t)) for t in (grants, action_grants))
        if (declared and declared.denies) or any(self._rows(query.limit(1)) for query in stored):
            raise NotPermitted("This role carries denies, and your own role here ends before they would.")

    def _rows(self, query: Executable) -> Sequence[Any]:
        return self._writer.sql.connection.execute(query).all()

    def _is_root_until(self, expires: int | None) -> bool:
        return self.everywhere or holds_root_role(self._here.facts(_end(expires))[0])

    def _parts(self, permission: str) -> frozenset[str]:
        """Holding the whole is not enough: a deny of another whole can take one part away."""
        return self.facts.permissions.includes.get(permission, frozenset({FULL}))

    def _check_here(self, needed: frozenset[str], expires: int | None) -> None:
        if lacking := needed - permissions_held(self.facts):
            raise NotPermitted(f"This change needs {_listed(lacking)}, which you do not hold on this object.")
        if lacking := needed - permissions_held(self._here.facts(_end(expires))[0]):
            raise NotPermitted(
                f"You hold {_listed(lacking)} here for a limited time, and cannot decide about it for longer. "
                "A new grant or deny needs an expiry no later than yours."
            )

    def _check_below(
        self, below: FactsInTransaction, needed: frozenset[str], party: str, expires: int | None, what: str
    ) -> None:
        # A deny further down that also binds the party keeps it from gaining anything there.
        binding = {EVERYONE, party, *([AUTHENTICATED] if party.startswith(("user:", "group:")) else [])}
        for facts in (*below.facts(), *below.facts(_end(expires))):
            if not needed <= permissions_held(_without_denies(facts, binding, len(self.facts.lineage))):
                raise NotPermitted(f"{what} would reach objects below this one on which you do not hold enough.")

    @cached_property
    def _required(self) -> set[str]:
        controllers = self.facts.policy.controllers.values()
        return {ADMIN, *(name for c in controllers for d in c.declarations.values() for name in d.requires or ())}

    @cached_property
    def _reached(self) -> FactsInTransaction:
        """Of the objects that a grant on the target reaches, those where the caller may hold less."""
        return self._exceptions(cut_off=False)

    @cached_property
    def _descendants(self) -> FactsInTransaction:
        """The same for a deny, which also reaches objects that do not inherit."""
        return self._exceptions(cut_off=True)

    def _exceptions(self, *, cut_off: bool) -> FactsInTransaction:
        """What is held on the target is held below it, until a deny, a role that is denied, or a cut comes between."""
        caller, model, connection = self.facts.caller, self._model, self._writer.sql.connection
        assigned = self._rows(select(assignments.c.role).where(assignments.c.party.in_(caller.parties)).distinct())
        parties = [*caller.parties, *caller.token_roles, *model.roles, *(row.role for row in assigned)]
        denies = select(grants.c.object_id).where(grants.c.party.in_(parties), grants.c.denied, current(grants))
        denied = {row[0] for row in self._rows(denies.with_only_columns(grants.c.party).distinct())}
        denied.update(name for name, role in self.facts.policy.roles.items() if role.denies)
        assigning = select(assignments.c.object_id).where(
            assignments.c.party.in_(parties), assignments.c.role.in_(denied)
        )
        marks: list[Any] = [
            objects.c.id.in_(denies),
            objects.c.id.in_(assigning),
            objects.c.id.in_(select(roles.c.object_id).where(roles.c.role.in_(denied))),
            *([~objects.c.inherit] if cut_off else []),
        ]
        names: set[str] = set()
        if not model.bindings.is_live(self._target):  # else nothing stored lies below it
            top = lineage.c.ancestor_id == self._writer.tree.get(self._target).id
            distance = select(lineage.c.distance).where(lineage.c.object_id == objects.c.id, top)
            # Not a join, which a planner might start from the whole subtree.
            below = select(objects.c.name).where(
                distance.where(true() if cut_off else lineage.c.reaches).scalar_subquery() > 0
            )
            names.update(row.name for mark in marks for row in self._rows(below.where(mark).limit(EXCEPTIONS + 1)))
        for binding, rules in model.rules.items():
            find = partial(find_rows, connection, model, binding, below=self._target, limit=EXCEPTIONS + 1)
            if binding.live:
                stored = select(objects.c.name).where(of_controller(binding.controller))
                names.update(find(among={row.name for mark in marks for row in self._rows(stored.where(mark))}))
            # A role that a row gives to everyone binds the receiver too.
            for rule in (each for each in rules if each.id_type and each.role.name in denied):
                names.update(find(holding=(rule, caller.user)))
        if len(names) > EXCEPTIONS:
            raise NotPermitted(
                f"Over {EXCEPTIONS:,} objects below this one have rules of their own, so this change needs a root role."
            )
        found = self._facts_on(sorted(names)).facts()
        return self._facts_on([facts.target for facts in found if _lies_below(facts, self._target, cut_off)])


def _lies_below(facts: Facts, name: str, cut_off: bool) -> bool:
    """Unless `cut_off`, also within the reach of its grants."""
    between = list(takewhile(lambda node: node.name != name, facts.lineage))
    return 0 < len(between) < len(facts.lineage) and (cut_off or name == ROOT or all(node.inherit for node in between))


def _end(expires: int | None) -> float:
    return math.inf if expires is None else expires


def _lasts(row: Any, until: float) -> bool:
    is_deny = row[0] == snapshots.ENTRY and row[5]
    return bool(is_deny or row[0] not in _EXPIRY_COLUMN or _end(row[_EXPIRY_COLUMN[row[0]]]) >= until)


def _without_denies(facts: Facts, parties: Collection[str], kept: int) -> Facts:
    """The facts without these parties' denies, except on the `kept` objects at the top of the lineage."""

    def lifted(node: Node) -> Node:
        granted = {p: [entry for entry in node.entries[p] if not entry.denied] for p in parties if p in node.entries}
        return replace(node, entries={**node.entries, **granted}) if granted else node

    return replace(facts, lineage=[*map(lifted, facts.lineage[:-kept]), *facts.lineage[-kept:]])


def _listed(permissions: Collection[str]) -> str:
    return quoted(FULL) if FULL in permissions else " and ".join(map(quoted, sorted(permissions)))
