"""Seeing that nothing stored outlives the live row or the user that it belongs to, in any session.

All else about those rows is read afresh by each check, and needs no following.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Final
from weakref import WeakSet

from sqlalchemy import Connection, Delete, Engine, bindparam, column, func, inspect, select, type_coerce
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import InstanceState, Mapper, Session

from acl_middleware.database import internals
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import ROOT, key_problem, quoted
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.loading import Places
from acl_middleware.orm.tracking.sessions import has_staged, journal_for
from acl_middleware.orm.tracking.timeline import Flushed, Staged, Unsaved
from acl_middleware.orm.tracking.trackers import Tracker, is_watched, watchers_of
from acl_middleware.orm.users import Users
from acl_middleware.store.tables import objects
from acl_middleware.store.verbs import Change
from acl_middleware.store.writing.sql import batches

_STORED: Final = select(objects.c.name).where(objects.c.name.in_(bindparam("names", expanding=True)))
_HAS_TABLES: Final[WeakSet[Engine]] = WeakSet()


@dataclass(slots=True)
class Changes:
    """What one flush or statement does, as one ACL names it."""

    connection: Any
    """A function that gives it."""
    inserted: set[str] = field(default_factory=set)
    """Only those whose key an earlier row may have had."""
    deleted: set[str] = field(default_factory=set)
    users: set[str] = field(default_factory=set)
    heirs: dict[str, Unsaved] = field(default_factory=dict)
    """New users, by their party, in a flush that also deletes rows."""

    def enter(self, session: Session, tracker: Tracker) -> None:
        names = self.inserted | self.deleted
        if not (names or self.users) or (stored := _stored(self.connection(), names)) is None:
            return
        if has_staged(session):  # which may yet write on the deleted ones
            stored |= self.deleted
        if stored or self.users:
            journal, actor = journal_for(session, tracker), tracker.actor()
            journal.add(Flushed(actor, dict.fromkeys(self.inserted & stored, ROOT), {}, self.deleted & stored))
            for party in sorted(self.users):
                journal.add(Staged(actor, Change("remove_party", (self.heirs.get(party, party),)), None))


class LiveFlush:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._trackers: dict[Mapper[Any], list[Tracker]] = {}
        self._changes: dict[Tracker, Changes] = {}
        self._generated = {state for state in map(inspect, session.new) if _key_is_left_open(state)}
        # Now, because an id that is not the primary key cannot be loaded once its row is gone.
        self._parties = {state: self._parties_of(state) for state in map(inspect, session.deleted)}
        self._kept_ids: set[tuple[InstanceState[Any], str]] = set()

    def refuse_new_keys(self) -> None:
        for state in map(inspect, self._session.dirty):
            for tracker in self._watching(state.mapper):
                binding, users = _live(tracker, state.mapper), _users(tracker, state.mapper)
                fixed = set(binding.identifying if binding else ())
                if users and not self._loses_no_id(state, users):
                    fixed.add(users.attribute)
                if changed := [name for name in fixed if state.attrs[name].history.has_changes()]:
                    raise InvalidInputError(
                        f"{state.class_.__name__}.{changed[0]} cannot change, as stored grants hang on it: the row "
                        f"{quoted(state.identity)}. Add a new row, and delete this one."
                    )

    def inserted(self, state: InstanceState[Any]) -> None:
        for tracker in self._watching(state.mapper):
            if (binding := _live(tracker, state.mapper)) and not (state in self._generated and self._is_fresh(binding)):
                self._of(tracker, state).inserted.add(binding.spell(state.identity or ()))
            if (
                self._parties
                and (users := _users(tracker, state.mapper))
                and state.dict.get(users.attribute) is not None
            ):
                party = f"user:{users.key.spell([state.dict[users.attribute]])}"
                self._of(tracker, state).heirs[party] = Unsaved(users, state.obj())

    def deleted(self, state: InstanceState[Any]) -> None:
        parties = self._parties.get(state) or self._parties_of(state)
        for tracker in self._watching(state.mapper):
            if binding := _live(tracker, state.mapper):
                self._of(tracker, state).deleted.add(binding.spell(state.identity or ()))
            if tracker in parties:
                self._of(tracker, state).users.add(parties[tracker])

    def enter(self) -> None:
        for tracker, changes in self._changes.items():
            changes.enter(self._session, tracker)

    def _watching(self, mapper: Mapper[Any]) -> list[Tracker]:
        if mapper not in self._trackers:
            # A sharded session cannot say where a model lies, so it is not asked about other models.
            self._trackers[mapper] = watchers_of(self._session.get_bind(mapper).engine) if is_watched(mapper) else []
        return self._trackers[mapper]

    def _of(self, tracker: Tracker, state: InstanceState[Any]) -> Changes:
        if tracker not in self._changes:
            self._changes[tracker] = Changes(partial(self._session.connection, {"mapper": state.mapper}))
        return self._changes[tracker]

    def _parties_of(self, state: InstanceState[Any]) -> dict[Tracker, str]:
        found = {}
        for tracker in self._watching(state.mapper):
            if (users := _users(tracker, state.mapper)) and (value := users.value(state.obj())) is not None:
                found[tracker] = f"user:{users.key.spell([value])}"
        return found

    def _loses_no_id(self, state: InstanceState[Any], users: Users) -> bool:
        """Whether the row has no id yet, or this one. It is asked before the write: an expired instance cannot say."""
        change = state, users.attribute
        if change not in self._kept_ids and state.attrs[users.attribute].history.has_changes():
            its_row = (key == value for key, value in zip(state.mapper.primary_key, state.identity or (), strict=True))
            query = select(users.column).select_from(users.mapper.persist_selectable).where(*its_row)
            if self._session.connection({"mapper": state.mapper}).scalar(query) in (None, state.dict.get(change[1])):
                self._kept_ids.add(change)
        return change in self._kept_ids

    def _is_fresh(self, binding: Binding) -> bool:
        """Whether a key that the application left open is one that no row has had."""
        key: Any = binding.mapper.primary_key[0]
        if binding.key.kinds == ("uuid",):  # unless it is another row's, copied by a relationship
            return not key.foreign_keys and (key.default is not None or key.server_default is not None)
        return _is_counted(key) and not _uses_row_ids(self._session.get_bind(binding.mapper).engine, key)


def before_statement(session: Session, connection: Connection, statement: Any, parameters: Sequence[Any]) -> Any:
    """For a bulk INSERT or DELETE. Returns what to call after it, if anything."""
    table, later = internals.written_table(statement), []
    for tracker in watchers_of(connection.engine):
        bindings = [each for each in tracker.bindings if each.live and _key_columns(each.mapper, table)]
        if not isinstance(statement, Delete):
            names = {name for binding in bindings for name in _returning(connection, binding, statement, parameters)}
            left = _without_rows(connection, tracker, names)
            Changes(lambda: connection, inserted=left).enter(session, tracker)
            continue
        matched = partial(_matched, connection, statement, parameters)
        names = {each.spell(key) for each in bindings for key in matched(_key_columns(each.mapper, table))}
        parties: set[str] = set()
        if (users := tracker.bindings.users) and _key_columns(users.mapper, table):
            parties = {f"user:{users.key.spell(row)}" for row in matched([users.column]) if row[0] is not None}
        later += [(tracker, names, parties)] if names or parties else []

    def after() -> None:
        for tracker, names, parties in later:
            staged = names if has_staged(session) else ()
            gone = _without_rows(connection, tracker, names, staged)
            Changes(lambda: connection, deleted=gone, users=_gone_users(connection, tracker, parties)).enter(
                session, tracker
            )

    return after if later else None


def _matched(connection: Connection, statement: Any, parameters: Sequence[Any], wanted: Sequence[Any]) -> list[Any]:
    """Through the statement's own table, which may be an alias or another `Table` of the same name."""
    table = statement.table
    own = {each.name: each for each in table.c}
    columns = (type_coerce(own.get(each.name, column(each.name)), each.type) for each in wanted)
    query = select(*columns).select_from(table)
    query = query if statement.whereclause is None else query.where(statement.whereclause)
    return [row for each in parameters for row in connection.execute(query, each)]


