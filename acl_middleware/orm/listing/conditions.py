"""Conditions on many rows at once: whether a rule is true of a row or of its ancestors, and whether it is known."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

from acl_middleware.names import ROOT, SITE
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.rows.rules import RowRule
from acl_middleware.orm.rows.sql import Row, RowSql
from acl_middleware.store.listing.rules_sql import UNKNOWN, FromRows
from acl_middleware.store.tables import ROOT_ID

Path = tuple[Row, ...]
"""From the listed row up to one of its ancestors."""


def any_of(conditions: Iterable[str]) -> str:
    found = list(dict.fromkeys(conditions))
    return found[0] if len(found) == 1 else f"({' OR '.join(found) or 'FALSE'})"


def all_of(conditions: Iterable[str]) -> str:
    found = [each for each in conditions if each != "TRUE"]
    return found[0] if len(found) == 1 else f"({' AND '.join(found) or 'TRUE'})"


class Shared:
    """Queries that the condition needs in several places. Where it can, the statement has each once, at its head."""

    def __init__(self, hoist: Callable[[str], str] | None) -> None:
        self.hoist = hoist
        self._names: dict[object, str] = {}

    def __call__(self, key: object, query: Callable[[], str]) -> str:
        if self.hoist is None:
            return query()
        if key not in self._names:
            self._names[key] = self.hoist(query())
        return f"SELECT * FROM {self._names[key]}"


class RowLists:
    """`limited` says that the query will stop after a page, so that work which is done up front must be small."""

    def __init__(self, sql: RowSql, row: Row, shared: Shared, *, limited: bool) -> None:
        self.shared = shared
        self.sql = sql
        self.row = row
        self._limited = limited
        self.paths = list(_paths((row,)))
        self.rules = [(rule, path) for path in self.paths if path[-1].binding.live for rule in self._rules(path)]
        """Those of the live rows, nearest first."""
        self.rules.sort(key=lambda pair: len(pair[1]))

    def _rules(self, path: Path) -> Sequence[RowRule]:
        return self.sql.model.rules[path[-1].binding]

    def among(self, values: Sequence[str], query: str, *, indexed: bool = False) -> str:
        """With `indexed`, in a form by which an index can find the rows."""
        if len(values) > 1:
            return f"({', '.join(values)}) IN ({query})"
        hashed = f"{values[0]} IN ({query})"
        if not (indexed and self.sql.on_postgresql):
            return hashed
        # An array is searched from end to end for each row that is tested, so a hash keeps the others from it.
        array = self.sql.dialect.among(values[0], query)
        return array if self._limited else f"({hashed} AND {array})"

    def lifted(self, path: Path, condition: str, *, few: bool, indexed: bool = False) -> str:
        """A condition on the last row of a path, as one on the first. `few` says that it is true of few rows."""
        sql = self.sql
        for row, parent in reversed(list(pairwise(path))):
            own, theirs = sql.references(row, parent)
            where = all_of([*sql.is_of_kind(parent), condition])
            query = f"SELECT {', '.join(theirs)} FROM {sql.source(parent)} WHERE {where}"
            one = f"SELECT 1 FROM {sql.source(parent)} WHERE {sql.is_parent(row, parent)} AND {condition}"
            if few:
                condition = self.among(own, query, indexed=indexed)
            elif not sql.on_postgresql:
                condition = f"EXISTS ({one})"
            elif self._limited or len(own) > 1:  # both of these keep the planner's estimate low; see `Dialect.scalar`
                condition = f"{sql.dialect.scalar(one)} IS NOT NULL"
            else:
                condition = self.among(own, f"SELECT unnest(ARRAY({query}))")
        return condition

    def key_among(self, path: Path, query: str, *, indexed: bool = False) -> str:
        """Whether the key of the last row of a path is one of a few."""
        if len(path) > 1:
            own, theirs = self.sql.references(path[-2], path[-1])
            # A foreign key can stand in for the key, unless it is text, which may match in another case.
            if theirs == self.sql.keys(path[-1]) and set(path[-1].binding.key.kinds) == {"int"}:
                return self.lifted(path[:-1], self.among(own, query, indexed=indexed), few=True, indexed=indexed)
        return self.lifted(path, self.among(self.sql.keys(path[-1]), query, indexed=indexed), few=True, indexed=indexed)

    def holds(self, rule: RowRule, path: Path, *, indexed: bool = False) -> str:
        sql, row = self.sql, path[-1]
        if rule.id_type and (rule.flat is None or len(path) > 1):
            return self.key_among(path, self.rows_of(rule), indexed=indexed)
        if rule.flat is not None or row is not self.row:
            return self.lifted(path, sql.holds(rule, row), few=False)
        # The rule's query names its tables as the application's query may, so the row first gets another name.
        same = sql.row(row.binding)
        match = " AND ".join(map("{} = {}".format, sql.keys(same), sql.keys(row)))
        return f"EXISTS (SELECT 1 FROM {sql.source(same)} WHERE {match} AND {sql.holds(rule, same)})"

    def rows_of(self, rule: RowRule) -> str:
        return self.shared(rule, lambda: self.sql.rows_of(rule))

    def stored_among(self, path: Path, objects: Callable[[str], str], *, indexed: bool = False) -> str:
        """Whether the last row of a path is one of some stored objects. `objects` selects a column of `acl_n`."""
        if key := self.sql.key_in(path[-1].binding, "acl_n"):
            return self.key_among(path, objects(key), indexed=indexed)
        return self.lifted(path, f"{self.sql.name(path[-1])} IN ({objects('acl_n.name')})", few=True)

    def is_known(self, row: Row) -> str:
        sql = self.sql
        if not row.binding.live:
            return self._is_stored(sql.name(row))
        default = row.binding.default_parent
        at_default = "TRUE" if default in (ROOT, SITE) else self._is_stored(sql.text(default))
        if not row.parents:
            return at_default
        found = []
        for parent in row.parents:
            above = self.is_known(parent)
            # SQLite looks a bare key up directly, which is quicker than its EXISTS.
            if sql.on_sqlite and above == "TRUE" and not sql.is_of_kind(parent):
                own, theirs = sql.references(row, parent)
                found.append(self.among(own, f"SELECT {', '.join(theirs)} FROM {sql.source(parent)}"))
            else:
                found.append(self.lifted((row, parent), above, few=False))
        return any_of([all_of([sql.names_no_parent(row), at_default]), *found])

    def _is_stored(self, name: str) -> str:
        follow = self.sql.dialect.follow
        above = f"acl_lineage acl_l {follow('acl_objects', 'acl_a', 'acl_a.id = acl_l.ancestor_id')}"
        live = f"{above} WHERE acl_l.object_id = acl_o.id AND {self.sql.is_live('acl_a.name')}"
        exists = self.sql.dialect.exists
        return exists(f"acl_objects acl_o WHERE acl_o.name = {name} AND NOT {exists(live)}")

    def is_under_site(self) -> str:
        """True only of rows for which the bindings alone say so."""
        row = self.row
        by_default = row.binding.default_parent == SITE
        if not row.parents:
            return "TRUE" if by_default else "FALSE"
        if not all(map(_always_under_site, row.parents)):
            return "FALSE"
        return "TRUE" if by_default else f"NOT {self.sql.names_no_parent(row)}"

    def all_if(self, condition: str) -> str:
        """True of every row if a condition is, in a form that leaves the other branches of an OR their indexes."""
        sql, key = self.sql, self.sql.keys(self.row)[0]
        if self.row.binding.key.kinds[0] == "int":
            lowest, highest = str(-(2**63)), str(2**63 - 1)
        else:
            other = sql.row(self.row.binding)
            first = f"SELECT {sql.keys(other)[0]} FROM {sql.source(other)} ORDER BY 1"
            lowest, highest = f"({first} LIMIT 1)", f"({first} DESC LIMIT 1)"
        return f"{key} BETWEEN (SELECT CASE WHEN {condition} THEN {lowest} END) AND {highest}"


def from_rows(sql: RowSql, signed_in: str, *, stored: bool) -> FromRows:
    """The caller's groups and roles from rows. `stored` takes in the roles that rows give on stored objects."""
    model, dialect = sql.model, sql.dialect
    parties = []

    def role(rule: RowRule) -> str:
        return dialect.joined([sql.text(rule.role.name)])

    if model.users:
        user = sql.user(model.users)
        own_row = f"{sql.source(user)} WHERE {sql.is_user(user, sql.ids[model.users.key])}"
        parties += [
            f"SELECT {role(rule)}, {ROOT_ID} FROM {own_row} AND {sql.holds(rule, user)}" for rule in model.user_rules
        ]
        if model.groups is not None:
            parties.append(f"SELECT acl_g.party, {ROOT_ID} FROM ({sql.groups()}) acl_g WHERE {signed_in}")
    guarded = [binding for binding in model.stored if stored and model.needs_its_row(binding)]
    for binding in model.stored if stored else ():
        lists = RowLists(sql, row := sql.row(binding), Shared(None), limited=False)
        source = f"{sql.source(row)} {dialect.follow('acl_objects', 'acl_o', f'acl_o.name = {sql.name(row)}')}"
        for rule in model.rules[binding]:
            where = all_of([*sql.is_of_kind(row), lists.holds(rule, (row,))])
            parties.append(f"SELECT {role(rule)}, acl_o.id FROM {source} WHERE {where}")
    parties += [_without_rows(sql, binding) for binding in guarded]
    return FromRows(parties, signed_in, bool(guarded), sql.is_live if model.bindings.live_prefixes else None)


def _without_rows(sql: RowSql, binding: Binding) -> str:
    row = sql.row(binding)
    could_have_one = "acl_o.number IS NOT NULL" if binding.key.kinds == ("int",) else "TRUE"
    return (
        f"SELECT {sql.dialect.joined([sql.text(UNKNOWN)])}, acl_o.id FROM acl_objects acl_o "
        f"WHERE {sql.is_of(binding, 'acl_o.name')} AND {could_have_one} "
        f"AND NOT EXISTS (SELECT 1 FROM {sql.source(row)} WHERE {sql.is_row_of(row, 'acl_o')})"
    )


def _paths(path: Path) -> Iterator[Path]:
    yield path
    for parent in path[-1].parents:
        yield from _paths((*path, parent))


def _always_under_site(row: Row) -> bool:
    link = row.binding.link
    may_name_none = link is None or any(row.mapper.columns[own].nullable for own, _ in link.pairs)
    by_default = row.binding.default_parent == SITE or not may_name_none
    return row.binding.live and by_default and all(map(_always_under_site, row.parents))
