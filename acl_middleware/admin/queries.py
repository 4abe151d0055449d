"""Pieces of SQL that several pages use."""

from __future__ import annotations

from typing import Any, Final

from sqlalchemy import ColumnElement, Table, or_, true

from acl_middleware.store import instants

PAGE: Final = 50
"""Rows in one page of any list."""


def current(table: Table) -> ColumnElement[bool]:
    """What has expired counts for nothing, so the pages leave it out."""
    return or_(table.c.expires.is_(None), table.c.expires > instants.now())


def containing(column: ColumnElement[Any], text: str) -> ColumnElement[bool]:
    return column.icontains(text, autoescape=True) if text else true()
