"""The application's rows and their rules as pieces of SQL, for checks and lists alike."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any, Final
from uuid import UUID

from sqlalchemy import ColumnClause, ColumnElement, FromClause, String, bindparam
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import Mapper
from sqlalchemy.sql import operators, visitors
from sqlalchemy.sql.compiler import SQLCompiler

from acl_middleware.database import internals
from acl_middleware.database.dialects import dialect_named
from acl_middleware.limits import KEY_LENGTH
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.keys import KeyType, Kind, kind_of
from acl_middleware.orm.mappers import identities
from acl_middleware.orm.rows.model import RowModel, parents_of
from acl_middleware.orm.rows.rules import CALLER, RowRule
from acl_middleware.orm.users import Users

_PLAIN: Final = re.compile(r"[A-Za-z0-9_:;*. -]+")
_UUID: Final = "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"


class Verbatim(ColumnElement[Any]):
    """SQL that this compiler has already rendered."""

    inherit_cache = False

    def __init__(self, sql: str) -> None:
        self.sql = sql


@compiles(Verbatim)
def _compile_verbatim(element: Verbatim, compiler: SQLCompiler, **_: Any) -> str:
    return element.sql


@dataclass(eq=False)
class Aliased:
    """One row of a model, under the names that its tables have in a statement."""

    mapper: Mapper[Any]
    tables: Mapping[Any, FromClause]
    kinds: Sequence[Any]
    """The discriminator's values that it may have. Empty means any."""


@dataclass(eq=False)
class Row(Aliased):
    binding: Binding
    parents: list[Row] = field(default_factory=list)
    """For a live row: one for each binding that its parent may have."""

    def with_ancestors(self) -> Iterator[Row]:
        yield self
        for parent in self.parents:
            yield from parent.with_ancestors()


@dataclass(eq=False)
class UserRow(Aliased):
    users: Users


