"""One table's rows by primary key: read in batches, changed in memory, written in batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any, Final

from sqlalchemy import ColumnElement, Select, Table, and_, bindparam, select

from acl_middleware.store.writing.sql import Sql

Values = tuple[Any, ...]

_REMEMBERED: Final = 200_000
_LOADED: Final = 100_000
"""The most rows that one load reads."""


class Buffer:
    """The key columns come first in the table. Rows with the same first column are a family, and load together."""

    def __init__(self, sql: Sql, table: Table) -> None:
        self._sql = sql
        self._table = table
        self._key_columns = list(table.primary_key)
        self._rows: dict[Values, Values | None] = {}
        self._whole: set[object] = set()
        self._crowded: set[object] = set()
        """Families too large to load, whose rows are read one by one."""
        self._was_stored: dict[Values, bool] = {}
        """The keys changed since the last flush."""

    def load(self, families: Iterable[object]) -> None:
        wanted = set(families) - self._whole - self._crowded
        rows = self._sql.rows_where_in(select(self._table).limit(_LOADED), self._key_columns[0], wanted)
        if len(rows) >= _LOADED:
            self._crowded.update(family for family, size in Counter(row[0] for row in rows).items() if size > 1000)
            return
        width = len(self._key_columns)
        for row in rows:
            self._rows.setdefault(tuple(row[:width]), tuple(row[width:]))
        self._whole |= wanted

    def start_empty(self, family: object) -> None:
        self._whole.add(family)

    def get(self, key: Values) -> Values | None:
        if key not in self._rows:
            if key[0] in self._whole:
                return None
            found = self._sql.rows(_one_row(self._table), _parameters(key))
            self._rows[key] = tuple(found[0][len(key) :]) if found else None
        return self._rows[key]

    def put(self, key: Values, values: Values | None) -> bool:
        """Set a row, or with None remove it. Returns whether that changed anything."""
        before = self.get(key)
        if before == values:
            return False
        self._was_stored.setdefault(key, before is not None)
        self._rows[key] = values
        return True

    def flush(self) -> None:
        if self._was_stored:
            if stored := [_parameters(key) for key, was in self._was_stored.items() if was]:
                self._sql.run(self._table.delete().where(_has_key(self._table)), stored)
            rows = [(*key, *values) for key in self._was_stored if (values := self._rows[key]) is not None]
            self._sql.insert(self._table, rows)
            self._was_stored.clear()
        if len(self._rows) + len(self._whole) > _REMEMBERED:
            self.forget()

    def forget(self) -> None:
        """After the table was changed by other statements. It must have been flushed before them."""
        self._rows.clear()
        self._whole.clear()


def _has_key(table: Table) -> ColumnElement[bool]:
    return and_(*(column == bindparam(f"key_{position}") for position, column in enumerate(table.primary_key)))


@cache
def _one_row(table: Table) -> Select[Any]:
    return select(table).where(_has_key(table))


def _parameters(key: Values) -> dict[str, Any]:
    return {f"key_{position}": value for position, value in enumerate(key)}
