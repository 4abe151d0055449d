"""Statements that change bound rows behind the flush's back: deletes are followed, the others refused.

This listens on the connection, because the session's legacy `bulk_*` methods raise no event of the session's.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Final

from sqlalchemy import Connection, Delete, Insert, Update, event

from acl_middleware.errors import InvalidInputError
from acl_middleware.store.orm.bindings import Binding, Bindings
from acl_middleware.store.orm.rows import Places

UNTRACKED: Final = "acl_untracked"

Parameters = Mapping[str, Any]


class BulkGuard:
    def __init__(
        self,
        connection: Connection,
        bindings: Bindings,
        flushing: Callable[[], bool],
        deleted: Callable[[Collection[str]], None],
    ) -> None:
        self._connection = connection
        self._bindings = bindings
        self._flushing = flushing
        self._deleted = deleted
        self._doomed: tuple[object, set[str]] | None = None
        event.listen(connection, "before_execute", self._before)
        event.listen(connection, "after_execute", self._after)

    def release(self) -> None:
        event.remove(self._connection, "before_execute", self._before)
        event.remove(self._connection, "after_execute", self._after)

    def _before(
        self, connection: Connection, clause: Any, many: Sequence[Parameters], one: Parameters, options: Parameters
    ) -> None:
        statement = getattr(clause, "element", clause)  # inside `select(...).from_statement(...)`
        if not isinstance(statement, Insert | Update | Delete) or self._flushing():
            return
        table = getattr(statement.table, "element", statement.table)  # behind an alias
        bound = [binding for binding in self._bindings if table in binding.mapper.tables]
        if not bound or options.get(UNTRACKED) or statement.get_execution_options().get(UNTRACKED):
            return
        parameter_sets = many or [one]
        if isinstance(statement, Delete):
            places = Places(self._bindings, connection)
            found = (places.matching(b, statement.whereclause, each) for b in bound for each in parameter_sets)
            self._doomed = clause, set().union(*found)
        elif isinstance(statement, Insert):
            raise _refusal(f"A bulk INSERT into {bound[0].mapper.class_.__name__}")
        elif names := _columns_set(statement, parameter_sets) & set().union(*map(_guarded, bound)):
            raise _refusal(f"A bulk UPDATE of {bound[0].mapper.class_.__name__}.{min(names)}")

    def _after(self, connection: Connection, clause: Any, *rest: Any) -> None:
        if self._doomed and self._doomed[0] is clause:
            names, self._doomed = self._doomed[1], None
            self._deleted(names - Places(self._bindings, connection).of(names, latest=True).keys())


def _columns_set(statement: Update, parameter_sets: Sequence[Parameters]) -> set[str]:
    # SQLAlchemy has no public way to ask. Were `_values` to go, this would raise, and never let one through.
    keys = [*(statement._values or ()), *(key for key, _ in getattr(statement, "_ordered_values", None) or ())]
    named = {key if isinstance(key, str) else str(getattr(key, "key", "")) for key in keys}
    return named.union(*parameter_sets)


def _guarded(binding: Binding) -> set[str]:
    columns = (column for name in binding.watched for column in binding.mapper.attrs[name].columns)
    return {*binding.watched, *(column.key for column in columns)}


def _refusal(what: str) -> InvalidInputError:
    return InvalidInputError(
        f"{what} cannot be tracked. Change the rows through the session, or run the statement with "
        f"execution_options({UNTRACKED}=True) and then call acl.sync(session)."
    )
