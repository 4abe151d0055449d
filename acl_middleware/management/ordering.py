"""The order in which people expect names: `article:4` before `article:10`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Final, TypeVar

from sqlalchemy import ColumnElement, Select, String, func, literal, tuple_
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

_DIGITS: Final = "0123456789"

Query = TypeVar("Query", bound=Select[Any])


def natural(name: str) -> tuple[str, int, str]:
    """By what comes before the digits at its end, then by their number."""
    return name.rstrip(_DIGITS), len(name), name


def following(names: Iterable[str], after: str) -> list[str]:
    """In order, those that come after a name."""
    start = natural(after)
    return [key[-1] for key in sorted(map(natural, names)) if key > start]


def natural_key(name: ColumnElement[Any]) -> tuple[ColumnElement[Any], ...]:
    """`natural`, in SQL, for a text that is compared by its code points."""
    return _Stem(name), func.char_length(name), name


def in_natural_order(query: Query, name: ColumnElement[Any], after: str = "") -> Query:
    key = natural_key(name)
    return (query.where(tuple_(*key) > tuple_(*map(literal, natural(after)))) if after else query).order_by(*key)


class _Stem(FunctionElement[str]):
    type = String()
    inherit_cache = True


@compiles(_Stem)
def _trimmed(element: _Stem, compiler: SQLCompiler, **settings: Any) -> str:
    return f"rtrim({compiler.process(element.clauses, **settings)}, '{_DIGITS}')"


@compiles(_Stem, "mysql", "mariadb")
def _replaced(element: _Stem, compiler: SQLCompiler, **settings: Any) -> str:
    # `$` alone also matches before a line break at the end.
    return f"REGEXP_REPLACE({compiler.process(element.clauses, **settings)}, '(?s)[0-9]+(?!.)', '')"
