"""Questions about a mapped class."""

from __future__ import annotations

from typing import Any

from sqlalchemy import (
    BinaryExpression,
    BooleanClauseList,
    Column,
    PrimaryKeyConstraint,
    Table,
    UniqueConstraint,
    inspect,
)
from sqlalchemy.exc import InvalidRequestError
from sqlalchemy.orm import Mapper, QueryableAttribute, RelationshipProperty
from sqlalchemy.sql import operators

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted


def mapper_of(model: object, call: str) -> Mapper[Any]:
    mapper = inspect(model, raiseerr=False)
    if not isinstance(mapper, Mapper):
        raise InvalidInputError(f"{call} takes a mapped class, not {quoted(model)}.")
    return mapper


def own_attribute(mapper: Mapper[Any], given: object, what: str, example: str) -> Any:
    if given is not None and not (isinstance(given, QueryableAttribute) and mapper.isa(given.parent.mapper)):
        raise InvalidInputError(
            f"{what} must be an attribute of the model, such as {mapper.class_.__name__}.{example}, not {given!r}."
        )
    return given


def own_column(mapper: Mapper[Any], given: object, what: str, example: str) -> Any:
    if own_attribute(mapper, given, what, example) is not None and is_relationship(given):
        raise InvalidInputError(f"{what} must be a column, and {given} is a relationship.")
    return given


def is_relationship(attribute: object) -> bool:
    return isinstance(attribute, QueryableAttribute) and isinstance(
        attribute.comparator, RelationshipProperty.Comparator
    )


def can_configure(mapper: Mapper[Any]) -> bool:
    """Whether every class that a relationship names exists yet. Configuring too early breaks a mapper for good."""
    attributes: Any = (each for other in mapper.registry.mappers for each in list(vars(other.class_).values()))
    try:
        return all(each.comparator.prop.entity is not None for each in attributes if is_relationship(each))
    except InvalidRequestError:
        return False


def identities(mappers: list[Mapper[Any]]) -> list[Any]:
    return [each.polymorphic_identity for each in mappers if each.polymorphic_identity is not None]


def only_equates_columns(condition: Any) -> bool:
    if isinstance(condition, BooleanClauseList):
        return condition.operator is operators.and_ and all(map(only_equates_columns, condition.clauses))
    if not isinstance(condition, BinaryExpression) or condition.operator is not operators.eq:
        return False
    return isinstance(condition.left, Column) and isinstance(condition.right, Column)


def unique_attributes(mapper: Mapper[Any]) -> list[str]:
    """Those whose column alone tells rows apart."""
    tables = [table for table in mapper.tables if isinstance(table, Table)]
    keys: list[Any] = [
        c for t in tables for c in t.constraints if isinstance(c, UniqueConstraint | PrimaryKeyConstraint)
    ]
    keys += [i for t in tables for i in t.indexes if i.unique and not any("where" in key for key in i.dialect_kwargs)]
    alone = {column for key in keys if len(key.columns) == 1 for column in key.columns}
    return [name for name, column in mapper.columns.items() if column in alone]


def key_attributes(mapper: Mapper[Any]) -> tuple[str, ...]:
    return tuple(mapper.get_property_by_column(column).key for column in mapper.primary_key)


def discriminator(entity: Any) -> Any:
    """The column of a model, or of an alias of it, that says which subclass a row is."""
    mapper = inspect(entity).mapper
    return getattr(entity, mapper.get_property_by_column(mapper.polymorphic_on).key)
