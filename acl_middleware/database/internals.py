"""Every use of SQLAlchemy's private names. Each raises if its name goes, and never answers "nothing there"."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Boolean, ColumnElement, Engine, StatementLambdaElement, Update
from sqlalchemy.engine.base import OptionEngineMixin
from sqlalchemy.orm import Session, UOWTransaction
from sqlalchemy.sql.visitors import InternalTraversal


class RowCondition(ColumnElement[bool]):
    """A condition on a model's keys. SQLAlchemy caches its SQL by `shape` and by the form of the other parts."""

    inherit_cache = True
    type = Boolean()
    _is_implicitly_boolean = True
    _traverse_internals = [  # noqa: RUF012
        ("shape", InternalTraversal.dp_plain_obj),
        ("row_keys", InternalTraversal.dp_clauseelement_tuple),
        ("parameters", InternalTraversal.dp_clauseelement_tuple),
        ("hooks", InternalTraversal.dp_clauseelement_tuple),
    ]

    def __init__(self, keys: Sequence[ColumnElement[Any]]) -> None:
        self.row_keys = tuple(keys)
        self._propagate_attrs = keys[0]._propagate_attrs

    @property
    def _from_objects(self) -> list[Any]:
        # Not the hooks' tables: an unjoined one must be an error, where a product would let any of its rows answer.
        return [table for key in self.row_keys for table in key._from_objects]


def cache_key(statement: Any) -> tuple[Any, ...] | None:
    """Nested tuples that hold the class of each element, those in loader options too. None if it cannot be cached."""
    found = statement._generate_cache_key()
    return None if found is None else tuple(found.key)


def unwrapped(clause: Any) -> Any:
    """The statement inside a `lambda_stmt`, or inside `select(...).from_statement(...)`."""
    statement = clause._resolved if isinstance(clause, StatementLambdaElement) else clause
    return getattr(statement, "element", statement)


def assigned(statement: Update) -> list[Any]:
    """The columns, or their keys, that were given to `values` or `ordered_values`."""
    ordered = getattr(statement, "_ordered_values", None)  # from 2.1 on, they are in `_values` too
    return [*(statement._values or ()), *(key for key, _ in ordered or ())]


def in_flush(session: Session) -> bool:
    """From the first `before_flush` listener on."""
    return session._flushing


def is_writing(flush: UOWTransaction) -> bool:
    """From a flush's first statement on."""
    transaction = getattr(flush, "transaction", None)
    return transaction is not None and transaction.is_active


def recycle_seconds(engine: Engine) -> int:
    """The engine's `pool_recycle`."""
    return engine.pool._recycle


def base_engine(engine: Engine) -> Engine:
    """The engine from which `execution_options` made this one."""
    while isinstance(engine, OptionEngineMixin):
        engine = engine._proxied
    return engine
