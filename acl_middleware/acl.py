"""The one object that an application holds, and its async form."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, TypeVar

from sqlalchemy import ColumnElement
from sqlalchemy.orm import scoped_session
from sqlalchemy.util import greenlet_spawn

from acl_middleware.checks import lists
from acl_middleware.checks.checker import Checker
from acl_middleware.checks.hooks import Context
from acl_middleware.checks.lists import filter_clause
from acl_middleware.checks.principal import Options, actor_of, required
from acl_middleware.checks.who import Who, who
from acl_middleware.database.database import Source
from acl_middleware.database.runners import BLOCKING, Runner, finish
from acl_middleware.engine.decision import Decision
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.limits import LEASE
from acl_middleware.names import parse_party, quoted
from acl_middleware.orm import tracking
from acl_middleware.orm.sessions import AnySession, Staging, can_block, journal_for, plain_session
from acl_middleware.orm.syncing import SyncReport
from acl_middleware.orm.users import Users
from acl_middleware.policy import PolicySource, load_policy
from acl_middleware.store.history import HistoryEntry, read_history
from acl_middleware.store.transactions import AsyncTransaction, Transaction
from acl_middleware.store.undeclared import log_undeclared
from acl_middleware.store.verbs import Change, Verbs

F = TypeVar("F", bound=Callable[..., Any])
User = Any
"""`'user:alice'`, a `Principal`, an `Identity`, a row of the users' model, or None for the anonymous visitor."""


