"""The model that holds the application's users."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from sqlalchemy import Column, inspect
from sqlalchemy.orm import Mapper, QueryableAttribute
from sqlalchemy.orm.attributes import instance_state

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import parse_party, parse_role, quoted, suggest
from acl_middleware.orm.keys import KeyType
from acl_middleware.orm.mappers import key_attributes, mapper_of, own_column, unique_attributes
from acl_middleware.policy.model import Policy, Role

Rules = tuple[tuple[Role, Any], ...]
"""A `roles=` argument, with one pair for each rule."""


@dataclass(frozen=True, eq=False)
class Users:
    mapper: Mapper[Any]
    attribute: str
    """The one that holds the id."""
    key: KeyType
    label: QueryableAttribute[Any] | None
    roles: Rules
    groups: Callable[[Any], Any] | None

    @classmethod
    def of(cls, policy: Policy, model: object, key: Any, label: object, roles: object, groups: object) -> Users:
        mapper = mapper_of(model, "bind_users")
        name = mapper.class_.__name__
        if own_column(mapper, key, "key", "username") is not None:
            if key.key not in unique_attributes(mapper):
                raise InvalidInputError(f"key={key} must be a unique column, or two users could share one id.")
        elif len(mapper.primary_key) > 1:
            raise InvalidInputError(f"The primary key of {name} has several columns. Name the user's id with key=.")
        if groups is not None and not callable(groups):
            raise InvalidInputError(f"groups must be a function from a user to a select(), not {quoted(groups)}.")
        attribute = key_attributes(mapper)[0] if key is None else key.key
        shown, rules = own_column(mapper, label, "label", "email"), listed_rules(roles, policy)
        return cls(mapper, attribute, KeyType.of([mapper.columns[attribute]]), shown, rules, groups)

    @property
    def column(self) -> Column[Any]:
        return self.mapper.columns[self.attribute]

    def same_as(self, other: Users) -> bool:
        same = (self.mapper, self.attribute, self.groups) == (other.mapper, other.attribute, other.groups)
        return same and same_rules(self.roles, other.roles)

    def include(self, mapper: Mapper[Any]) -> bool:
        """Whether a model's rows are users. A concrete subclass has keys of its own, which may equal theirs."""
        return mapper is self.mapper or (
            not mapper.concrete and bool(mapper.inherits and self.include(mapper.inherits))
        )

    def row_in(self, value: Any) -> Any:
        """The user's row that a value is, or is a proxy to. Otherwise None."""
        if not isinstance(value, self.mapper.class_):  # a proxy passes for its class
            return None
        state = instance_state(value)
        return state.obj() if self.include(state.mapper) else None

    def id_of(self, row: Any) -> Any:
        if (value := self.value(row)) is None:
            raise InvalidInputError(
                f"This {type(row).__name__} has no id yet. Flush it first, or write through acl.using(session)."
            )
        spelled = self.key.spell([value])
        return value if isinstance(value, int | UUID) and str(value) == spelled else spelled

    def party(self, row: Any) -> str:
        return parse_party(f"user:{self.id_of(row)}")

    def value(self, row: Any) -> Any:
        identity = inspect(row).identity  # needs no query, even when a commit has expired the instance
        if identity and (self.attribute,) == key_attributes(self.mapper):
            return identity[0]
        return getattr(row, self.attribute)


def is_signed_out(user: object) -> bool:
    """As Flask-Login and Starlette say it. `UserMixin` answers with `is_active`, which may be NULL or 0."""
    return not getattr(user, "is_authenticated", True)


def listed_rules(roles: object, policy: Policy) -> Rules:
    if roles is None:
        return ()
    if not isinstance(roles, Mapping):
        raise InvalidInputError(f"roles must be a dict such as {{'author': Post.author_id}}, not {quoted(roles)}.")
    found = []
    for name, rules in roles.items():
        if (party := parse_role(name)) not in policy.roles:
            raise InvalidInputError(f"Role {quoted(party)} is not declared in [roles].{suggest(party, policy.roles)}")
        found += [(policy.roles[party], rule) for rule in (rules if isinstance(rules, list | tuple) else [rules])]
    return tuple(found)


def same_rules(one: Rules, other: Rules) -> bool:
    return [(role, id(rule)) for role, rule in one] == [(role, id(rule)) for role, rule in other]
