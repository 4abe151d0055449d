"""Statements in a transaction that writes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, Final, TypeVar

from sqlalchemy import (
    ARRAY,
    BigInteger,
    ColumnElement,
    Connection,
    Executable,
    Select,
    Table,
    Text,
    any_,
    func,
    literal,
    literal_column,
    select,
    true,
)

from acl_middleware.database import failures

T = TypeVar("T")

BATCH: Final = 5000
"""Rows in one statement. Below every driver's limit on parameters."""


def batches(items: Iterable[T], size: int = BATCH) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


class Sql:
    def __init__(self, connection: Connection, *, gathering: bool = False) -> None:
        """With `gathering`, on PostgreSQL, inserts wait for the next statement of another kind, and go as one."""
        self.connection = connection
        self._gathering = gathering
        self._gathered: list[str] = []
        self._values: list[Any] = []
        self._locking_reads = connection.dialect.name in ("mysql", "mariadb")
        # Once a long IN list is prepared, PostgreSQL compares every row of the table with every value.
        self._arrays = connection.dialect.name == "postgresql"

    def run(self, statement: Executable, parameters: Any = None) -> int:
        """Returns the number of rows matched."""
        self.send_gathered()
        return self.connection.execute(statement, parameters).rowcount

    def rows(self, query: Select[Any], parameters: Any = None) -> Sequence[Any]:
        """The latest committed rows. The query must use joins and no subqueries."""
        self.send_gathered()
        # Under MariaDB's REPEATABLE READ, a plain read shows the state as of the application's first query.
        return self.connection.execute(
            query.with_for_update(read=True) if self._locking_reads else query, parameters
        ).all()

    def rows_where_in(self, query: Select[Any], column: ColumnElement[Any], values: Iterable[object]) -> list[Any]:
        """A LIMIT of the query may count for each value, or for many together."""
        return [row for batch in batches(values) for row in self.rows(self._looking_up(query, column, batch))]

    def among(self, column: ColumnElement[Any], batch: Sequence[object]) -> ColumnElement[bool]:
        return column == any_(_array(batch)) if self._arrays else column.in_(batch)

    def delete_where_in(self, column: Any, values: Iterable[object]) -> None:
        for batch in batches(values):
            self.run(column.table.delete().where(self.among(column, batch)))

    def insert(self, table: Table, rows: Sequence[tuple[Any, ...]]) -> None:
        """Whole rows, in the order of the table's columns."""
        dialect = self.connection.dialect
        marks = {"qmark": "?", "format": "%s", "pyformat": "%s", "numeric_dollar": "${}"}.get(dialect.paramstyle)
        if not rows:
            return
        if self._gathering:
            self.gather(_insert(table, len(rows)), [value for row in rows for value in row])
            return
        if marks is None:
            self.run(table.insert(), [dict(zip(table.columns.keys(), row, strict=True)) for row in rows])
            return
        # Straight to the driver, which halves the time of a bulk load.
        columns = ", ".join(map(dialect.identifier_preparer.format_column, table.columns))
        values = ", ".join(marks.format(position + 1) for position in range(len(table.columns)))
        self.connection.exec_driver_sql(f"INSERT INTO {table.name} ({columns}) VALUES ({values})", list(rows))

    def gather(self, insert: str, values: Iterable[Any]) -> None:
        """It will not see the rows of those that it is sent with."""
        self._gathered.append(insert)
        self._values += values

    def send_gathered(self) -> None:
        if self._gathered:
            *first, last = self._gathered
            values, self._gathered, self._values = self._values, [], []
            parts = ", ".join(f"w{n} AS ({insert})" for n, insert in enumerate(first))
            self.send(f"WITH {parts} {last}" if first else last, values)

    def send(self, sql: str, values: Iterable[Any] = (), *, answered: bool = False) -> Any:
        """SQL for PostgreSQL with `%s` for each value. If it is `answered`, returns the first value, or None."""
        connection, dialect = self.connection, self.connection.dialect
        spelled = _spelled(sql, dialect.paramstyle)
        if self._is_observed:
            result = connection.exec_driver_sql(spelled, tuple(values))
            return result.scalar() if answered else None
        # Straight to the driver, which for statements this small takes half the time.
        driver = connection.connection
        try:
            with failures.wrapped(dialect, driver.dbapi_connection, spelled), closing(driver.cursor()) as cursor:
                cursor.execute(spelled, tuple(values))
                return row[0] if answered and (row := cursor.fetchone()) else None
        except BaseException as error:
            if failures.is_disconnect(error) or not isinstance(error, Exception):
                connection.invalidate(error)  # as SQLAlchemy would
            raise

    @cached_property
    def _is_observed(self) -> bool:
        listeners = self.connection.dispatch
        return bool(listeners.before_cursor_execute or listeners.after_cursor_execute or self.connection.engine.echo)

    def _looking_up(self, query: Select[Any], column: ColumnElement[Any], batch: Sequence[object]) -> Select[Any]:
        if len(batch) == 1:
            return query.where(column == batch[0])
        if not self._arrays:
            return query.where(column.in_(batch))
        # OFFSET makes it one lookup for each value, whatever the statistics say in the middle of a bulk load.
        each = func.unnest(_array(batch)).table_valued("value").render_derived()
        found = query.where(column == each.c.value).offset(literal_column("0")).lateral()
        return select(found).select_from(each.join(found, true()))


@lru_cache(maxsize=256)
def _insert(table: Table, count: int) -> str:
    row = f"({', '.join(['%s'] * len(table.columns))})"
    columns = ", ".join(f'"{column.name}"' for column in table.columns)
    return f"INSERT INTO {table.name} ({columns}) VALUES {', '.join([row] * count)}"


@lru_cache(maxsize=64)
def _spelled(sql: str, paramstyle: str) -> str:
    return sql % tuple(f"${n + 1}" for n in range(sql.count("%s"))) if paramstyle == "numeric_dollar" else sql


def _array(batch: Sequence[object]) -> ColumnElement[Any]:
    return literal(list(batch), ARRAY(Text) if isinstance(batch[0], str) else ARRAY(BigInteger))
