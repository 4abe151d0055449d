"""Reading the rows that a decision needs, in the statement that reads the store's revision."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final

from sqlalchemy import Executable, String, TextClause, bindparam, tuple_, type_coerce
from sqlalchemy.sql.compiler import SQLCompiler

from acl_middleware.database.dialects import packed
from acl_middleware.database.internals import Deferred
from acl_middleware.names import key_problem
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.rows.model import RowModel
from acl_middleware.orm.rows.rules import RowRule
from acl_middleware.orm.rows.sql import Row, RowSql, UserRow
from acl_middleware.store.snapshots import wrong_answer

# These follow the kinds of `store.snapshots`, and have the same six columns.
QUESTION, ROWS, USER, GROUP = range(100, 104)
_STATEMENTS: Final = 500

Fetch = Callable[[Executable, Mapping[str, Any]], Sequence[Any]]


@dataclass(slots=True)
class Reading:
    """What the rows said."""

    chains: dict[str, tuple[list[str], str | None]] = field(default_factory=dict)
    """For a live target: it and its live ancestors, then the first stored one; None if a parent cannot be read."""
    stored: set[str] = field(default_factory=set)
    """The live objects for which the store holds something."""
    seen: set[str] = field(default_factory=set)
    held: dict[tuple[str | None, str], dict[RowRule, None]] = field(default_factory=lambda: defaultdict(dict))
    """By user and object, the rules that are true. Those for everyone are under None."""
    users: dict[str, list[RowRule]] = field(default_factory=dict)
    """The users who have a row, with the rules that are true of it."""
    groups: dict[str | None, list[str]] = field(default_factory=lambda: defaultdict(list))


class RowQuery:
    """The rows for some targets and one caller or, with `everyone`, for each of the users."""

    def __init__(self, model: RowModel, user: str | None, targets: Sequence[str], *, everyone: bool = False) -> None:
        self._model, self._user, self._everyone = model, user, everyone
        keys: dict[Binding, list[Any]] = {}
        stored = []
        for name in targets:
            if (binding := model.bindings.for_object(name)) is None or not binding.live:
                stored.append(name)
            elif values := binding.key.read(name.partition(":")[2]):
                keys.setdefault(binding, []).append(values if len(values) > 1 else values[0])
        self._parameters: dict[str, Any] = {"acl_question": packed([user or "", *targets])}
        self._parameters.update((f"acl_id{n}", value) for n, value in enumerate(model.ids(user)))
        if model.stored and stored:
            self._parameters["acl_stored"] = packed(stored)
        # One key is compared with "=", which spares each execution the rewriting of a list.
        self._live = tuple((binding, len(found) > 1 or len(binding.key.kinds) > 1) for binding, found in keys.items())
        for n, (binding, many) in enumerate(self._live):
            self._parameters[f"acl_keys{n}"] = keys[binding] if many else keys[binding][0]

    def run(self, fetch: Fetch, base: TextClause, parameters: Mapping[str, Any]) -> tuple[list[Any], Reading]:
        """Returns the rows of the base statement, and what ours said."""
        statements = self._model.statements
        shape = base, self._live, "acl_stored" in self._parameters, self._everyone
        if (writer := statements.get(shape)) is None:
            if len(statements) > _STATEMENTS:
                statements.clear()
            writer = statements[shape] = _Writer(self._model, *shape)
        theirs: list[Any] = []
        ours: list[Any] = []
        for row in fetch(writer.statement, {**parameters, **self._parameters}):
            if len(row) != 6 or not isinstance(row[0], int):
                raise wrong_answer()
            (ours if row[0] >= QUESTION else theirs).append(row)
        if [row[1] for row in ours if row[0] == QUESTION] != [self._parameters["acl_question"]]:
            raise wrong_answer()
        return theirs, self._parse(ours, writer.layouts)

    def _parse(self, rows: Sequence[Any], layouts: Mapping[int, Sequence[Binding]]) -> Reading:
        reading, model = Reading(), self._model
        for kind, first, second, branch, _, _ in rows:
            if kind == USER:
                reading.users[first] = [rule for n, rule in enumerate(model.user_rules) if second[n] == "1"]
            elif kind == GROUP and not key_problem(first.removeprefix("group:")):
                reading.groups[second or self._user].append(first)
            elif kind == ROWS:
                holder, above, *names = json.loads(first)
                flags = iter(second)
                for binding, name in zip(layouts[branch], names, strict=True):
                    is_stored = next(flags) == "1"
                    rules = [rule for rule in model.rules[binding] if next(flags) == "1"]
                    if name is None:
                        continue
                    reading.seen.add(name)
                    if is_stored:
                        reading.stored.add(name)
                    for rule in rules:
                        if rule.id_type is None:
                            reading.held[None, name][rule] = None
                        elif user := holder or self._user:
                            reading.held[user, name][rule] = None
                if layouts[branch][0].live:
                    reading.chains[names[0]] = [name for name in names if name is not None], above
        return reading


class _Writer:
    """Writes one statement, as often as a compiler asks."""

    def __init__(
        self, model: RowModel, base: TextClause, live: Sequence[tuple[Binding, bool]], stored: bool, everyone: bool
    ) -> None:
        self._model, self._base, self._live, self._stored, self._everyone = model, base, live, stored, everyone
        self.layouts: dict[int, list[Binding]] = {}
        """For each branch, the binding of each name in its rows."""
        self.statement = Deferred(self._write)

    def _write(self, compiler: SQLCompiler) -> str:
        sql, model = RowSql(compiler, self._model), self._model
        for n, id_type in enumerate(model.id_types):
            sql.ids[id_type] = sql.render(bindparam(f"acl_id{n}", type_=id_type.parameter_type()))
        sources = list(self._sources(sql))
        branches = [sql.render(self._base)]
        for branch, (row, source) in enumerate(sources):
            self.layouts[branch] = [each.binding for each in _described(row)]
            branches.append(self._rows(sql, branch, row, source, None))
        if model.users:
            branches += self._users(sql, sql.user(model.users), sources)
        guards = " AND ".join(tenants.filter_guards(compiler, sql.tables, sql.text)) or "TRUE"
        question = sql.dialect.as_text(sql.render(bindparam("acl_question", type_=String)))
        return " UNION ALL ".join([*branches, _select(sql, QUESTION, question, None, 0, f"acl_state WHERE {guards}")])

    def _sources(self, sql: RowSql) -> Iterator[tuple[Row, str]]:
        """Each kind of row that is wanted, with its FROM and WHERE."""
        starts = []
        for n, (binding, many) in enumerate(self._live):
            row = sql.row(binding)
            wanted = " AND ".join([_has_key(sql, row, f"acl_keys{n}", many), *sql.is_of_kind(row)])
            source = sql.source(row) + sql.joins(row)
            yield row, f"{source} WHERE {wanted}"
            starts.append((source, sql.first_stored(row), wanted))
        if self._stored:
            names = sql.dialect.unpacked(sql.render(bindparam("acl_stored", type_=String)))
            starts.append((f"({names}) acl_t", "acl_t.value", "TRUE"))
        follow = sql.dialect.follow
        for binding in self._model.stored:
            for source, name, wanted in starts:
                row = sql.row(binding)
                path = (
                    f"{follow('acl_objects', 'acl_o', f'acl_o.name = {name}')} "
                    f"{follow('acl_lineage', 'acl_l', 'acl_l.object_id = acl_o.id')} "
                    f"{follow('acl_objects', 'acl_a', 'acl_a.id = acl_l.ancestor_id')}"
                )
                where = f"{wanted} AND {sql.is_of(binding, 'acl_a.name')} AND {sql.is_row_of(row, 'acl_a')}"
                yield row, f"{source} {path} CROSS JOIN {sql.source(row)} WHERE {where}"

    def _rows(self, sql: RowSql, branch: int, row: Row, source: str, holder: str | None) -> str:
        conditions = []
        for each in _described(row):
            stored = f"acl_objects acl_s WHERE acl_s.name = {sql.name(each)}"
            conditions.append(sql.dialect.exists(stored) if each.binding.live and not holder else "FALSE")
            conditions += [sql.holds(rule, each) for rule in self._model.rules[each.binding]]
        names = ", ".join([holder or "NULL", sql.first_stored(row), *map(sql.name, _described(row))])
        array = sql.dialect.as_text(f"{'json_build_array' if sql.on_postgresql else 'JSON_ARRAY'}({names})")
        return _select(sql, ROWS, array, _flags(sql, conditions), branch, source)

    def _users(self, sql: RowSql, user: UserRow, sources: Sequence[tuple[Row, str]]) -> Iterator[str]:
        model, key = self._model, user.users.key
        name = sql.spelled("user:", key.kinds, [sql.user_id(user)])
        if self._everyone:
            sql.ids[key] = sql.user_id(user)
            for branch, (row, source) in enumerate(sources):
                rules = [(rule, each) for each in _described(row) for rule in model.rules[each.binding]]
                if personal := " OR ".join(sql.holds(rule, each) for rule, each in rules if rule.id_type):
                    yield self._rows(sql, branch, row, f"{sql.source(user)} CROSS JOIN {source} AND ({personal})", name)
        flags = _flags(sql, [sql.holds(rule, user) for rule in model.user_rules])
        yield _select(sql, USER, name, flags, 0, f"{sql.source(user)} WHERE {sql.is_user(user, sql.ids[key])}")
        if model.groups is not None:
            owner = sql.spelled("user:", key.kinds, ["acl_g.id"]) if self._everyone else None
            yield _select(sql, GROUP, "acl_g.party", owner, 0, f"({sql.groups(user if owner else None)}) acl_g")


def _has_key(sql: RowSql, row: Row, parameter: str, many: bool) -> str:
    key = row.binding.key
    columns = [type_coerce(sql.on(row, each), key.parameter_type(n)) for n, each in enumerate(row.mapper.primary_key)]
    if not many:
        return sql.render(columns[0] == bindparam(parameter, type_=key.parameter_type()))
    return sql.render((columns[0] if len(columns) == 1 else tuple_(*columns)).in_(bindparam(parameter, expanding=True)))


def _described(row: Row) -> list[Row]:
    return [each for each in row.with_ancestors() if each is row or each.binding.live]


def _flags(sql: RowSql, conditions: Sequence[str]) -> str | None:
    digits = [f"CASE WHEN {condition} THEN '1' ELSE '0' END" for condition in conditions]
    return sql.dialect.joined(digits) if digits else None


def _select(sql: RowSql, kind: int, first: str, second: str | None, number: int, source: str) -> str:
    dialect = sql.dialect
    texts = f"{dialect.joined([first])}, {dialect.joined([second]) if second else dialect.no_text}"
    return f"SELECT {kind}, {texts}, {number}, {dialect.no_number}, {dialect.no_number} FROM {source}"
