"""Putting what the rows said beside what is stored, as the facts that the engine takes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Final

from sqlalchemy import Connection, TextClause, select

from acl_middleware.database.database import Database
from acl_middleware.database.dialects import dialect_named, packed
from acl_middleware.engine.explain import adding
from acl_middleware.engine.facts import Assignment, Caller, Claim, Facts, Node, WithRows, user_of
from acl_middleware.names import EVERYONE, ROOT, SITE, key_problem
from acl_middleware.orm.keys import KeyType
from acl_middleware.orm.loading import conditions_for
from acl_middleware.orm.rows.model import RowModel
from acl_middleware.orm.rows.reads import Fetch, Reading, RowQuery
from acl_middleware.policy.permissions import Permissions
from acl_middleware.store import snapshots
from acl_middleware.store.cache import ROUNDS, lineage_in, unsettled

_NOTHING: Final[Mapping[str, Any]] = {}


class RowFacts:
    """One call's facts. Which stored ones it needs depends on the rows, so `claim` and `names` follow each `fetch`."""

    def __init__(self, model: RowModel, claim: Any, targets: Sequence[str], *, everyone: bool = False) -> None:
        self._model = model
        self._asker = claim
        self._targets = targets
        self._query = RowQuery(model, user_of(claim), targets, everyone=everyone)
        self.reading = Reading()
        self.claim: Claim = WithRows(claim, (), model.roles)
        self.names = [SITE, ROOT, *(name for name in targets if not model.bindings.is_live(name))]

    def fetch(self, fetch: Fetch, statement: TextClause, parameters: Mapping[str, Any]) -> Sequence[Any]:
        rows, self.reading = self._query.run(fetch, statement, parameters)
        self.claim = self.claim_of(self._asker)
        above = (name for _, name in self.reading.chains.values() if name)
        self.names = list(dict.fromkeys([*self.names, *above, *self.reading.stored]))
        return rows

    def claim_of(self, claim: Any) -> WithRows:
        user = user_of(claim)
        if user is None or (self._model.users and user not in self.reading.users):
            return WithRows(None, (), self._model.roles)
        return WithRows(claim, tuple(sorted(set(self.reading.groups.get(user, ())))), self._model.roles)

    def all_facts(self, stored: Sequence[Facts]) -> list[Facts]:
        """`stored` has the facts for `claim` and each of `names`, at the revision that came with the rows."""
        lineages = {facts.target: facts.lineage for facts in stored}
        return [self.facts(stored[0].permissions, stored[0].caller, lineages, target) for target in self._targets]

    def facts(
        self, permissions: Permissions, caller: Caller, lineages: Mapping[str, Sequence[Node]], target: str
    ) -> Facts:
        model, reading = self._model, self.reading
        lineage, note = self._lineage(lineages, target)
        if lineage and caller.user is None and self._asker is not None and model.users:
            note = f"{user_of(self._asker)} has no row in {model.users.mapper.class_.__name__}, and so is anonymous."
        for position, node in enumerate(lineage):
            given = [(EVERYONE, rule) for rule in reading.held.get((None, node.name), ())]
            if user := caller.user:
                own = reading.users.get(user, ()) if node.name == ROOT else reading.held.get((user, node.name), ())
                given += [(user, rule) for rule in own]
            if given:
                roles = [Assignment(party, rule.role.name, node.name, rule.text) for party, rule in given]
                attached = node.entries, node.assignments, node.defined_roles
                lineage[position] = Node(node.name, node.inherit, *attached, from_rows=roles)
        return Facts(model.bindings.policy, permissions, caller, target, lineage, note)

    def _lineage(self, lineages: Mapping[str, Sequence[Node]], target: str) -> tuple[list[Node], str]:
        """Empty, with the reason if that is not the usual one, for an unknown object."""
        reading = self.reading
        live: list[str] = []
        above: str | None = target
        if self._model.bindings.is_live(target):
            if target not in reading.chains:
                return [], "No row has exactly that key."
            live, above = reading.chains[target]
        if above is None:
            return [], f"The row of {live[-1]} names a parent that cannot be read."
        if not (stored := lineages[above]):
            return [], f"Its ancestor {above} is not stored. {adding(above)}" if live else ""
        if note := under_live(self._model, stored) or self._unread(stored):
            return [], note
        own = (lineages[n][0] if n in reading.stored else Node(n, True, _NOTHING, _NOTHING, ()) for n in live)
        return [*own, *stored], ""

    def _unread(self, stored: Sequence[Node]) -> str:
        for node in stored if self._model.stored else ():
            binding = self._model.bindings.for_object(node.name)
            if binding is None or node.name in self.reading.seen or not self._model.needs_its_row(binding):
                continue
            # A key such as `folder:top` beside integer keys is the application's own, and never had a row.
            if binding.key.kinds != ("int",) or binding.key.read(node.name.partition(":")[2]):
                return f"The row of {node.name} cannot be read, and it could give a role that denies."
        return ""


def under_live(model: RowModel, lineage: Sequence[Node]) -> str:
    """Why a stored object is unknown, if it was put under an object whose model has since been made live."""
    for node in lineage:
        if model.bindings.is_live(node.name):
            return f"It is stored under {node.name}, which is live. Move it, or bind its own model with live=True."
    return ""


def facts_on(
    connection: Connection, model: RowModel, claim: Claim, targets: Sequence[str], keep: Callable[[Any], bool] = bool
) -> list[Facts]:
    """Facts as a transaction sees them, with no cache. `keep` can leave out some of the stored rows."""
    query = snapshots.fill_statement(dialect_named(connection.dialect.name), True, True, False, True)
    policy, wanted = model.bindings.policy, RowFacts(model, claim, targets)
    reads_rows = any(map(model.reads_rows, targets))

    def fetch(statement: Any, parameters: Mapping[str, Any]) -> Sequence[Any]:
        return connection.execute(statement, parameters).all()

    for _ in range(ROUNDS):
        asked, names = wanted.claim if reads_rows else claim, wanted.names
        parameters = {"since": 2**62, "parties": packed(snapshots.seeds(asked)), "objects": packed(names)}
        rows = wanted.fetch(fetch, query.statement, parameters) if reads_rows else fetch(query.statement, parameters)
        if not reads_rows or (asked, set(names)) == (wanted.claim, set(wanted.names)):
            snapshot = snapshots.parse(list(filter(keep, rows)), query, parameters, names)
            permissions, caller = policy.permissions.with_access_types(snapshot.access_types), snapshot.caller(asked)
            lineages = {name: lineage_in(snapshot, name) for name in names}
            return [wanted.facts(permissions, caller, lineages, target) for target in targets]
    raise unsettled()


def possible_holders(database: Database, model: RowModel, facts: Facts) -> set[str]:
    """Without a users' model: the users whose ids stand in the columns that the rules on a lineage read."""
    found = set()
    for binding, condition in conditions_for(model.bindings, [node.name for node in facts.lineage]):
        for rule in model.rules[binding]:
            for column in rule.holders:
                query = select(column).distinct().where(column.is_not(None))
                if rule.flat is not None:
                    query = query.select_from(binding.mapper.class_).where(condition)
                ids = (KeyType.of([column]).spell(row) for row in database.fetch(query, {}, None))
                found |= {f"user:{id_}" for id_ in ids if not key_problem(id_)}
    return found
