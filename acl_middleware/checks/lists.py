"""`filter` and `objects`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from sqlalchemy import ColumnElement, Select, and_, false, inspect, literal, null, or_, select, true
from sqlalchemy.orm import Mapper
from sqlalchemy.orm.util import AliasedInsp

from acl_middleware.checks.checker import Checker, checked_options
from acl_middleware.checks.hooks import Context
from acl_middleware.checks.principal import Options, Principal, view_of
from acl_middleware.database.runners import Runner
from acl_middleware.engine.facts import Claim
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.names import SITE, quoted
from acl_middleware.orm.listing.filter import Allowed, Name
from acl_middleware.orm.mappers import discriminator
from acl_middleware.policy.model import Action, Policy
from acl_middleware.store.snapshots import wrong_answer
from acl_middleware.store.tables import objects as objects_table


def filter_clause(
    checker: Checker, principal: Principal, action: str, entity: Any, options: Options | None
) -> ColumnElement[bool]:
    described = inspect(entity, raiseerr=False)
    if not isinstance(described, Mapper | AliasedInsp):
        raise InvalidInputError(f"filter takes a bound model, or an alias of one, not {quoted(entity)}.")
    if not checker.bindings.under(described.mapper):
        raise InvalidInputError(f"The model {described.mapper.class_.__name__} is not bound. Bind it with acl.bind.")
    return allowed_rows(checker, principal, described, partial(checker.policy.action, action), options)


def allowed_rows(
    checker: Checker, principal: Principal, described: Any, action_on: Callable[[str], Action], options: Options | None
) -> ColumnElement[bool]:
    """`action_on` gives the action for a controller."""
    entity, options = described.entity, checked_options(options) or {}
    clauses: list[ColumnElement[bool]] = []
    for binding, kinds in checker.bindings.under(described.mapper).items():
        found = action_on(binding.controller)
        hooks = {}
        for name, asked in hooks_of(checker.policy, found):
            context = Context(
                view_of(principal, None, object=None, many_rows=True),
                asked.qualified,
                None,
                dict(options),
                lambda: None,
            )
            hooks[name, asked.qualified] = _hook_clause(checker, name, context, entity)
        keys = [getattr(entity, name).expression for name in binding.key_attributes]
        allowed = Allowed(checker.row_model, checker.claim(principal), found, keys, binding, hooks)
        clauses.append(allowed if kinds is None else and_(discriminator(entity).in_(kinds), allowed))
    return clauses[0] if len(clauses) == 1 else or_(*clauses)


async def objects(
    checker: Checker,
    runner: Runner,
    principal: Principal,
    action: str,
    controller: str,
    limit: int | None,
    after: object,
    options: Options | None,
) -> list[str]:
    policy = checker.policy
    policy.action(action, policy.controller(controller).name)
    checked_options(options)
    checked_limit(limit)
    start = "" if after is None else checker.object_name(after)
    found: list[str] = []
    for member in sorted(policy.family(controller), key=lambda name: f"{name}:"):
        asked = policy.action(action, member)
        # A hook may have no SQL form, so the query then finds candidates, and `check` has the last word.
        with_hooks = bool(hooks_of(policy, asked))
        claim = checker.claim(principal)
        question = repr((claim, asked.qualified))
        last, size = start, limit and (max(limit * 10, 1000) if with_hooks else limit - len(found))
        while limit is None or len(found) < limit:
            name, query = allowed_names(checker, claim, asked, member, None if with_hooks else {}, after=last)
            query = query.add_columns(literal(question)).order_by(name).limit(size)
            rows = await runner.io(checker.store.database.fetch, query, {}, None)
            if any(tuple(row[1:]) != (question,) for row in rows):
                raise wrong_answer()
            names = [row[0] for row in rows]
            if with_hooks:
                decisions = await checker.check_many(runner, principal, action, names, options)
                names = [each for each, decision in zip(names, decisions, strict=True) if decision]
            found += names
            if size is None or len(rows) < size:
                break
            last, size = rows[-1][0], size * 10
    if not found:
        await checker.facts(runner, principal, SITE)  # raises if the reason is tables of another version
    return found[:limit]


def allowed_names(
    checker: Checker, claim: Claim, action: Action, controller: str, hooks: Mapping[Any, Any] | None, after: str = ""
) -> tuple[ColumnElement[Any], Select[Any]]:
    """A query for the names of one controller's allowed objects, stored or live, and its one column."""
    model, binding = checker.row_model, checker.bindings.for_object(f"{controller}:")
    if binding is None or not binding.live:
        stored = objects_table.c.name
        allowed = Allowed(model, claim, action, [objects_table.c.id], None, hooks)
        # One lower bound: of two, SQLite may seek to the wrong one and scan all earlier pages.
        return stored, select(stored).where(stored > max(after, f"{controller}:"), stored < f"{controller};", allowed)
    entity = binding.mapper.class_
    keys = [getattr(entity, name).expression for name in binding.key_attributes]
    name = Name(model, binding, keys)
    query = select(name).select_from(entity).where(Allowed(model, claim, action, keys, binding, hooks))
    query = query.where(name > after) if after else query
    kinds = checker.bindings.under(binding.mapper)[binding]
    return name, query if kinds is None else query.where(discriminator(entity).in_(kinds))


def checked_limit(limit: object, what: str = "limit") -> None:
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, int) or not 0 <= limit < 2**53):
        raise InvalidInputError(f"{what} must be a whole number, 0 or more, or None, not {quoted(limit)}.")


def hooks_of(policy: Policy, action: Action) -> list[tuple[str, Action]]:
    return [(d.qualified, asked) for asked in policy.consulted(action) for d in asked.declarations if d.hook]


def _hook_clause(checker: Checker, name: str, context: Context, entity: Any) -> ColumnElement[Any]:
    where = checker.hooks.get(name).where
    if where is None:
        raise PolicyError(f"The hook of {name!r} has no SQL form. Register it with where=, or use check_many.")
    clause = where(context, entity)
    if clause is None or isinstance(clause, bool):
        return null() if clause is None else true() if clause else false()
    clause = clause.__clause_element__() if hasattr(clause, "__clause_element__") else clause
    if not isinstance(clause, ColumnElement):
        raise PolicyError(f"The where function of {name!r} returned {quoted(clause)}, which is no SQL clause.")
    return clause