class ACL(Verbs[None]):
    """A policy and a store. Safe to share between threads, and across a fork. Making one connects to nothing.

    `cache_size` bounds the objects, entries and callers that a process remembers. `timeout` is how many seconds
    a check waits for the database before it raises `StoreError`.
    """

    def __init__(
        self,
        database: Source | None = None,
        policy: PolicySource | None = None,
        *,
        cache_size: int = 200_000,
        timeout: float = 5,
    ) -> None:
        if isinstance(cache_size, bool) or not isinstance(cache_size, int) or cache_size < 0:
            raise InvalidInputError(f"cache_size must be a whole number, 0 or more, not {quoted(cache_size)}.")
        if isinstance(timeout, bool) or not isinstance(timeout, int | float) or not 0 < timeout < math.inf:
            raise InvalidInputError(f"timeout must be a number of seconds above 0, not {quoted(timeout)}.")
        if policy is None:
            raise InvalidInputError("An ACL needs a policy, as in ACL(engine, policy='policy.toml').")
        self.policy = load_policy(policy)
        self._checker = Checker(self.policy, cache_size, timeout)
        super().__init__(self._checker.bindings)
        tracking.listen()
        self._blocking = AsyncACL(self._checker, BLOCKING)
        self.aio = AsyncACL(self._checker, self._checker.loop_runner)
        """The async versions of the methods that may read or write the database."""
        if database is not None:
            self.connect(database)

    # Asking

    def check(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """Decide whether a user (None: the anonymous visitor) may do an action on an object."""
        decision = self._checker.ask(self._checker.blocking("acl.aio.check"), user, action, obj, options)
        return decision if isinstance(decision, Decision) else finish(decision)

    def require(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """As `check`, but raise `AccessDenied` if the answer is no."""
        self._calls("require")
        return required(self.check(user, action, obj, options=options), user)

    def check_many(
        self, user: User, action: str, objs: Iterable[object], *, options: Options | None = None
    ) -> list[Decision]:
        """A decision for each object, in order, from one state of the store."""
        return finish(self._calls("check_many").check_many(user, action, objs, options=options))

    def permissions(self, user: User, obj: object, *, options: Options | None = None) -> set[str]:
        """The permissions that the user holds on an object."""
        return finish(self._calls("permissions").permissions(user, obj, options=options))

    def actions(self, user: User, obj: object = None, *, options: Options | None = None) -> set[str]:
        """The names of the actions that the user is allowed on an object."""
        return finish(self._calls("actions").actions(user, obj, options=options))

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
        return finish(self._calls("objects").objects(user, action, controller, limit, after, options=options))

    def who(self, action: str, obj: object = None, *, options: Options | None = None) -> Who:
        """Who is allowed an action on an object."""
        return finish(self._calls("who").who(action, obj, options=options))

    def filter(self, user: User, action: str, model: Any, *, options: Options | None = None) -> ColumnElement[bool]:
        """A clause for any query, true for the rows of a bound model, or of an alias of it, that are allowed."""
        return filter_clause(self._checker, self._checker.principal(user), action, model, options)

    def history(
        self,
        obj: object = None,
        *,
        party: User = None,
        actor: User = None,
        limit: int | None = 100,
        before: int | None = None,
    ) -> list[HistoryEntry]:
        """Changes to the stored data, newest first. For the next page, pass the last one's `id` as `before`."""
        return finish(self._calls("history").history(obj, party=party, actor=actor, limit=limit, before=before))

    # Changing the data. The verbs themselves are those of `Verbs`.

    def transaction(self, *, actor: User = None) -> Transaction:
        """A `with` block whose changes are made together as it ends. `actor` is whom the history names."""
        self._calls("transaction")
        return Transaction(self._checker.store, self._checker.bindings, BLOCKING, self._checker.actor(actor))

    def using(self, session: AnySession) -> Staging:
        """The write verbs, staged on a session: they commit or roll back with it."""
        return Staging(self._checker.store, self._checker.tracker, plain_session(session))

    def sync(self, session: AnySession, *, remove_users: bool = False) -> SyncReport:
        """Make the objects agree with the rows of all bound models. The caller commits the session.

        With `remove_users`, it also removes the parties of the users who have no row.
        """
        return finish(self._blocking.sync(session, remove_users=remove_users))

    # Setting up

    def connect(self, database: Source) -> None:
        """Give the ACL its database, if it was made without one or has been closed."""
        self._checker.connect(database)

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

    def bind(
        self,
        model: type[Any],
        controller: str,
        *,
        parent: Any = None,
        default_parent: str | None = None,
        live: bool | None = None,
        roles: Mapping[str, Any] | None = None,
        label: Any = None,
    ) -> None:
        """Tie a model to a controller.

        Args:
            parent: The relationship, or the foreign key column, that names a row's parent.
            default_parent: Where a row without a parent hangs. By default ROOT alone if the model has `parent`,
                and SITE if it has not.
            live: Read from the row itself that the object exists and who its parent is, and store no copy.
                By default false, or as the model's base.
            roles: For each role, the column, relationship, clause or function that says who holds it on a row.
            label: The column that the admin pages and the command show and search.
        """
        self._checker.bind(model, controller, parent, default_parent, live, roles, label)

    def bind_users(
        self,
        model: type[Any],
        *,
        key: Any = None,
        label: Any = None,
        roles: Mapping[str, Any] | None = None,
        groups: Callable[[Any], Any] | None = None,
    ) -> None:
        """Name the model that holds the users. Its instances are then accepted wherever a user is.

        Args:
            key: The unique column that holds a user's id. By default the primary key.
            label: The column that the admin pages and the command show and search.
            roles: For each role, a boolean column or clause. The users of whom it is true hold the role on ROOT.
            groups: A function from a user to a `select()` of the names of their groups.
        """
        self._checker.bind_users(Users.of(self.policy, model, key, label, roles, groups))

    def track(self, session_factory: object) -> None:
        """Keep the objects in step with what these sessions insert, re-parent and delete."""
        self._checker.tracker.track(session_factory)
        if isinstance(session_factory, scoped_session):
            self._checker.rows.scoped = session_factory

    def migrate(self) -> None:
        """Create or upgrade the tables. Safe to call from every worker as it starts."""
        finish(self._calls("migrate").migrate())

    def set_lease(self, seconds: float) -> None:
        """Set how long every process may trust its cache, which is also how long each write waits."""
        finish(self._calls("set_lease").set_lease(seconds))

    def close(self) -> None:
        """Stop tracking, and close the ACL's own connections."""
        finish(self._calls("close").close())

    def _calls(self, name: str) -> AsyncACL:
        self._checker.blocking(f"acl.aio.{name}")
        return self._blocking

    def _submit(self, change: Change) -> None:
        finish(self._calls(change.verb)._submit(change))


class AsyncACL(Verbs[Coroutine[Any, Any, None]]):
    """`acl.aio`: each method is the async version of the `ACL` method of the same name.

    `ACL` runs these very coroutines, on a runner that blocks.
    """

    def __init__(self, checker: Checker, runner: Runner) -> None:
        super().__init__(checker.bindings)
        self._checker = checker
        self._runner = runner

    async def check(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        return await self._checker.check(self._runner, user, action, obj, options)

    async def require(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        return required(await self.check(user, action, obj, options=options), user)

    async def check_many(
        self, user: User, action: str, objs: Iterable[object], *, options: Options | None = None
    ) -> list[Decision]:
        return await self._checker.check_many(self._runner, user, action, objs, options)

    async def permissions(self, user: User, obj: object, *, options: Options | None = None) -> set[str]:
        return permissions_held(await self._checker.facts(self._runner, user, obj))

    async def actions(self, user: User, obj: object = None, *, options: Options | None = None) -> set[str]:
        return await self._checker.actions(self._runner, user, obj, options)

    async def objects(
        self,
        user: User,
        action: str,
        controller: str,
        limit: int | None = None,
        after: object = None,
        *,
        options: Options | None = None,
    ) -> list[str]:
        principal = self._checker.principal(user)
        return await lists.objects(self._checker, self._runner, principal, action, controller, limit, after, options)

    async def who(self, action: str, obj: object = None, *, options: Options | None = None) -> Who:
        return await who(self._checker, self._runner, action, obj, options)

    async def history(
        self,
        obj: object = None,
        *,
        party: User = None,
        actor: User = None,
        limit: int | None = 100,
        before: int | None = None,
    ) -> list[HistoryEntry]:
        lists.checked_limit(limit)
        lists.checked_limit(before, "before")
        name = None if obj is None else self._checker.object_name(obj)
        holder = None if party is None else parse_party(self._names.party_of(party))
        by = None if actor is None else self._checker.actor(actor)
        return await self._runner.io(read_history, self._checker.store.database, name, holder, limit, before, by)

    def transaction(self, *, actor: User = None) -> AsyncTransaction:
        return AsyncTransaction(self._checker.store, self._checker.bindings, self._runner, self._checker.actor(actor))

    async def sync(self, session: AnySession, *, remove_users: bool = False) -> SyncReport:
        plain, actor = plain_session(session), actor_of()

        def work() -> SyncReport:
            plain.flush()
            journal = journal_for(plain, self._checker.tracker)
            return journal.write(
                journal.connection(plain),
                actor,
                lambda syncer: syncer.sync(self._checker.bindings, remove_users=remove_users),
            )

        if can_block(plain):
            return await asyncio.to_thread(work) if self._runner.on_loop else work()
        if not self._runner.on_loop:
            raise InvalidInputError("A blocking call cannot use an AsyncSession: await acl.aio.sync(session).")
        return await greenlet_spawn(work)

    async def migrate(self) -> None:
        await self._checker.store.migrate(self._runner)
        await self._runner.io(log_undeclared, self._checker.store.database, self._checker.store.policy)

    async def set_lease(self, seconds: float) -> None:
        if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 <= seconds <= LEASE:
            raise InvalidInputError(f"A lease is a number of seconds from 0 to {LEASE}, not {quoted(seconds)}.")
        await self._checker.store.set_lease(self._runner, round(seconds * 1e6), actor_of())

    async def close(self) -> None:
        self._checker.tracker.stop()
        self._checker.may_connect = True
        if store := self._checker.store_if_any():
            await self._runner.io(store.database.close)

    def _submit(self, change: Change) -> Coroutine[Any, Any, None]:
        return self._checker.store.apply(self._runner, [change], actor_of())


def checker_of(acl: ACL) -> Checker:
    """The way into an ACL for the library's other parts."""
    if not isinstance(acl, ACL):
        raise InvalidInputError(f"acl must be an ACL, not {quoted(acl)}.")
    return acl._checker
