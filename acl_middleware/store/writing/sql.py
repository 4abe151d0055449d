"""Statements in the transaction that holds the write lock."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, Final, TypeVar

from sqlalchemy import ColumnElement, Connection, Executable, Select, Table

T = TypeVar("T")

BATCH: Final = 5000
"""Rows in one statement. Below every driver's limit on parameters."""


def batches(items: Iterable[T], size: int = BATCH) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


class Sql:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._locking_reads = connection.dialect.name in ("mysql", "mariadb")

    def run(self, statement: Executable, parameters: Any = None) -> int:
        """Returns the number of rows matched."""
        return self.connection.execute(statement, parameters).rowcount

    def rows(self, query: Select[Any], parameters: Any = None) -> Sequence[Any]:
        """The latest committed rows. The query must use joins and no subqueries."""
        # Under MariaDB's REPEATABLE READ, a plain read shows the state as of the application's first query.
        return self.connection.execute(
            query.with_for_update(read=True) if self._locking_reads else query, parameters
        ).all()

    def rows_where_in(self, query: Select[Any], column: ColumnElement[Any], values: Iterable[object]) -> list[Any]:
        return [row for batch in batches(values) for row in self.rows(query.where(column.in_(batch)))]

    def delete_where_in(self, column: Any, values: Iterable[object]) -> None:
        for batch in batches(values):
            self.run(column.table.delete().where(column.in_(batch)))

    def insert(self, table: Table, rows: Sequence[tuple[Any, ...]]) -> None:
        """Whole rows, in the order of the table's columns."""
        dialect = self.connection.dialect
        marks = {"qmark": "?", "format": "%s", "pyformat": "%s", "numeric_dollar": "${}"}.get(dialect.paramstyle)
        if not rows:
            return
        if marks is None:
            self.run(table.insert(), [dict(zip(table.columns.keys(), row, strict=True)) for row in rows])
            return
        # Straight to the driver, which halves the time of a bulk load.
        columns = ", ".join(map(dialect.identifier_preparer.format_column, table.columns))
        values = ", ".join(marks.format(position + 1) for position in range(len(table.columns)))
        self.connection.exec_driver_sql(f"INSERT INTO {table.name} ({columns}) VALUES ({values})", list(rows))
