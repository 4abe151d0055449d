"""All that an ACL reads from the application's rows, checked as a whole."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from sqlalchemy import Select, Table
from sqlalchemy.exc import NoReferenceError

from acl_middleware.engine.facts import Claim, FromToken
from acl_middleware.errors import InvalidInputError
from acl_middleware.orm.bindings import Binding, Bindings
from acl_middleware.orm.mappers import can_configure
from acl_middleware.orm.rows.rules import NeedsUsers, RowRule, RuleBuilder


class RowModel:
    """Made on first use, and again after each `bind`."""

    def __init__(self, bindings: Bindings) -> None:
        self.bindings = bindings
        self.users = users = bindings.users
        self.rules: dict[Binding, tuple[RowRule, ...]] = {}
        for binding in bindings:
            self.rules[binding] = (*(self.rules[binding.base] if binding.base else ()), *_own_rules(binding))
            if bindings.live_prefixes:
                _check_place(binding)
        self.user_rules, self.groups = _user_rules(bindings)
        every = [*self.user_rules, *(rule for rules in self.rules.values() for rule in rules)]
        self.roles = tuple(sorted({rule.role.name for rule in every}))
        """Every role that rows can give."""
        self.id_types = (users.key,) if users else tuple(dict.fromkeys(r.id_type for r in every if r.id_type))
        self.stored = [binding for binding, rules in self.rules.items() if rules and not binding.live]
        """The stored models that have rules."""
        self.everywhere = bool(self.stored or self.user_rules or self.groups is not None)
        """Whether checks on stored objects read rows too."""
        self.in_use = self.everywhere or bool(bindings.live_prefixes)
        self.statements: dict[object, Any] = {}

    def reads_rows(self, target: str) -> bool:
        return self.everywhere or self.bindings.is_live(target)

    def believed(self, claim: Claim) -> Claim:
        """A token cannot give a role that rows give."""
        if self.roles and isinstance(claim, FromToken):
            return claim._replace(roles=tuple(role for role in claim.roles if role not in self.roles))
        return claim

    def ids(self, user: str | None) -> list[Any]:
        """A user's id as each of `id_types`; None where it is not the one plain spelling of such a value."""
        read = (id_type.read(user.removeprefix("user:")) if user else None for id_type in self.id_types)
        return [values and values[0] for values in read]

    def needs_its_row(self, binding: Binding) -> bool:
        """For a stored model: whether an object whose row cannot be read is unknown, since a deny could be missed."""
        return any(rule.role.denies for rule in self.rules[binding])


def check_early(bindings: Bindings, changed: Iterable[Binding]) -> None:
    """Raise now for the mistakes that no later `bind` or model could mend."""
    with suppress(NoReferenceError):
        if bindings.users and can_configure(bindings.users.mapper):
            _user_rules(bindings)
        for binding in changed:
            if binding.roles and can_configure(binding.mapper):
                builder = RuleBuilder(binding.mapper, bindings.users, binding.parent)
                for role, rule in binding.roles:
                    with suppress(NeedsUsers):
                        builder.on_rows(role, rule)


def parents_of(binding: Binding) -> Iterator[Binding]:
    if binding.link:
        yield from binding.bindings.under(binding.link.mapper)


def _own_rules(binding: Binding) -> list[RowRule]:
    if not (binding.live or binding.roles):
        return []
    if not all(isinstance(each.local_table, Table) for each in binding.mapper.iterate_to_root()):
        raise InvalidInputError(f"{binding.mapper.class_.__name__} must be mapped to tables for its rows to be read.")
    builder = RuleBuilder(binding.mapper, binding.bindings.users, binding.parent)
    return [builder.on_rows(role, rule) for role, rule in binding.roles]


def _user_rules(bindings: Bindings) -> tuple[tuple[RowRule, ...], Select[Any] | None]:
    if (users := bindings.users) is None or not (users.roles or users.groups):
        return (), None
    builder = RuleBuilder(users.mapper, users)
    rules = tuple(builder.clause(role, rule) for role, rule in users.roles)
    return rules, builder.groups(users.groups) if users.groups else None


def _check_place(binding: Binding, below: tuple[Binding, ...] = ()) -> None:
    name = binding.mapper.class_.__name__
    if binding.bindings.is_live(binding.default_parent):
        raise InvalidInputError(f"The default_parent of {name} must be stored, and {binding.default_parent} is live.")
    if binding in below:
        raise InvalidInputError(
            f"{name} can lie below another {name}, so it cannot be live. Bind it without live=True and track it: "
            "its roles= are still read from its rows."
        )
    for parent in parents_of(binding):
        if parent.live and not binding.live:
            raise InvalidInputError(
                f"{name} is stored, so it cannot lie under the live {parent.mapper.class_.__name__}. "
                "Make both live, or neither."
            )
        if parent.live:
            _check_place(parent, (*below, binding))
