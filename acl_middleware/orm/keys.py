"""The one spelling of a row's key, in Python and in SQL.

An integer is its digits, a UUID is lower case with dashes, and a text is itself. The parts of a composite key
are joined by commas, after a backslash is put before each comma and backslash within them.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Final, Literal, TypeGuard
from uuid import UUID

from sqlalchemy import BigInteger, ColumnElement, Enum, Integer, String, TypeDecorator, Uuid
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.types import TypeEngine

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted

Kind = Literal["int", "uuid", "text"]

_PART = re.compile(r"((?:[^\\,]|\\[\\,])*)(,|\Z)", re.DOTALL)
_PLAIN_INT = re.compile(r"0|-?[1-9][0-9]{0,200}")
_LOOSE = {
    "int": re.compile(r"[+-]?[0-9]{1,200}"),
    "uuid": re.compile(r"[0-9a-fA-F]{8}(-?)(?:[0-9a-fA-F]{4}\1){3}[0-9a-fA-F]{12}"),
}


_PROBE: Final = UUID("0123abcd-0123-4bcd-8123-0123456789ab")
_ANY_DIALECT: Final = DefaultDialect()


@dataclass(frozen=True, eq=False)
class KeyType:
    kinds: tuple[Kind, ...]
    types: tuple[TypeEngine[Any], ...]

    @classmethod
    def of(cls, columns: Sequence[ColumnElement[Any]]) -> KeyType:
        for column in columns:
            if kind_of(column.type) is None:
                raise InvalidInputError(
                    f"The key column {column} has the type {column.type!r}. A key must be made of Integer, "
                    "BigInteger, Uuid and String columns, or of a TypeDecorator that stores one of those."
                )
        return cls(tuple(kind_of(column.type) or "text" for column in columns), tuple(c.type for c in columns))

    def spell(self, values: Sequence[Any]) -> str:
        try:
            if len(values) == len(self.kinds) == 1:
                return _spell(self.kinds[0], self.types[0], values[0])
            parts = [_spell(*part) for part in zip(self.kinds, self.types, values, strict=True)]
        except (AttributeError, TypeError, ValueError):
            raise InvalidInputError(f"{quoted(values)} does not fit a key of {', '.join(self.kinds)}.") from None
        return ",".join(part.replace("\\", "\\\\").replace(",", "\\,") for part in parts)

    def parameter_type(self, position: int = 0) -> TypeEngine[Any]:
        """Integers are compared as big ones, so that a key too large for its column finds no row and is no error."""
        type_ = self.types[position]
        return BigInteger() if self.kinds[position] == "int" and not _converts(type_) else type_

    @cached_property
    def converts(self) -> bool:
        """Whether a `TypeDecorator` makes the application's value differ from the stored one, as `T7` from 7."""
        return any(kind != "uuid" and _converts(type_) for kind, type_ in zip(self.kinds, self.types, strict=True))

    def respell(self, key: str) -> str:
        """A key as a client may send it (`+7`, `007`, a UUID in capitals), in its one spelling if it has one.

        A client sends the application's value, which the handler's query converts. Empty if that would fail.
        """
        if self.converts:
            pairs = zip(self.kinds, self._parts(key), strict=False)
            try:
                return self.spell([int(p) if kind == "int" and _PLAIN_INT.fullmatch(p) else p for kind, p in pairs])
            except InvalidInputError:
                return ""
        if self.kinds == ("text",) or len(self.kinds) > 1 or not _LOOSE[self.kinds[0]].fullmatch(key):
            return key
        return str(int(key) if self.kinds == ("int",) else UUID(key))

    def read(self, key: str) -> tuple[Any, ...] | None:
        """The values that are spelled exactly so, if any are."""
        try:
            values = tuple(map(_read, self.kinds, self.types, self._parts(key)))
            return values if self.spell(values) == key else None
        except (TypeError, ValueError):
            return None

    def _parts(self, key: str) -> list[str]:
        if len(self.kinds) == 1:
            return [key]
        return [re.sub(r"\\(.)", r"\1", match[1]) for match in _PART.finditer(key)][: len(self.kinds)]


def kind_of(type_: TypeEngine[Any]) -> Kind | None:
    if isinstance(type_, TypeDecorator):
        return "uuid" if _converts(type_) and _holds_uuids(type_) else kind_of(type_.impl_instance)
    if isinstance(type_, Integer):
        return "int"
    if isinstance(type_, Uuid):
        return "uuid"
    return "text" if isinstance(type_, String) and not isinstance(type_, Enum) else None


def _converts(type_: TypeEngine[Any]) -> TypeGuard[TypeDecorator[Any]]:
    return isinstance(type_, TypeDecorator) and type(type_).process_bind_param is not TypeDecorator.process_bind_param


def _holds_uuids(type_: TypeDecorator[Any]) -> bool:
    """By trying one, because such a type is declared as a CHAR."""
    try:
        stored = type_.process_bind_param(_PROBE, _ANY_DIALECT)
        return stored in (str(_PROBE), _PROBE.hex) and (stored == _PROBE.hex or _loaded(type_, stored) == _PROBE)
    except Exception:
        return False


def _loaded(type_: TypeDecorator[Any], stored: object) -> Any:
    if type(type_).process_result_value is TypeDecorator.process_result_value:
        return stored
    return type_.process_result_value(stored, _ANY_DIALECT)


def _spell(kind: Kind, type_: TypeEngine[Any], value: Any) -> str:
    if kind == "uuid":
        return str(value if isinstance(value, UUID) else UUID(str(value)))
    if _converts(type_):  # as it is stored, which is all that SQL can see
        value = type_.process_bind_param(value, _ANY_DIALECT)
    if kind == "int":
        return str(int(value))
    if not isinstance(value, str):
        raise TypeError
    return str.__str__(value)


def _read(kind: Kind, type_: TypeEngine[Any], part: str) -> Any:
    if kind == "uuid":
        return UUID(part) if getattr(type_, "as_uuid", True) else str(UUID(part))
    stored = int(part) if kind == "int" else part
    if isinstance(stored, int) and not -(2**63) <= stored < 2**63:
        raise ValueError
    return _loaded(type_, stored) if _converts(type_) else stored