class RowSql:
    def __init__(self, compiler: SQLCompiler, model: RowModel, options: Mapping[str, Any] | None = None) -> None:
        self.dialect = dialect_named(compiler.dialect.name)
        self.on_postgresql = compiler.dialect.name == "postgresql"
        self.on_sqlite = compiler.dialect.name in ("sqlite", "default")
        self.model = model
        self.ids: dict[KeyType, str] = {}
        """The caller's id as each of the model's `id_types`."""
        self.tables: dict[Any, None] = {}
        """The models' tables that have been used."""
        self._compiler = compiler
        self._options = options or {}
        self._aliases = count()
        self.text = cache(self._text)

    def render(self, element: Any, id_type: KeyType | None = None, **options: Any) -> str:
        setattr(self._compiler, CALLER, id_type and self._exact(id_type, self.ids[id_type]))
        with internals.apart(self._compiler):
            return self._compiler.process(element, **self._options, **options)

    def _text(self, value: str) -> str:
        # Only the policy's names come here. Most are plain, and each parameter costs time at every execution.
        return f"'{value}'" if _PLAIN.fullmatch(value) else self.render(bindparam("acl", value, String, unique=True))

    # Rows

    def row(self, binding: Binding, among: Mapper[Any] | None = None) -> Row:
        """A row of the binding that is also of the class `among`, with the rows above it if it is live."""
        mapper = among if among and among.isa(binding.mapper) else binding.mapper
        kinds = identities([each for each in mapper.self_and_descendants if binding.bindings.of(each) is binding])
        row = Row(mapper, self._aliased(mapper), kinds, binding)
        if binding.live and binding.link:
            row.parents = [self.row(parent, binding.link.mapper) for parent in parents_of(binding)]
        return row

    def _aliased(self, mapper: Mapper[Any]) -> dict[Any, FromClause]:
        """The base's table comes first."""
        line = [mapper] if mapper.concrete else reversed(list(mapper.iterate_to_root()))
        tables = dict.fromkeys(each.local_table for each in line)
        self.tables |= tables
        return {table: table.alias(f"acl_p{next(self._aliases)}") for table in tables}

    def on(self, row: Aliased, clause: Any) -> Any:
        """A clause on a model's own tables, for this row."""

        def replace(element: Any, **kw: Any) -> Any:
            if isinstance(element, ColumnClause) and element.table in row.tables:
                return row.tables[element.table].c[element.key]
            return None

        return visitors.replacement_traverse(clause, {}, replace)

    def column(self, row: Aliased, attribute: str) -> str:
        return self.render(self.on(row, row.mapper.columns[attribute]))

    def keys(self, row: Aliased) -> list[str]:
        return [self.render(self.on(row, column)) for column in row.mapper.primary_key]

    def source(self, row: Aliased) -> str:
        """For FROM, with `is_of_kind` in the WHERE."""
        first, *others = (self.render(alias, asfrom=True) for alias in row.tables.values())
        joined = {each.local_table: each.inherit_condition for each in row.mapper.iterate_to_root() if not each.single}
        conditions = (self.render(self.on(row, joined[table])) for table in list(row.tables)[1:])
        return first + "".join(map(" JOIN {} ON {}".format, others, conditions))

    def is_of_kind(self, row: Aliased) -> list[str]:
        if row.mapper.polymorphic_on is None or row.mapper.concrete or not row.kinds:
            return []
        column = self.on(row, row.mapper.polymorphic_on)
        kinds = (self.render(bindparam(None, kind, column.type)) for kind in row.kinds)
        return [f"{self.render(column)} IN ({', '.join(kinds)})"]

    def joins(self, row: Row) -> str:
        """The rows above, each of which is NULL if there is none."""
        sql = ""
        for parent in row.parents:
            source = self.source(parent) if len(parent.tables) == 1 else f"({self.source(parent)})"
            sql += f" LEFT JOIN {source} ON {self.is_parent(row, parent)}{self.joins(parent)}"
        return sql

    def references(self, row: Row, parent: Row) -> tuple[list[str], list[str]]:
        """The row's foreign key, and the parent's columns that it refers to."""
        pairs = row.binding.link.pairs if row.binding.link else ()
        return [self.column(row, own) for own, _ in pairs], [self.column(parent, theirs) for _, theirs in pairs]

    def is_parent(self, row: Row, parent: Row) -> str:
        own, theirs = self.references(row, parent)
        # SQLite compares by the collation on the left, and lists say `own IN (theirs)`.
        return " AND ".join([*map("{} = {}".format, own, theirs), *self.is_of_kind(parent)])

    def names_no_parent(self, row: Row) -> str:
        return f"({' OR '.join(f'{own} IS NULL' for own in self.references(row, row.parents[0])[0])})"

    def is_there(self, row: Row) -> str:
        return f"{self.keys(row)[0]} IS NOT NULL"

    def first_stored(self, row: Row) -> str:
        """The name of the first stored object from this row up. NULL if a parent cannot be read."""
        if not row.binding.live:
            return self.name(row)
        default = self.dialect.joined([self.text(row.binding.default_parent)])
        above = "".join(f" WHEN {self.is_there(parent)} THEN {self.first_stored(parent)}" for parent in row.parents)
        return f"CASE WHEN {self.names_no_parent(row)} THEN {default}{above} END" if above else default

    # Names and keys

    def name(self, row: Row) -> str:
        return self.name_from(row.binding, self.keys(row))

    def name_from(self, binding: Binding, keys: Sequence[str]) -> str:
        return self.spelled(f"{binding.controller}:", binding.key.kinds, self._as_loaded(binding, keys))

    def _as_loaded(self, binding: Binding, keys: Sequence[str]) -> list[str]:
        """A cast would drop the padding that an instance's key has, and miss what was written on the instance."""
        return [
            f"CASE WHEN {key} IS NOT NULL THEN CONCAT({key}) END" if self._is_padded(binding, type_) else key
            for key, type_ in zip(keys, binding.key.types, strict=True)
        ]

    def _is_padded(self, binding: Binding, type_: Any) -> bool:
        if not (binding.live and self.on_postgresql and kind_of(type_) == "text"):
            return False
        return bool(re.match(r"N?CHAR\b", type_.compile(self._compiler.dialect)))

    def spelled(self, prefix: str, kinds: Sequence[Kind], keys: Sequence[str]) -> str:
        """A name as `orm.keys` spells it."""
        parts = [self._part(kind, key) for kind, key in zip(kinds, keys, strict=True)]
        if len(parts) > 1:
            slash, slashes, comma, slash_comma = map(self.text, ("\\", "\\\\", ",", "\\,"))
            escaped = (f"REPLACE(REPLACE({part}, {slash}, {slashes}), {comma}, {slash_comma})" for part in parts)
            parts = [piece for part in escaped for piece in (comma, part)][1:]
        return self.dialect.joined([self.text(prefix), *parts])

    def _part(self, kind: Kind, key: str) -> str:
        dialect = self.dialect
        if kind != "uuid":
            return dialect.joined([dialect.as_text(key)])
        digits = f"LOWER(REPLACE({dialect.as_text(key)}, '-', ''))"  # stored with or without dashes
        groups = (f"SUBSTR({digits}, {start}, {size})" for start, size in ((1, 8), (9, 4), (13, 4), (17, 4), (21, 12)))
        return dialect.joined([piece for group in groups for piece in ("'-'", group)][1:])

    def is_of(self, binding: Binding, name: str) -> str:
        """Whether an object's name is one of the binding's."""
        return f"({name} > {self.text(f'{binding.controller}:')} AND {name} < {self.text(f'{binding.controller};')})"

    def is_live(self, name: str) -> str:
        return f"({' OR '.join(self.is_of(each, name) for each in self.model.bindings if each.live) or 'FALSE'})"

    def key_in(self, binding: Binding, obj: str) -> str | None:
        """The key in the name of a row of `acl_objects`, in a form for which the model's index can be used."""
        if len(binding.key.kinds) > 1:
            return None
        kind, type_ = binding.key.kinds[0], binding.key.types[0]
        key = f"SUBSTR({obj}.name, {len(binding.controller) + 2})"
        if self._is_unsigned(type_):  # `number` is signed
            return f"CASE WHEN {key} REGEXP '^[0-9]+$' THEN CAST({key} AS UNSIGNED) END"
        if kind == "int":
            return f"{obj}.number"
        if kind == "uuid":
            dialect = self._compiler.dialect
            if self.on_postgresql and type_.compile(dialect) == "UUID":
                return f"CASE WHEN {key} ~ '{_UUID}' THEN CAST({key} AS UUID) END"
            probe = UUID(int=1) if getattr(type_, "as_uuid", True) else str(UUID(int=1))
            convert = type_.dialect_impl(dialect).bind_processor(dialect)
            key = key if "-" in str(convert(probe) if convert else probe) else f"REPLACE({key}, '-', '')"
        if self.on_postgresql:
            key = f"CAST({key} AS bpchar)" if self._is_padded(binding, type_) else key
            collation = getattr(type_, "collation", None) or "default"
            return f"{key} COLLATE {self._compiler.preparer.quote_identifier(collation)}"
        return key if self.on_sqlite else self.dialect.joined([key])

    def _is_unsigned(self, type_: Any) -> bool:
        """Whether it holds integers from 2**63 up."""
        if self.on_sqlite or self.on_postgresql or kind_of(type_) != "int":
            return False
        return bool(re.match(r"BIGINT\S* UNSIGNED", type_.compile(self._compiler.dialect)))

    def has_name(self, row: Row) -> str:
        """False if no check would take the row's key."""
        key, keys = row.binding.key, self._as_loaded(row.binding, self.keys(row))
        found = [f"{each} < {2**63}" for each, type_ in zip(keys, key.types, strict=True) if self._is_unsigned(type_)]
        if "text" in key.kinds:
            spelled = self.spelled("", key.kinds, keys) if len(keys) > 1 else self.dialect.as_text(keys[0])
            found.append(f"{'LENGTH' if self.on_sqlite else 'CHAR_LENGTH'}({spelled}) BETWEEN 1 AND {KEY_LENGTH}")
        return " AND ".join(found) or "TRUE"

    def is_row_of(self, row: Row, obj: str) -> str:
        key = self.key_in(row.binding, obj)
        found = [f"{self.keys(row)[0]} = {key}"] if key else []
        return " AND ".join([*found, f"{self.name(row)} = {obj}.name", *self.is_of_kind(row)])

    # The caller

    def user(self, users: Users) -> UserRow:
        kinds = identities(list(users.mapper.self_and_descendants)) if users.mapper.inherits else []
        return UserRow(users.mapper, self._aliased(users.mapper), kinds, users)

    def user_id(self, user: UserRow) -> str:
        return self.column(user, user.users.attribute)

    def is_user(self, user: UserRow, value: str) -> str:
        values = dict.fromkeys([value, self._exact(user.users.key, value)])  # the first is for the index
        return " AND ".join([*(f"{self.user_id(user)} = {each}" for each in values), *self.is_of_kind(user)])

    def _exact(self, id_type: KeyType, value: str) -> str:
        if id_type.kinds != ("text",):
            return value
        if self.on_postgresql and not getattr(id_type.types[0], "collation", None):
            return self.dialect.as_text(value)  # exact already, and naming a collation would cost the index
        return f"({self.dialect.joined([value])})"

    def groups(self, user: UserRow | None = None) -> str:
        """A query for the caller's groups, as `party`. With a row of users, for each one's, with their `id`."""
        query: Any = self.model.groups
        column = query.selected_columns[0]
        query = query.with_only_columns(column.label("name"), maintain_column_froms=True)
        if user:
            query = query.add_columns(self.on(user, user.users.column).label("id"))
        party = self.spelled("group:", [kind_of(column.type) or "text"], ["acl_q.name"])
        source = f"({self.render(query, self.model.id_types[0])}) acl_q WHERE acl_q.name IS NOT NULL"
        return f"SELECT {party} AS party{', acl_q.id' if user else ''} FROM {source}"

    # Rules

    def holds(self, rule: RowRule, row: Aliased) -> str:
        """For one row at a time. Unless the rule is flat, the row's tables must have aliases of ours."""
        if rule.flat is not None:
            sql = self.render(self.on(row, rule.flat).self_group(operators.and_), rule.id_type)
        else:
            pairs = zip(rule.query.selected_columns, self.keys(row), strict=True)
            query = rule.query.where(*(ours == Verbatim(theirs) for ours, theirs in pairs))
            sql = f"EXISTS ({self.render(query, rule.id_type)})"
        return f"({sql})" if rule.plain or not rule.id_type else f"({self.ids[rule.id_type]} IS NOT NULL AND {sql})"

    def rows_of(self, rule: RowRule) -> str:
        """A query for the keys of all rows of which a rule is true."""
        query = rule.query
        if rule.id_type and not rule.plain:
            query = query.where(Verbatim(self.ids[rule.id_type]).is_not(None))
        return self.render(query, rule.id_type)
