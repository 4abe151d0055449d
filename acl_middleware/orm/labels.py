"""The names by which people know objects and users: the `label=` columns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from sqlalchemy import String, cast, literal, or_, select, type_coerce

from acl_middleware.database.database import Database
from acl_middleware.orm.bindings import Binding, Bindings
from acl_middleware.orm.mappers import discriminator
from acl_middleware.orm.rows import conditions_for
from acl_middleware.orm.users import Users
from acl_middleware.store.writing.sql import batches


def of_objects(database: Database, bindings: Bindings, names: Iterable[str]) -> dict[str, str]:
    labelled = (name for name in names if (binding := bindings.for_object(name)) and binding.label is not None)
    found: dict[str, str] = {}
    for binding, condition in conditions_for(bindings, labelled):
        found |= _objects(database, binding, _object_query(binding).where(condition))
    return {name: label for name, label in found.items() if label}


def of_users(database: Database, bindings: Bindings, parties: Iterable[str]) -> dict[str, str]:
    """For those that have a row. The label is empty if there is none."""
    found: dict[str, str] = {}
    if users := bindings.users:
        ids = (values[0] for party in parties if party.startswith("user:") and (values := users.key.read(party[5:])))
        column = type_coerce(getattr(users.mapper.class_, users.attribute), users.key.parameter_type())
        for batch in batches(ids):
            found |= _users(database, users, _user_query(users).where(column.in_(batch)))
    return found


def search_objects(database: Database, binding: Binding, text: str, limit: int, offset: int = 0) -> dict[str, str]:
    """By label or key, in the order of the keys. An empty text finds all."""
    query = _object_query(binding)
    return _objects(database, binding, _matching(query, binding.label, text).limit(limit).offset(offset))


def search_users(database: Database, users: Users, text: str, limit: int, offset: int = 0) -> dict[str, str]:
    return _users(database, users, _matching(_user_query(users), users.label, text).limit(limit).offset(offset))


def _matching(query: Any, label: Any, text: str) -> Any:
    keys = list(query.selected_columns)[:-1]
    searched = [cast(column, String) for column in ([*keys] if label is None else [label, *keys])]
    found = or_(*(column.icontains(text.replace("\0", ""), autoescape=True) for column in searched))
    return (query.where(found) if text else query).order_by(*keys)


def _object_query(binding: Binding) -> Any:
    model = binding.mapper.class_
    label = literal("") if binding.label is None else binding.label
    query = select(*(getattr(model, name) for name in binding.key_attributes), label.label("label")).select_from(model)
    kinds = binding.bindings.under(binding.mapper)[binding]
    return query if kinds is None else query.where(discriminator(model).in_(kinds))


def _user_query(users: Users) -> Any:
    label = literal("") if users.label is None else users.label
    return select(getattr(users.mapper.class_, users.attribute), label.label("label"))


def _objects(database: Database, binding: Binding, query: Any) -> dict[str, str]:
    return {binding.spell(row[:-1]): _text(row[-1]) for row in database.fetch(query, {}, None)}


def _users(database: Database, users: Users, query: Any) -> dict[str, str]:
    rows = database.fetch(query, {}, None)
    return {f"user:{users.key.spell([id_])}": _text(label) for id_, label in rows if id_ is not None}


def _text(label: object) -> str:
    return "" if label is None else str(label)
