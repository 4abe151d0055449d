"""`filter`, `objects` and `who`."""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from typing import Any

from sqlalchemy import ColumnElement, and_, false, inspect, literal, null, or_, select, true
from sqlalchemy.orm import Mapper
from sqlalchemy.orm.util import AliasedInsp

from acl_middleware.checks.checker import Asking, Checker, checked_options
from acl_middleware.checks.hooks import Context
from acl_middleware.checks.principal import Options, Principal, view_of
from acl_middleware.database.runners import Runner
from acl_middleware.errors import ACLError, InvalidInputError, PolicyError
from acl_middleware.names import SITE, quoted
from acl_middleware.orm.bindings import discriminator
from acl_middleware.orm.filter import Allowed
from acl_middleware.policy.model import Action, Policy
from acl_middleware.store.listing.audience import Audience
from acl_middleware.store.snapshots import wrong_answer
from acl_middleware.store.tables import objects as objects_table


@dataclass(frozen=True, slots=True)
class Who:
    """Who is allowed an action on an object."""

    users: list[str]
    """The allowed ones among the users that the store knows, sorted."""
    others: bool
    """Whether a signed-in user of whom the store knows nothing is allowed."""
    anonymous: bool


def filter_clause(
    checker: Checker, principal: Principal, action: str, entity: Any, options: Options | None
) -> ColumnElement[bool]:
    described = inspect(entity, raiseerr=False)
    if not isinstance(described, Mapper | AliasedInsp):
        raise InvalidInputError(f"filter takes a bound model, or an alias of one, not {quoted(entity)}.")
    if not (bindings := checker.bindings.under(described.mapper)):
        raise InvalidInputError(f"The model {described.mapper.class_.__name__} is not bound. Bind it with acl.bind.")
    entity, options = described.entity, checked_options(options) or {}
    clauses: list[ColumnElement[bool]] = []
    for binding, kinds in bindings.items():
        found = checker.policy.action(action, binding.controller)
        hooks = {}
        for name, asked in _hooks_of(checker.policy, found):
            context = Context(
                view_of(principal, None, object=None, many_rows=True),
                asked.qualified,
                None,
                dict(options),
                lambda: None,
            )
            hooks[name, asked.qualified] = _hook_clause(checker, name, context, entity)
        keys = [getattr(entity, name).expression for name in binding.key_attributes]
        allowed = Allowed(checker.policy, checker.claim(principal), found, keys, binding.key.kinds, hooks)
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
        with_hooks = bool(_hooks_of(policy, asked))
        allowed = Allowed(
            policy, checker.claim(principal), asked, [objects_table.c.id], None, None if with_hooks else {}
        )
        name = objects_table.c.name
        question = repr((checker.claim(principal), asked.qualified))
        query = select(name, literal(question)).where(name < f"{member};", allowed).order_by(name)
        last, size = max(start, f"{member}:"), limit and (max(limit * 10, 1000) if with_hooks else limit - len(found))
        while limit is None or len(found) < limit:
            rows = await runner.io(checker.store.database.fetch, query.where(name > last).limit(size), {}, None)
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


async def who(checker: Checker, runner: Runner, action: str, obj: object, options: Options | None) -> Who:
    target = SITE if obj is None else checker.object_name(obj)
    asked = checker.action_on(action, target, named=obj is not None)
    asking = Asking(checker, runner, None, options, {target: obj})

    async def allows(audience: Audience, user: str | None) -> bool:
        asking.user = user
        return bool(await asking.decide(audience.facts(user), asked))

    # Unless a hook or a crowd lets strangers in, only the users that some entry leads to need to be read.
    everybody = bool(_hooks_of(checker.policy, asked))
    audience = await runner.io(Audience, checker.store.database, checker.policy, asked, target, everybody)
    if not everybody and await allows(audience, _stranger(audience.users)):
        audience = await runner.io(Audience, checker.store.database, checker.policy, asked, target, True)
    users = []
    for position, user in enumerate(audience.users, 1):
        if await allows(audience, user):
            users.append(user)
        if runner.on_loop and position % 200 == 0:
            await runner.sleep(0)
    try:
        others = await allows(audience, _stranger(audience.users))
    except ACLError:
        raise
    except Exception:  # a hook that fails for a user whom the application does not know lets no such user in
        others = False
    return Who(users, others, await allows(audience, None))


def _stranger(known: list[str]) -> str:
    """A user of whom nothing is stored, with an id of the kind that hooks are used to."""
    if not all(user.removeprefix("user:").isdecimal() for user in known):
        return f"user:{uuid.uuid4()}"
    taken = set(known)
    return next(user for number in range(2**31 - 1, 0, -1) if (user := f"user:{number}") not in taken)


def checked_limit(limit: object, what: str = "limit") -> None:
    if limit is not None and (isinstance(limit, bool) or not isinstance(limit, int) or not 0 <= limit < 2**53):
        raise InvalidInputError(f"{what} must be a whole number, 0 or more, or None, not {quoted(limit)}.")


def _hooks_of(policy: Policy, action: Action) -> list[tuple[str, Action]]:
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
