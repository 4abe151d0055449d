"""The clause that `acl.filter` returns.

It is one small element, so that building a query and finding it in SQLAlchemy's cache stay cheap. It unfolds
into SQL only when a statement is first compiled for a database.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from sqlalchemy import Alias, BigInteger, ColumnElement, String, Table, bindparam, engine
from sqlalchemy.exc import CompileError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from acl_middleware.database import internals
from acl_middleware.database.dialects import packed
from acl_middleware.engine.facts import Claim, FromToken, claimed_parties, user_of
from acl_middleware.names import ROOT, SITE
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.listing.conditions import RowLists, Shared, from_rows
from acl_middleware.orm.listing.live_filter import LiveRulesSql
from acl_middleware.orm.rows.model import RowModel
from acl_middleware.orm.rows.sql import RowSql
from acl_middleware.policy.model import Action
from acl_middleware.store import instants
from acl_middleware.store.listing.rules_sql import FromRows, RulesSql


@dataclass(frozen=True, slots=True)
class _Shape:
    """All that the SQL text depends on."""

    model: RowModel
    action: Action
    binding: Binding | None
    token_roles: bool
    hooks: tuple[tuple[str, str], ...] | None


class Allowed(internals.RowCondition):
    """True for the rows on whose object the caller is allowed the action.

    `keys` are the key columns of the binding's model; with no binding, the id of a stored object.
    """

    inherit_cache = True

    def __init__(
        self,
        model: RowModel,
        claim: Claim,
        action: Action,
        keys: Sequence[ColumnElement[Any]],
        binding: Binding | None,
        hooks: Mapping[tuple[str, str], ColumnElement[Any]] | None,
    ) -> None:
        super().__init__(keys)
        policy, claim = model.bindings.policy, model.believed(claim)
        claimed = claim.roles if isinstance(claim, FromToken) else ()
        roles = [role for role in claimed if role not in policy.roles or not policy.roles[role].root]
        self.shape = _Shape(model, action, binding, bool(roles), None if hooks is None else tuple(hooks))
        self.parameters = (
            bindparam("acl_parties", packed([*claimed_parties(claim), *roles]), String, unique=True),
            # Read at each execution, so that a clause that is kept still honours expiry.
            bindparam("acl_now", type_=BigInteger, unique=True, callable_=instants.now),
            *(
                bindparam("acl_id", value, id_type.parameter_type(), unique=True)
                for id_type, value in zip(model.id_types, model.ids(user_of(claim)), strict=True)
                if model.in_use
            ),
        )
        self.hooks = tuple(hooks.values()) if hooks else ()

    def self_group(self, against: Any = None) -> Allowed:
        # The SQL has its own brackets. The default would add "= 1", which hides its parts from the planner.
        return self


class Name(internals.RowCondition):
    """The name of a row's object."""

    inherit_cache = True
    type = String()  # type: ignore[assignment]
    parameters = hooks = ()

    def __init__(self, model: RowModel, binding: Binding, keys: Sequence[ColumnElement[Any]]) -> None:
        super().__init__(keys)
        self.shape = model, binding


def has_filter(statement: Any, dialect: Callable[[], engine.Dialect]) -> bool:
    # Unlike the statement's children, its cache key and its SQL take in the criteria of loader options.
    if (key := internals.cache_key(statement)) is not None:
        return _names_filter(key)
    try:
        return tenants.is_filtered(statement.compile(dialect=dialect()))
    except CompileError:  # it may need its parameters
        return True


def _names_filter(part: object) -> bool:
    if isinstance(part, tuple):
        return any(map(_names_filter, part))
    return isinstance(part, type) and issubclass(part, Allowed)


@compiles(Name)
def _compile_name(element: Name, compiler: SQLCompiler, **_: Any) -> str:
    model, binding = element.shape
    keys = [compiler.process(key) for key in element.row_keys]
    return RowSql(compiler, model).name_from(binding, keys)


@compiles(Allowed)
def _compile(element: Allowed, compiler: SQLCompiler, **options: Any) -> str:
    shape, limited = element.shape, internals.is_limited(compiler)
    model, binding = shape.model, shape.binding
    # What is rendered inside is no result column, even where the clause as a whole is one.
    options = {name: value for name, value in options.items() if name in ("literal_binds", "literal_execute")}
    render, sql = partial(compiler.process, **options), RowSql(compiler, model, options)

    keys = list(map(render, element.row_keys))
    seeds, now, *ids = map(render, element.parameters)
    sql.ids = dict(zip(model.id_types, ids, strict=False))
    hooks = None if shape.hooks is None else dict(zip(shape.hooks, map(render, element.hooks), strict=True))
    shared: dict[str, Any] = {"seeds": seeds, "now": now, "token_roles": shape.token_roles, "hooks": hooks}

    if binding and binding.live:
        row, outer = sql.row(binding), _table_of(element, binding)
        row.tables = {binding.mapper.tables[0]: outer} if outer is not None else row.tables
        ends = (each.binding for each in row.with_ancestors())
        under_stored = any(not each.live or each.default_parent not in (ROOT, SITE) for each in ends)
        # MariaDB works a WITH out anew for each mention, so it would gain nothing.
        common = Shared(internals.hoisting(compiler) if sql.dialect.repeats_recursion else None)
        rows = from_rows(sql, _signed_in(sql, common), stored=under_stored)
        condition = LiveRulesSql(
            RowLists(sql, row, common, limited=limited), shape.action, rows=rows, **shared
        ).live_condition()
        if outer is None:
            match = " AND ".join(map("{} = {}".format, sql.keys(row), keys))
            condition = f"EXISTS (SELECT 1 FROM {sql.source(row)} WHERE {match} AND {condition})"
    else:
        rows = FromRows(is_live=sql.is_live if model.bindings.live_prefixes else None)
        if model.everywhere:
            rows = from_rows(sql, _signed_in(sql, Shared(None)), stored=True)
        rules = RulesSql(sql.dialect, model.bindings.policy, shape.action, bind=sql.text, rows=rows, **shared)
        if binding is None:
            return rules.condition(f"acl_o.id = {keys[0]}", keys[0], "object_id", limited=limited)
        name = sql.spelled(f"{binding.controller}:", binding.key.kinds, keys)
        key, column = (keys[0], "number") if binding.key.kinds == ("int",) else (name, "name")
        condition = rules.condition(f"acl_o.name = {name}", key, column, limited=limited)

    sources = [*(getattr(each, "table", None) for each in element.row_keys[0].base_columns), *sql.tables]
    guards = tenants.filter_guards(compiler, dict.fromkeys(t for t in sources if isinstance(t, Table)), sql.text)
    return f"({' AND '.join([*guards, condition])})" if guards else condition


def _table_of(element: Allowed, binding: Binding) -> Any:
    """The table, or plain alias of it, from which the query takes its rows. None if it may lack some columns."""
    found = getattr(element.row_keys[0], "table", None)
    behind = found.element if isinstance(found, Alias) else found
    return found if binding.mapper.tables == [behind] else None


def _signed_in(sql: RowSql, shared: Shared) -> str:
    """Whether the caller has a row among the users. From here on, their id is NULL if they have none."""
    if (users := sql.model.users) is None:
        return ""
    user = sql.user(users)
    own_row = f"{sql.source(user)} WHERE {sql.is_user(user, sql.ids[users.key])}"
    query = shared(users, lambda: f"SELECT {sql.user_id(user)} FROM {own_row}")
    sql.ids[users.key] = f"({query})"
    return f"EXISTS ({query})"
