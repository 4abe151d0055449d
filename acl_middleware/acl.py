"""The one object that an application holds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from sqlalchemy import URL, ColumnElement, Engine
from sqlalchemy.ext.asyncio import AsyncEngine
from sqlalchemy.orm import scoped_session

from acl_middleware.actors import actor_of
from acl_middleware.calls import AsyncACL, User
from acl_middleware.checker import Checker
from acl_middleware.engine.decision import Decision
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.hooks import Context
from acl_middleware.lists import Who, filter_clause
from acl_middleware.names import quoted
from acl_middleware.policy import PolicySource, load_policy
from acl_middleware.principal import Options, required
from acl_middleware.runners import BLOCKING, finish
from acl_middleware.store.changes import Change
from acl_middleware.store.database import Database
from acl_middleware.store.history import HistoryEntry
from acl_middleware.store.orm import trackers, tracking
from acl_middleware.store.orm.placing import SyncReport
from acl_middleware.store.orm.sessions import AnySession, Staging, plain_session
from acl_middleware.store.store import Store
from acl_middleware.store.verbs import Verbs
from acl_middleware.transactions import Transaction

F = TypeVar("F", bound=Callable[..., Any])


class ACL(Verbs[None]):
    """A policy and a store. Safe to share between threads, and across a fork. Making one connects to nothing.

    `cache_size` bounds the objects, entries and callers that a process remembers. `timeout` is how many seconds
    a check waits for the database before it raises `StoreError`.
    """

    def __init__(
        self,
        database: str | URL | Engine | AsyncEngine,
        policy: PolicySource,
        *,
        cache_size: int = 200_000,
        timeout: float = 5,
    ) -> None:
        if isinstance(cache_size, bool) or not isinstance(cache_size, int) or cache_size < 0:
            raise InvalidInputError(f"cache_size must be a whole number, 0 or more, not {quoted(cache_size)}.")
        if isinstance(timeout, bool) or not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InvalidInputError(f"timeout must be a number of seconds above 0, not {quoted(timeout)}.")
        self.policy = load_policy(policy)
        self._checker = Checker(Store(Database(database, timeout), self.policy, cache_size))
        super().__init__(self._checker.bindings)
        tracking.listen()
        self._tracker = trackers.Tracker(self._checker.store, self._bindings, actor_of)
        self._blocking = AsyncACL(self._checker, self._tracker, BLOCKING)
        # On an async engine a blocking check always raises, rather than only when the cache misses.
        self._quick = (lambda *_: None) if self._checker.store.database.is_async else self._checker.quick_for
        self.aio = AsyncACL(self._checker, self._tracker, self._checker.loop_runner)
        """Awaitable twins of the methods that may read or write the database."""

    # Asking

    def check(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """Decide whether a user (None: the anonymous visitor) may do an action on an object."""
        if options is None and (decision := self._quick(user, action, obj)) is not None:
            return decision
        return finish(self._twin("check").check(user, action, obj, options=options))

    def require(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """As `check`, but raise `AccessDenied` if the answer is no."""
        self._twin("require")
        return required(self.check(user, action, obj, options=options), user)

    def check_many(
        self, user: User, action: str, objs: Iterable[object], *, options: Options | None = None
    ) -> list[Decision]:
        """A decision for each object, in order, from one state of the store."""
        return finish(self._twin("check_many").check_many(user, action, objs, options=options))

    def permissions(self, user: User, obj: object, *, options: Options | None = None) -> set[str]:
        """The permissions that the user holds on an object."""
        return finish(self._twin("permissions").permissions(user, obj, options=options))

    def actions(self, user: User, obj: object = None, *, options: Options | None = None) -> set[str]:
        """The names of the actions that the user is allowed on an object."""
        return finish(self._twin("actions").actions(user, obj, options=options))

    def objects(
        self,
        user: User,
        action: str,
        controller: str,
        limit: int | None = None,
        after: object = None,
        *,
        options: Options | None = None,
    ) -> list[str]:
        """The objects of a controller, and of those that extend it, on which the action is allowed.

        They are sorted by name. For the next page, pass the last one as `after`.
        """
        return finish(self._twin("objects").objects(user, action, controller, limit, after, options=options))

    def who(self, action: str, obj: object = None, *, options: Options | None = None) -> Who:
        """Who is allowed an action on an object."""
        return finish(self._twin("who").who(action, obj, options=options))

    def filter(self, user: User, action: str, model: Any, *, options: Options | None = None) -> ColumnElement[bool]:
        """A clause for any query, true for the rows of a bound model, or of an alias of it, that are allowed."""
        return filter_clause(self._checker, self._checker.principal(user), action, model, options)

    def history(
        self, obj: object = None, *, party: User = None, limit: int | None = 100, before: int | None = None
    ) -> list[HistoryEntry]:
        """Changes to the stored data, newest first. For the next page, pass the last one's `id` as `before`."""
        return finish(self._twin("history").history(obj, party=party, limit=limit, before=before))

    # Changing the data. The verbs themselves are those of `Verbs`.

    def transaction(self, *, actor: User = None) -> Transaction:
        """A `with` block whose changes are made together as it ends. `actor` is whom the history names."""
        self._twin("transaction")
        return Transaction(self._checker, BLOCKING, actor)

    def using(self, session: AnySession) -> Staging:
        """The write verbs, staged on a session: they commit or roll back with it."""
        return Staging(self._checker.store, self._tracker, plain_session(session))

    def sync(self, session: AnySession) -> SyncReport:
        """Make the objects agree with the rows of all bound models. The caller commits the session."""
        return finish(self._blocking.sync(session))

    # Setting up

    def hook(self, action: str, *, where: Callable[[Context, Any], Any] | None = None) -> Callable[[F], F]:
        """Register the hook of an action declared with `hook = true`. `where` is its form in SQL, for `filter`."""
        return self._checker.hooks.register(action, where)

    def resolver(self, name: str) -> Callable[[F], F]:
        """Register a function that finds a route's target from the request and the path parameters."""
        if not isinstance(name, str):
            raise InvalidInputError(f"Name the resolver, as in @acl.resolver('article_by_slug'), not {quoted(name)}.")

        def decorate(function: F) -> F:
            if self._checker.resolvers.setdefault(name, function) is not function:
                raise PolicyError(f"A resolver named {quoted(name)} is already registered.")
            return function

        return decorate

    def bind(self, model: type[Any], controller: str, *, parent: Any = None, default_parent: str | None = None) -> None:
        """Tie a model to a controller. `parent` is the relationship, or the foreign key column, that names a parent.

        A row without a parent hangs under `default_parent`: by default ROOT alone if the model has `parent=`,
        and SITE if it has not.
        """
        self._bindings.add(model, controller, parent, default_parent)
        trackers.changed()

    def track(self, session_factory: object) -> None:
        """Keep the objects in step with what these sessions insert, re-parent and delete."""
        self._tracker.track(session_factory)
        if isinstance(session_factory, scoped_session):
            self._checker.rows.scoped = session_factory

    def migrate(self) -> None:
        """Create or upgrade the tables. Safe to call from every worker as it starts."""
        finish(self._twin("migrate").migrate())

    def set_lease(self, seconds: float) -> None:
        """Set how long every process may trust its cache, which is also how long each write waits."""
        finish(self._twin("set_lease").set_lease(seconds))

    def close(self) -> None:
        """Stop tracking, and close the ACL's own connections."""
        finish(self._twin("close").close())

    def _twin(self, name: str) -> AsyncACL:
        self._checker.blocking(f"acl.aio.{name}")
        return self._blocking

    def _submit(self, change: Change) -> None:
        finish(self._twin(change.verb)._submit(change))
