"""The few pieces of SQL that differ between the databases.

The reads are written as SQL, with their join order fixed. Each starts from a handful of rows and follows an
index, and a planner left to itself would, depending on its statistics, scan a whole table instead.
No name that a user chose is ever part of this text: all travel as bound parameters.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.store.column_types import MARIADB_COLLATION

to_json: Final = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def packed(texts: Iterable[str]) -> str:
    """The parameter for `Dialect.unpacked`. One parameter holds any number of texts."""
    return to_json(list(texts))


class Dialect:
    """SQLite's spelling, which the others amend."""

    no_text = "NULL"
    no_number = "NULL"

    def unpacked(self, parameter: str) -> str:
        """A query with one column, `value`, and a row for each packed text."""
        return f"SELECT value FROM json_each({parameter})"

    def follow(self, table: str, alias: str, condition: str) -> str:
        """A join that looks the table up once for each row to its left."""
        return f"CROSS JOIN {table} {alias} ON {condition}"

    def among(self, value: str, query: str) -> str:
        """Membership in a small set that does not depend on the row."""
        return f"{value} IN ({query})"

    def as_text(self, value: str) -> str:
        return f"CAST({value} AS TEXT)"

    def joined(self, parts: Iterable[str]) -> str:
        """Texts end to end, to be compared exactly."""
        return f"({' || '.join(parts)}) COLLATE BINARY"


class _PostgreSQL(Dialect):
    no_text = "CAST(NULL AS TEXT)"
    no_number = "CAST(NULL AS BIGINT)"

    def unpacked(self, parameter: str) -> str:
        # Through an array, because the planner then expects 10 rows and not 100.
        texts = f"ARRAY(SELECT json_array_elements_text(CAST(CAST({parameter} AS TEXT) AS json)))"
        return f'SELECT value COLLATE "C" AS value FROM unnest({texts}) AS value'

    def follow(self, table: str, alias: str, condition: str) -> str:
        return f"CROSS JOIN LATERAL (SELECT * FROM {table} {alias} WHERE {condition} OFFSET 0) {alias}"

    def among(self, value: str, query: str) -> str:
        return f"{value} = ANY(ARRAY({query}))"

    def joined(self, parts: Iterable[str]) -> str:
        return f'({" || ".join(parts)}) COLLATE "C"'


class _MariaDB(Dialect):
    def unpacked(self, parameter: str) -> str:
        column = f"value VARCHAR(402) CHARACTER SET utf8mb4 COLLATE {MARIADB_COLLATION} PATH '$'"
        return f"SELECT value FROM JSON_TABLE({parameter}, '$[*]' COLUMNS ({column})) AS acl_unpacked"

    def follow(self, table: str, alias: str, condition: str) -> str:
        return f"STRAIGHT_JOIN {table} {alias} ON {condition}"

    def as_text(self, value: str) -> str:
        return f"CAST({value} AS CHAR CHARACTER SET utf8mb4)"

    def joined(self, parts: Iterable[str]) -> str:
        return f"CONVERT(CONCAT({', '.join(parts)}) USING utf8mb4) COLLATE {MARIADB_COLLATION}"


_DIALECTS: Final = {"sqlite": Dialect(), "postgresql": _PostgreSQL(), "mysql": _MariaDB(), "mariadb": _MariaDB()}


def dialect_named(name: str) -> Dialect:
    if name == "default":  # str(statement)
        return _DIALECTS["sqlite"]
    if name not in _DIALECTS:
        raise InvalidInputError(f"The store runs on SQLite, PostgreSQL and MariaDB, not on {name}.")
    return _DIALECTS[name]
