"""Which ACLs track which sessions.

A session class holds its trackers, and a tracker holds its ACL's bindings but not the ACL. So tracking outlasts an
ACL that the application drops without closing it, until another with the same bindings takes over.
"""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Final
from weakref import WeakKeyDictionary, WeakMethod, WeakSet, ref

from sqlalchemy import URL, Engine
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker
from sqlalchemy.orm import Mapper, Session, scoped_session, sessionmaker

from acl_middleware.database.engines import is_in_memory
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.orm.bindings import Bindings
from acl_middleware.store.store import Store

_ATTRIBUTE: Final = "_acl_trackers"

_lock: Final = threading.RLock()
_rosters: Final[WeakSet[_Roster]] = WeakSet()
_watchers: Final[WeakKeyDictionary[Tracker, None]] = WeakKeyDictionary()
"""Those with live models or users, which follow every session on their database."""
_version = object()
"""Replaced whenever what is worked out from the trackers must be worked out again."""


def changed(*_: object) -> None:
    global _version
    _version = object()


class Tracker:
    def __init__(self, store: Callable[[], Store | None], bindings: Bindings, actor: Callable[[], str | None]) -> None:
        self._store = WeakMethod(store, changed)
        self.bindings = bindings
        self.actor = actor
        self.databases: set[str] = set()
        self._warned: set[str] = set()

    @property
    def has_acl(self) -> bool:
        return self._store() is not None

    def store(self) -> Store | None:
        find = self._store()
        return find() if find else None

    def serves(self, url: URL) -> None:
        if _database(url) not in self.databases:
            self.databases = self.databases | {_database(url)}
            changed()

    def rebound(self) -> None:
        with _lock:
            if self.bindings.live_prefixes or self.bindings.users:
                _watchers[self] = None
            changed()

    def track(self, factory: object) -> None:
        target = _target(factory)
        with _lock:
            roster = vars(target).get(_ATTRIBUTE) or _Roster()
            if self in roster.trackers:
                return
            if isinstance(target, Session) and target.in_transaction():
                raise InvalidInputError("Track a session before its transaction begins.")
            roster.trackers = [self, *roster.trackers]
            setattr(target, _ATTRIBUTE, roster)
            _rosters.add(roster)
            changed()
            roster.distinct()

    def stop(self) -> None:
        with _lock:
            self.databases = set()
            for roster in list(_rosters):
                roster.trackers = [tracker for tracker in roster.trackers if tracker is not self]
            changed()

    def missed(self, what: str) -> None:
        """Log a change that was seen but not followed, once for each kind."""
        if what not in self._warned:
            self._warned.add(what)
            logging.getLogger("acl_middleware").warning(
                "%s is not tracked, so access to its rows may now be wrong. Change them through their bound model, in "
                "a session that acl.track covers, or call acl.sync(session) afterwards. This is logged only once.",
                what,
            )


class _Roster:
    """The trackers of one session class, or of one session, newest first."""

    def __init__(self) -> None:
        self.trackers: list[Tracker] = []
        self._distinct: tuple[object, list[Tracker]] = None, []

    def distinct(self) -> list[Tracker]:
        """One for each set of bindings. Those whose ACL is gone come last."""
        if self._distinct[0] is not _version:
            with _lock:
                version, first = _version, dict[object, Tracker]()
                for tracker in sorted(self.trackers, key=lambda tracker: not tracker.has_acl):
                    shape = ((b.mapper, b.controller, id(b.parent), b.default_parent) for b in tracker.bindings)
                    first.setdefault(frozenset(shape), tracker)
                self.trackers = [each for each in self.trackers if each.has_acl or each in first.values()]
                self._distinct = version, list(first.values())
        return self._distinct[1]


def trackers_of(session: Session) -> list[Tracker]:
    if not hasattr(session, _ATTRIBUTE):
        return []
    rosters = (vars(target).get(_ATTRIBUTE) for target in (session, *type(session).__mro__))
    return list(dict.fromkeys(tracker for roster in rosters if roster for tracker in roster.distinct()))