def _returning(connection: Connection, binding: Binding, statement: Any, parameters: Sequence[Any]) -> Iterator[str]:
    """The names that the rows of an INSERT may get, where an earlier row may have had them."""
    keys = _key_columns(binding.mapper, internals.written_table(statement))
    left_open = False
    for values in internals.inserted_values(statement, parameters):
        if all(values.get(key.key) is not None for key in keys):
            with suppress(InvalidInputError):  # the database will refuse it
                yield binding.spell([values[key.key] for key in keys])
        else:
            left_open = True
    if left_open and len(keys) == 1 and _is_counted(keys[0]) and _uses_row_ids(connection.engine, keys[0]):
        controller, highest = binding.controller, select(func.coalesce(func.max(keys[0]), 0)).scalar_subquery()
        beyond = objects.c.name > f"{controller}:", objects.c.name < f"{controller};", objects.c.number > highest
        with suppress(DBAPIError):  # no ACL tables yet
            yield from connection.scalars(select(objects.c.name).where(*beyond)).all()


def _without_rows(connection: Connection, tracker: Tracker, names: set[str], also: Iterable[str] = ()) -> set[str]:
    stored = {*((_stored(connection, names) or ()) if names else ()), *also}
    return stored - Places(tracker.bindings, connection).of(stored).keys()


