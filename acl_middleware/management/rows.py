"""Finding the application's rows by name, label, parent or rule. Nothing here decides anything."""

from __future__ import annotations

import typing
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, Integer, String, bindparam, cast, or_, tuple_, type_coerce
from sqlalchemy.sql.compiler import SQLCompiler

from acl_middleware.database.internals import Deferred
from acl_middleware.management.ordering import natural, natural_key
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.keys import KeyType
from acl_middleware.orm.rows.model import RowModel
from acl_middleware.orm.rows.rules import RowRule
from acl_middleware.orm.rows.sql import Aliased, Row, RowSql, Verbatim
from acl_middleware.orm.users import Users
from acl_middleware.store.writing.sql import batches


def find_rows(
    connection: Connection,
    model: RowModel,
    source: Binding | Users,
    *,
    among: Collection[str] | None = None,
    text: str = "",
    parent: str = "",
    below: str = "",
    holding: tuple[RowRule, str | None] | None = None,
    after: str | None = None,
    limit: int | None = None,
) -> dict[str, str | None]:
    """The names of the rows that meet all that is given, with their labels.

    `text` is in the name or the label. `parent` is for live rows. `holding` is a rule that is true for a user.
    With `after`, which may be empty, the rows follow it in natural order.
    """
    above = model.bindings.for_object(parent)
    parent_key = above and above.key.read(parent.partition(":")[2])
    values: dict[str, Any] = {"acl_parent": parent, "acl_below": below, "acl_limit": limit}
    values["acl_text"] = f"%{text.replace('/', '//').replace('%', '/%').replace('_', '/_')}%"
    values |= {f"acl_parent{n}": value for n, value in enumerate(parent_key or ())}
    values |= {f"acl_after{n}": value for n, value in enumerate(natural(after or ""))}
    values |= {f"acl_id{n}": value for n, value in enumerate(model.ids(holding and holding[1]))}
    is_default = isinstance(source, Binding) and source.default_parent == parent
    shape = _Shape(
        model, source, among is not None, bool(text), (above if parent_key else None, is_default) if parent else None,
        bool(below), holding[0] if holding else None, after is not None, limit is not None,
    )  # fmt: skip
    if among is None:
        rows: Sequence[Any] = connection.execute(Deferred(shape), values).all()
    else:
        keys = (key if len(key) > 1 else key[0] for name in among if (key := source.key.read(name.partition(":")[2])))
        statement = Deferred(shape)
        rows = [row for batch in batches(keys) for row in connection.execute(statement, values | {"acl_keys": batch})]
    return {name: None if label is None else str(label) for name, label in rows if among is None or name in among}


def row_groups(connection: Connection, model: RowModel) -> set[str]:
    """The groups in which rows put some user."""
    return set() if model.groups is None else set(connection.scalars(Deferred(_Groups(model))))


def may_be_under(binding: Binding, name: str) -> bool:
    """Whether a row of a live model could have this object for its parent."""
    above = binding.bindings.for_object(name)
    return name == binding.default_parent or bool(binding.link and above in binding.bindings.under(binding.link.mapper))


@dataclass(frozen=True)
class _Groups:
    model: RowModel

    def __call__(self, compiler: SQLCompiler) -> str:
        sql, users = RowSql(compiler, self.model), typing.cast("Users", self.model.users)
        user = sql.user(users)
        sql.ids[users.key] = sql.user_id(user)
        return f"SELECT DISTINCT acl_g.party FROM ({sql.groups(user)}) acl_g"