def tracker_for(url: URL, table: str) -> Tracker | None:
    """The newest tracker, of any session, that has bound a table of this name in this database."""
    found = _by_table(_version).get((_database(url), table.lower()))
    return found() if found else None


@lru_cache(maxsize=1)
def _by_table(version: object) -> dict[tuple[str, str], ref[Tracker]]:
    with _lock:
        trackers = [tracker for roster in list(_rosters) for tracker in reversed(roster.trackers)]
    return {
        (database, table.name.lower()): ref(tracker)
        for tracker in sorted(trackers, key=lambda tracker: tracker.has_acl)
        for database in tracker.databases
        for binding in tracker.bindings
        if not binding.live
        for table in binding.mapper.tables
    }


def anyone_watches() -> bool:
    return bool(_watchers)


def is_watched(mapper: Mapper[Any]) -> bool:
    """Whether a model is live, or holds the users, for any ACL."""
    every = (tracker.bindings for found in _by_database(_version).values() for each in found if (tracker := each()))
    return any(((b := each.of(mapper)) and b.live) or (each.users and mapper.isa(each.users.mapper)) for each in every)


def watchers_of(engine: Engine) -> list[Tracker]:
    """The trackers with live models or users whose store is in this engine's database, one for each set of them."""
    found: dict[object, Tracker] = {}
    for reference in _by_database(_version).get(_database(engine.url), ()):
        if (tracker := reference()) and tracker.has_acl and _is_home(engine, tracker.store()):
            live = frozenset((each.mapper, each.controller) for each in tracker.bindings if each.live)
            users = tracker.bindings.users
            found.setdefault((live, users and (users.mapper, users.attribute)), tracker)
    return list(found.values())


@lru_cache(maxsize=1)
def _by_database(version: object) -> dict[str, list[ref[Tracker]]]:
    found: dict[str, list[ref[Tracker]]] = {}
    with _lock:
        for tracker in reversed(list(_watchers)):
            for database in tracker.databases:
                found.setdefault(database, []).append(ref(tracker))
    return found


def _is_home(engine: Engine, store: Store | None) -> bool:
    """For a database of the right name. A server's address has many spellings, so there the name has to do."""
    if store is None or engine.pool is (own := store.database.engine).pool:
        return True
    if "sqlite" in (engine.name, own.name):
        files = {os.path.realpath(each.url.database or "") for each in (engine, own)}
        return engine.name == own.name and len(files) == 1 and not is_in_memory(engine.url)
    return (engine.name == "postgresql") == (own.name == "postgresql")


def _database(url: URL) -> str:
    """Loosely, because a host and a path can be spelled in many ways."""
    return os.path.basename(url.database or "")


def _target(factory: object) -> Any:
    """The class of the plain sessions that a factory makes, or the one session."""
    if isinstance(factory, scoped_session | async_scoped_session):
        factory = factory.session_factory
    if isinstance(factory, sessionmaker | async_sessionmaker):
        maker, factory = factory, factory.class_
        if issubclass(maker.class_, AsyncSession):
            factory = maker.kw.get("sync_session_class") or maker.class_.sync_session_class
            if isinstance(factory, type) and not getattr(factory, "_acl_own_class", False):
                # A class of its own, so that other factories' sessions are left alone.
                factory = type(factory.__name__, (factory,), {"_acl_own_class": True})
                maker.configure(sync_session_class=factory)
    if isinstance(factory, AsyncSession):
        return factory.sync_session
    if isinstance(factory, type) and issubclass(factory, AsyncSession):
        return factory.sync_session_class
    if isinstance(factory, Session) or (isinstance(factory, type) and issubclass(factory, Session)):
        return factory
    raise InvalidInputError(
        f"track takes a sessionmaker, an async_sessionmaker, a scoped session or a session, not {quoted(factory)}."
    )
