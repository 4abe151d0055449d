"""Column types that behave alike on every database. Released migrations use them, so they never change."""

from __future__ import annotations

from typing import Any, Final

from sqlalchemy import BigInteger, Integer, String, Text
from sqlalchemy.dialects import mysql
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import TypeCompiler
from sqlalchemy.types import TypeEngine

from acl_middleware.database.dialects import MARIADB_COLLATION, MYSQL_COLLATION

ROW_ID: Final = BigInteger().with_variant(Integer(), "sqlite")
"""On SQLite only a key declared as INTEGER is the table's own row id."""


def exact_text(length: int) -> TypeEngine[str]:
    """Text that is compared and sorted by its code points."""
    return (
        String(length)
        .with_variant(String(length, collation="C"), "postgresql")
        .with_variant(_Varchar(length), "mysql", "mariadb")
    )


def long_text() -> TypeEngine[str]:
    return Text().with_variant(Text(collation="C"), "postgresql").with_variant(_LongText(), "mysql", "mariadb")


class _Varchar(mysql.VARCHAR):
    pass


class _LongText(mysql.LONGTEXT):
    pass


@compiles(_Varchar)
@compiles(_LongText)
def _with_collation(kind: _Varchar | _LongText, compiler: TypeCompiler, **options: Any) -> str:
    collation = MARIADB_COLLATION if getattr(compiler.dialect, "is_mariadb", False) else MYSQL_COLLATION
    name = f"VARCHAR({kind.length})" if isinstance(kind, _Varchar) else "LONGTEXT"
    return f"{name} CHARACTER SET utf8mb4 COLLATE {collation}"
