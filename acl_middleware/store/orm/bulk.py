"""Statements that change bound rows behind the flush's back: deletes are followed, the others refused.

This listens on the connection, because the session's legacy `bulk_*` methods raise no event of the session's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any, Final
from weakref import WeakKeyDictionary

from sqlalchemy import ColumnClause, Connection, Delete, Insert, StatementLambdaElement, Update, event
from sqlalchemy.orm import Session
from sqlalchemy.sql.util import find_tables

from acl_middleware.errors import InvalidInputError
from acl_middleware.store.database import require_transaction
from acl_middleware.store.orm.bindings import Binding, Bindings
from acl_middleware.store.orm.rows import Places

UNTRACKED: Final = "acl_untracked"

Parameters = Mapping[str, Any]


class BulkGuard:
    """Watches one connection for as long as a tracked session is on it. In test suites, several often are."""

    def __init__(
        self,
        connection: Connection,
        bindings: Bindings,
        flushing: Callable[[Session], bool],
        deleted: Callable[[Session, Set[str]], None],
    ) -> None:
        self._bindings = bindings
        self._flushing = flushing
        self._deleted = deleted
        self._sessions: WeakKeyDictionary[Session, None] = WeakKeyDictionary()
        """The one that was used last comes last."""
        self._doomed: tuple[object, set[str]] | None = None
        event.listen(connection, "before_execute", self._before)
        event.listen(connection, "after_execute", self._after)
        if connection.dialect.name == "sqlite":
            event.listen(connection, "savepoint", self._before_savepoint)

    def join(self, session: Session) -> None:
        self.leave(session)
        self._sessions[session] = None

    def leave(self, session: Session) -> None:
        self._sessions.pop(session, None)

    def _before_savepoint(self, connection: Connection, name: str | None) -> None:
        # Python's driver begins no transaction for a savepoint, so its release would commit rows without their objects.
        driver: Any = connection.connection.driver_connection
        if self._sessions and not driver.in_transaction:
            connection.exec_driver_sql("BEGIN")

    def _before(
        self, connection: Connection, clause: Any, many: Sequence[Parameters], one: Parameters, options: Parameters
    ) -> None:
        statement = clause._resolved if isinstance(clause, StatementLambdaElement) else clause
        statement = getattr(statement, "element", statement)  # inside `select(...).from_statement(...)`
        if not isinstance(statement, Insert | Update | Delete) or not self._sessions:
            return
        if any(map(self._flushing, self._sessions)):
            return
        if options.get(UNTRACKED) or statement.get_execution_options().get(UNTRACKED):
            return
        parameter_sets = many or [one]
        if isinstance(statement, Update):
            for table, name in _columns_set(statement, parameter_sets):
                for binding in self._bound_to(table):
                    if name in _guarded(binding):
                        raise _refusal(f"A bulk UPDATE of {binding.mapper.class_.__name__}.{name}")
        elif bound := self._bound_to(statement.table):
            if isinstance(statement, Insert):
                raise _refusal(f"A bulk INSERT into {bound[0].mapper.class_.__name__}")
            require_transaction(connection)
            places = Places(self._bindings, connection)
            found = (places.matching(b, statement.whereclause, each) for b in bound for each in parameter_sets)
            self._doomed = clause, set().union(*found)

    def _bound_to(self, table: Any) -> list[Binding]:
        table = getattr(table, "element", table)  # behind an alias
        return [binding for binding in self._bindings if table in binding.mapper.tables]

    def _after(self, connection: Connection, clause: Any, *rest: Any) -> None:
        if self._doomed and self._doomed[0] is clause:
            names, self._doomed = self._doomed[1], None
            alive = Places(self._bindings, connection).of(names)
            self._deleted(list(self._sessions)[-1], names - alive.keys())


def _columns_set(statement: Update, parameter_sets: Sequence[Parameters]) -> Iterator[tuple[Any, str]]:
    """Each column's table and name. On MariaDB, one statement may set those of several tables."""
    # SQLAlchemy has no public way to ask. Were `_values` to go, this would raise, and never let one through.
    keys = [*(statement._values or ()), *(key for key, _ in getattr(statement, "_ordered_values", None) or ())]
    for key in (*keys, *set().union(*parameter_sets)):
        if isinstance(key, ColumnClause) and key.table is not None:
            yield key.table, str(key.key)
        else:
            yield from ((table, str(getattr(key, "key", key))) for table in find_tables(statement.table))


def _guarded(binding: Binding) -> set[str]:
    columns = (column for name in binding.watched for column in binding.mapper.attrs[name].columns)
    return {*binding.watched, *(column.key for column in columns)}


def _refusal(what: str) -> InvalidInputError:
    return InvalidInputError(
        f"{what} cannot be tracked. Change the rows through the session, or run the statement with "
        f"execution_options({UNTRACKED}=True) and then call acl.sync(session)."
    )
