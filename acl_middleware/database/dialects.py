"""The few pieces of SQL that differ between the databases.

The reads are written as SQL, with their join order fixed. Each starts from a handful of rows and follows an
index, and a planner left to itself would, depending on its statistics, scan a whole table instead.
No stored name and no caller's name is ever part of this text: all travel as bound parameters.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Final

from acl_middleware.errors import InvalidInputError

MARIADB_COLLATION: Final = "utf8mb4_nopad_bin"
MYSQL_COLLATION: Final = "utf8mb4_0900_bin"
"""Their other collations fold letter case or accents, or ignore trailing spaces."""
_EXACT: Final = f"COLLATE /*M! {MARIADB_COLLATION} */ /*!80017 {MYSQL_COLLATION} */"
"""Each server reads only its own comment. A mysql:// URL does not say which of them will answer."""

to_json: Final = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def packed(texts: Iterable[str]) -> str:
    """The parameter for `Dialect.unpacked`. One parameter holds any number of texts."""
    return to_json(list(texts))


class Dialect:
    """SQLite's spelling, which the others amend."""

    no_text = "NULL"
    no_number = "NULL"
    repeats_recursion = True
    """Whether a statement may name one recursive query many times."""

    def unpacked(self, parameter: str, length: int = 402) -> str:
        """A query with one column, `value`, and a row for each packed text. None is longer than `length`."""
        return f"SELECT value FROM json_each({parameter})"

    def follow(self, table: str, alias: str, condition: str, *, outer: bool = False) -> str:
        """A join that looks the table up once for each row to its left."""
        return f"{'LEFT' if outer else 'CROSS'} JOIN {table} {alias} ON {condition}"

    def steps(self, name: str, alias: str, steps: Iterable[tuple[str, str, str]]) -> str:
        """The recursive part of the query `name`. Each step is its columns, a table and a condition."""
        few = self.few(f"{name}.party IS NOT NULL")
        return " UNION ".join(
            f"SELECT {columns} FROM {name} {self.follow(table, alias, f'{few} AND {on}')}"
            for columns, table, on in steps
        )

    def few(self, condition: str) -> str:
        """A condition on a recursive query, which tells the planner that only a handful of rows meet it."""
        # SQLite expects billions, and after ANALYZE would read each table joined to them whole, for a Bloom filter.
        return f"likelihood({condition}, 0.0) AND likelihood({condition}, 0.0)"

    def among(self, value: str, query: str) -> str:
        """Membership in a small set that does not depend on the row, in a form that can use an index."""
        return f"{value} IN ({query})"

    def exists(self, source: str) -> str:
        """Whether there is such a row, looked up anew for each outer row."""
        return f"EXISTS (SELECT 1 FROM {source})"

    def scalar(self, query: str) -> str:
        """The one number that a large query gives."""
        return f"({query})"

    def small_set(self, query: str) -> str:
        """A large query whose rows fit in memory, for IN."""
        return query

    def result(self, query: str, types: Sequence[str]) -> str:
        """A large query as a statement. `types` are those of its columns."""
        return query

    def as_text(self, value: str) -> str:
        return f"CAST({value} AS TEXT)"

    def joined(self, parts: Iterable[str]) -> str:
        """Texts end to end, to be compared exactly."""
        return f"({' || '.join(parts)}) COLLATE BINARY"


class _PostgreSQL(Dialect):
    no_text = "CAST(NULL AS TEXT)"
    no_number = "CAST(NULL AS BIGINT)"

    def unpacked(self, parameter: str, length: int = 402) -> str:
        # Through an array, because the planner then expects 10 rows and not 100.
        texts = f"ARRAY(SELECT json_array_elements_text(CAST(CAST({parameter} AS TEXT) AS json)))"
        return f'SELECT value COLLATE "C" AS value FROM unnest({texts}) AS value'

    def follow(self, table: str, alias: str, condition: str, *, outer: bool = False) -> str:
        lookup = f"LATERAL (SELECT * FROM {table} {alias} WHERE {condition} OFFSET 0) {alias}"
        return f"LEFT JOIN {lookup} ON TRUE" if outer else f"CROSS JOIN {lookup}"

    def steps(self, name: str, alias: str, steps: Iterable[tuple[str, str, str]]) -> str:
        lookups = (f"SELECT {columns} FROM {table} {alias} WHERE {on}" for columns, table, on in steps)
        return f"SELECT {alias}.* FROM {name} CROSS JOIN LATERAL ({' UNION ALL '.join(lookups)} OFFSET 0) {alias}"

    def few(self, condition: str) -> str:
        return condition

    def among(self, value: str, query: str) -> str:
        return f"{value} = ANY(ARRAY({query}))"

    def exists(self, source: str) -> str:
        return f"EXISTS (SELECT 1 FROM {source} OFFSET 0)"

    def scalar(self, query: str) -> str:
        # The planner charges every row for work that is done once, and on that estimate spends seconds compiling
        # the query to machine code (JIT). It expects the LIMIT to be met by the first branch, which is cheap and
        # in truth empty.
        decoy = "SELECT NULL FROM (SELECT generate_series(1, 2000000000)) acl_decoy WHERE now() IS NULL"
        return f"({decoy} UNION ALL ({query}) LIMIT 1)"

    def small_set(self, query: str) -> str:
        return f"SELECT unnest({self.scalar(f'SELECT ARRAY({query}) OFFSET 0')})"

    def result(self, query: str, types: Sequence[str]) -> str:
        # Through `scalar`, or a check would take half a second whenever the statistics make it look expensive.
        names = ", ".join(f"c{n}" for n in range(len(types)))
        row = ", ".join(f"CAST(c{n} AS {kind})" for n, kind in enumerate(types))
        rows = self.scalar(f"SELECT ARRAY(SELECT ROW({row}) FROM ({query}) acl_rows({names})) OFFSET 0")
        return f"SELECT * FROM unnest({rows}) AS acl_rows({', '.join(f'c{n} {kind}' for n, kind in enumerate(types))})"

    def joined(self, parts: Iterable[str]) -> str:
        return f'({" || ".join(parts)}) COLLATE "C"'


class _MariaDB(Dialect):
    """And MySQL."""

    repeats_recursion = False  # each mention doubles the time to prepare the statement

    def unpacked(self, parameter: str, length: int = 402) -> str:
        column = f"value VARCHAR({length}) CHARACTER SET utf8mb4 {_EXACT} PATH '$'"
        return f"SELECT value FROM JSON_TABLE({parameter}, '$[*]' COLUMNS ({column})) AS acl_unpacked"

    def follow(self, table: str, alias: str, condition: str, *, outer: bool = False) -> str:
        return f"{'LEFT JOIN' if outer else 'STRAIGHT_JOIN'} {table} {alias} ON {condition}"

    def few(self, condition: str) -> str:
        return condition

    def as_text(self, value: str) -> str:
        return f"CAST({value} AS CHAR CHARACTER SET utf8mb4)"

    def joined(self, parts: Iterable[str]) -> str:
        return f"CONVERT(CONCAT({', '.join(parts)}) USING utf8mb4) {_EXACT}"


_DIALECTS: Final = {"sqlite": Dialect(), "postgresql": _PostgreSQL(), "mysql": _MariaDB(), "mariadb": _MariaDB()}


def dialect_named(name: str) -> Dialect:
    if name == "default":  # str(statement)
        return _DIALECTS["sqlite"]
    if name not in _DIALECTS:
        raise InvalidInputError(f"The store runs on SQLite, PostgreSQL, MariaDB and MySQL, not on {name}.")
    return _DIALECTS[name]