def _gone_users(connection: Connection, tracker: Tracker, parties: set[str]) -> set[str]:
    """A DELETE may have a LIMIT, or be held back by a trigger."""
    if not parties or (users := tracker.bindings.users) is None:
        return set()
    ids = (values[0] for party in parties if (values := users.key.read(party.removeprefix("user:"))))
    left = (
        row for batch in batches(ids) for row in connection.execute(select(users.column).where(users.column.in_(batch)))
    )
    return parties - {f"user:{users.key.spell(row)}" for row in left}


def _stored(connection: Connection, names: Collection[str]) -> set[str] | None:
    """Those for which the store holds something. None if this database has no ACL tables yet."""
    on_postgresql = connection.dialect.name == "postgresql"  # where a failed statement would end the transaction
    if not names or (on_postgresql and connection.engine not in _HAS_TABLES):
        if not inspect(connection).has_table(objects.name):
            return None
        _HAS_TABLES.add(connection.engine)
    valid = (name for name in names if not key_problem(name.partition(":")[2]))
    try:
        return {name for batch in batches(valid) for name in connection.scalars(_STORED, {"names": batch})}
    except DBAPIError:
        if on_postgresql or connection.invalidated or inspect(connection).has_table(objects.name):
            raise
        return None


def _live(tracker: Tracker, mapper: Mapper[Any]) -> Binding | None:
    return binding if (binding := tracker.bindings.of(mapper)) and binding.live else None


def _users(tracker: Tracker, mapper: Mapper[Any]) -> Users | None:
    return users if (users := tracker.bindings.users) and users.include(mapper) else None


def _key_is_left_open(state: InstanceState[Any]) -> bool:
    keys = state.mapper.primary_key
    return len(keys) == 1 and state.dict.get(state.mapper.get_property_by_column(keys[0]).key) is None


def _is_counted(key: Any) -> bool:
    return key.table.autoincrement_column is not None and not getattr(key.default, "is_callable", False)


def _uses_row_ids(engine: Engine, key: Any) -> bool:
    return engine.name == "sqlite" and not key.table.dialect_options["sqlite"]["autoincrement"]


def _key_columns(mapper: Mapper[Any], table: Any) -> list[Any]:
    """The model's key as it stands in a table of this name. Empty if the model has no such table."""
    name = getattr(getattr(table, "element", table), "name", "").lower()
    attributes = (mapper.get_property_by_column(key) for key in mapper.primary_key)
    return [each for attribute in attributes for each in attribute.columns if each.table.name.lower() == name]
