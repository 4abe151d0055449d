"""Column types that behave alike on every database. Released migrations use them, so they never change."""

from __future__ import annotations

from typing import Final

from sqlalchemy import BigInteger, Integer, String, Text
from sqlalchemy.dialects import mysql
from sqlalchemy.types import TypeEngine

from acl_middleware.database.dialects import MARIADB_COLLATION

ROW_ID: Final = BigInteger().with_variant(Integer(), "sqlite")
"""On SQLite only a key declared as INTEGER is the table's own row id."""


def exact_text(length: int) -> TypeEngine[str]:
    """Text that is compared and sorted by its code points."""
    on_mariadb = mysql.VARCHAR(length, charset="utf8mb4", collation=MARIADB_COLLATION)
    return (
        String(length)
        .with_variant(String(length, collation="C"), "postgresql")
        .with_variant(on_mariadb, "mysql", "mariadb")
    )


def long_text() -> TypeEngine[str]:
    return (
        Text()
        .with_variant(Text(collation="C"), "postgresql")
        .with_variant(mysql.LONGTEXT(charset="utf8mb4", collation=MARIADB_COLLATION), "mysql", "mariadb")
    )
