"""The clause that `acl.filter` returns.

It is one small element, so that building a query and finding it in SQLAlchemy's cache stay cheap. It unfolds
into SQL only when a statement is first compiled for a database.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Final

from sqlalchemy import BigInteger, ColumnElement, String, Table, bindparam, engine
from sqlalchemy.exc import CompileError
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from acl_middleware.database import internals
from acl_middleware.database.dialects import Dialect, dialect_named, packed
from acl_middleware.engine.facts import Claim, Vouched, claimed_parties
from acl_middleware.orm import tenants
from acl_middleware.orm.keys import Kind
from acl_middleware.policy.model import Action, Policy
from acl_middleware.store import instants
from acl_middleware.store.listing.rules_sql import RulesSql

_PLAIN: Final = re.compile(r"[A-Za-z0-9_:*. -]+")


@dataclass(frozen=True, slots=True)
class _Shape:
    """All that the SQL text depends on."""

    policy: Policy
    action: Action
    kinds: tuple[Kind, ...] | None
    vouched_roles: bool
    hooks: tuple[tuple[str, str], ...] | None


class Allowed(internals.RowCondition):
    """True for the rows on whose object the caller is allowed the action.

    `keys` are a model's key columns, of the given kinds; with `kinds=None`, the id of a stored object.
    """

    inherit_cache = True

    def __init__(
        self,
        policy: Policy,
        claim: Claim,
        action: Action,
        keys: Sequence[ColumnElement[Any]],
        kinds: tuple[Kind, ...] | None,
        hooks: Mapping[tuple[str, str], ColumnElement[Any]] | None,
    ) -> None:
        super().__init__(keys)
        vouched = claim.roles if isinstance(claim, Vouched) else ()
        roles = [role for role in vouched if role not in policy.roles or not policy.roles[role].root]
        self.shape = _Shape(policy, action, kinds, bool(roles), None if hooks is None else tuple(hooks))
        self.parameters = (
            bindparam("acl_parties", packed([*claimed_parties(claim), *roles]), String, unique=True),
            # Read at each execution, so that a clause that is kept still honours expiry.
            bindparam("acl_now", type_=BigInteger, unique=True, callable_=instants.now),
        )
        self.hooks = tuple(hooks.values()) if hooks else ()

    def self_group(self, against: Any = None) -> Allowed:
        # The SQL has its own brackets. The default would add "= 1", which hides its parts from the planner.
        return self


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


@compiles(Allowed)
def _compile(element: Allowed, compiler: SQLCompiler, **options: Any) -> str:
    shape, dialect = element.shape, dialect_named(compiler.dialect.name)
    # What is rendered inside is no result column, even where the clause as a whole is one.
    options = {name: value for name, value in options.items() if name in ("literal_binds", "literal_execute")}

    def render(part: Any) -> str:
        return compiler.process(part, **options)

    @cache
    def bind(value: str) -> str:
        # Only the policy's names come here. Most are plain, and each parameter costs time at every execution.
        return f"'{value}'" if _PLAIN.fullmatch(value) else render(bindparam("acl", value, String, unique=True))

    keys = list(map(render, element.row_keys))
    seeds, now = map(render, element.parameters)
    hooks = None if shape.hooks is None else dict(zip(shape.hooks, map(render, element.hooks), strict=True))
    rules = RulesSql(
        dialect,
        shape.policy,
        shape.action,
        bind=bind,
        seeds=seeds,
        now=now,
        vouched_roles=shape.vouched_roles,
        hooks=hooks,
    )
    if shape.kinds is None:
        return rules.condition(f"acl_o.id = {keys[0]}", keys[0], "object_id")

    parts = [_spelled(dialect, kind, key) for kind, key in zip(shape.kinds, keys, strict=True)]
    if len(parts) > 1:
        slash, slashes, comma, slash_comma = map(bind, ("\\", "\\\\", ",", "\\,"))
        escaped = (f"REPLACE(REPLACE({part}, {slash}, {slashes}), {comma}, {slash_comma})" for part in parts)
        parts = [piece for part in escaped for piece in (comma, part)][1:]
    name = dialect.joined([bind(f"{shape.action.controller}:"), *parts])
    key, column = (keys[0], "number") if shape.kinds == ("int",) else (name, "name")
    condition = rules.condition(f"acl_o.name = {name}", key, column)
    sources = (getattr(each, "table", None) for each in element.row_keys[0].base_columns)
    guards = tenants.filter_guards(compiler, (table for table in sources if isinstance(table, Table)), bind)
    return f"({' AND '.join([*guards, condition])})" if guards else condition


def _spelled(dialect: Dialect, kind: Kind, key: str) -> str:
    """A key's part as `orm.keys` spells it."""
    if kind != "uuid":
        return dialect.joined([dialect.as_text(key)])
    digits = f"LOWER(REPLACE({dialect.as_text(key)}, '-', ''))"  # stored with or without dashes
    groups = (f"SUBSTR({digits}, {start}, {length})" for start, length in ((1, 8), (9, 4), (13, 4), (17, 4), (21, 12)))
    return dialect.joined([piece for group in groups for piece in ("'-'", group)][1:])