@dataclass(frozen=True)
class _Shape:
    """Writes the statement. Equal shapes share a compiled one, so no value is part of it."""

    model: RowModel
    source: Binding | Users
    among: bool
    text: bool
    parent: tuple[Binding | None, bool] | None
    """The parent's binding, and whether the parent is the default one."""
    below: bool
    rule: RowRule | None
    ordered: bool
    limited: bool

    def __call__(self, compiler: SQLCompiler) -> str:
        sql, source = RowSql(compiler, self.model), self.source
        row: Aliased
        if isinstance(source, Users):
            row = sql.user(source)
            columns: Sequence[Any] = [source.column]
            name, tables, conditions = sql.spelled("user:", source.key.kinds, [sql.user_id(row)]), sql.source(row), []
        else:
            row = sql.row(source)
            columns, name = source.mapper.primary_key, sql.name(row)
            tables = sql.source(row) + (sql.joins(row) if self.parent or self.below else "")
            conditions = list(self._of_objects(sql, row))
        label = None if source.label is None else sql.on(row, source.mapper.columns[source.label.key])
        spelled, key = type_coerce(Verbatim(name), String), natural_key(Verbatim(name))

        conditions += sql.is_of_kind(row)
        if self.among:
            typed = _typed(sql, row, columns, source.key)
            wanted: Any = bindparam("acl_keys", expanding=True)
            conditions.append(sql.render((typed[0] if len(typed) == 1 else tuple_(*typed)).in_(wanted)))
        if self.text:
            texts = [spelled, *([] if label is None else [cast(label, String)])]
            found = or_(*(each.ilike(bindparam("acl_text", type_=String), escape="/") for each in texts))
            conditions.append(f"({sql.render(found)})")
        if self.ordered:
            types: list[Any] = [String, Integer, String]
            start: list[Any] = [bindparam(f"acl_after{n}", type_=type_) for n, type_ in enumerate(types)]
            conditions.append(sql.render(tuple_(*key) > tuple_(*start)))
        conditions += tenants.filter_guards(compiler, sql.tables, sql.text)
        return (
            f"SELECT {name}, {'NULL' if label is None else sql.render(label)} FROM {tables} "
            f"WHERE {' AND '.join(conditions) or 'TRUE'}"
            + (f" ORDER BY {', '.join(map(sql.render, key))}" if self.ordered else "")
            + (f" LIMIT {sql.render(bindparam('acl_limit', type_=Integer))}" if self.limited else "")
        )

    def _of_objects(self, sql: RowSql, row: Row) -> Iterator[str]:
        if self.text and not row.binding.live:  # a row that was never tracked is no object
            yield sql.dialect.exists(f"acl_objects acl_o WHERE acl_o.name = {sql.name(row)}")
        if self.parent:
            above, is_default = self.parent
            ways = [sql.names_no_parent(row) if row.parents else "TRUE"] if is_default else []
            for parent in (each for each in row.parents if each.binding is above):
                typed = _typed(sql, parent, parent.mapper.primary_key, parent.binding.key)
                equal = [sql.render(column == bindparam(f"acl_parent{n}")) for n, column in enumerate(typed)]
                ways.append(" AND ".join([*equal, f"{sql.name(parent)} = {_text(sql, 'acl_parent')}"]))
            yield f"({' OR '.join(ways) or 'FALSE'})"
        if self.below:
            top, follow = _text(sql, "acl_below"), sql.dialect.follow
            live = [each for each in row.with_ancestors() if each is not row and each.binding.live]
            stored = sql.dialect.exists(
                f"acl_objects acl_o {follow('acl_lineage', 'acl_l', 'acl_l.object_id = acl_o.id')} "
                f"{follow('acl_objects', 'acl_a', 'acl_a.id = acl_l.ancestor_id')} "
                f"WHERE acl_o.name = {sql.first_stored(row)} AND acl_a.name = {top}"
            )
            yield f"({' OR '.join([*(f'{sql.name(each)} = {top}' for each in live), stored])})"
        if self.rule:
            for n, id_type in enumerate(self.model.id_types):
                sql.ids[id_type] = sql.render(bindparam(f"acl_id{n}", type_=id_type.parameter_type()))
            yield f"({', '.join(sql.keys(row))}) IN ({sql.rows_of(self.rule)})"


def _typed(sql: RowSql, row: Aliased, columns: Sequence[Any], key: KeyType) -> list[Any]:
    return [type_coerce(sql.on(row, column), key.parameter_type(n)) for n, column in enumerate(columns)]


def _text(sql: RowSql, parameter: str) -> str:
    return sql.dialect.as_text(sql.render(bindparam(parameter, type_=String)))
