"""The one spelling of a row's key, in Python and in SQL.

An integer is its digits, a UUID is lower case with dashes, and a text is itself. The parts of a composite key
are joined by commas, after a backslash is put before each comma and backslash within them.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal
from uuid import UUID

from sqlalchemy import Column, Enum, Integer, String, TypeDecorator, Uuid

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted

Kind = Literal["int", "uuid", "text"]

_PART = re.compile(r"((?:[^\\,]|\\[\\,])*)(,|\Z)", re.DOTALL)
_LOOSE = {
    "int": re.compile(r"[+-]?[0-9]{1,200}"),
    "uuid": re.compile(r"[0-9a-fA-F]{8}(-?)(?:[0-9a-fA-F]{4}\1){3}[0-9a-fA-F]{12}"),
}


@dataclass(frozen=True, slots=True)
class KeyType:
    kinds: tuple[Kind, ...]
    uuids_as_text: tuple[bool, ...]

    @classmethod
    def of(cls, columns: Sequence[Column[Any]]) -> KeyType:
        as_text = tuple(not getattr(column.type, "as_uuid", True) for column in columns)
        return cls(tuple(map(_kind, columns)), as_text)

    def spell(self, values: Sequence[Any]) -> str:
        try:
            if len(values) == len(self.kinds) == 1:
                return _spell(self.kinds[0], values[0])
            parts = [_spell(kind, value) for kind, value in zip(self.kinds, values, strict=True)]
        except (TypeError, ValueError):
            raise InvalidInputError(f"{quoted(values)} does not fit a key of {', '.join(self.kinds)}.") from None
        return ",".join(part.replace("\\", "\\\\").replace(",", "\\,") for part in parts)

    def respell(self, key: str) -> str:
        """A key as a client may send it (`+7`, `007`, a UUID in capitals), in its one spelling if it has one."""
        if self.kinds == ("text",) or len(self.kinds) > 1 or not _LOOSE[self.kinds[0]].fullmatch(key):
            return key
        return self.spell([key])

    def read(self, key: str) -> tuple[Any, ...] | None:
        """The values that are spelled exactly so, if any are."""
        parts = [key]
        if len(self.kinds) > 1:
            parts = [re.sub(r"\\(.)", r"\1", match[1]) for match in _PART.finditer(key)][: len(self.kinds)]
        try:
            values = tuple(map(_read, self.kinds, self.uuids_as_text, parts))
            return values if self.spell(values) == key else None
        except ValueError:
            return None


def _kind(column: Column[Any]) -> Kind:
    type_ = column.type
    if isinstance(type_, TypeDecorator) and type(type_).process_bind_param is TypeDecorator.process_bind_param:
        type_ = type_.impl_instance  # it stores values as they are, as SQLModel's AutoString does
    if isinstance(type_, Integer):
        return "int"
    if isinstance(type_, Uuid):
        return "uuid"
    if isinstance(type_, String) and not isinstance(type_, Enum):
        return "text"
    raise InvalidInputError(
        f"The key column {column} has the type {column.type!r}. A bound model's key must be made of "
        "Integer, BigInteger, Uuid and String columns."
    )


def _spell(kind: Kind, value: Any) -> str:
    if kind == "int":
        return str(int(value))
    if kind == "uuid":
        return str(value if isinstance(value, UUID) else UUID(str(value)))
    if not isinstance(value, str):
        raise TypeError
    return str.__str__(value)


def _read(kind: Kind, uuid_as_text: bool, part: str) -> Any:
    if kind == "int":
        if not -(2**63) <= (number := int(part)) < 2**63:
            raise ValueError
        return number
    return UUID(part) if kind == "uuid" and not uuid_as_text else part if kind == "text" else str(UUID(part))
