"""The one object that an application holds, and its async form."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable, Coroutine, Iterable, Mapping
from typing import Any, TypeVar
from weakref import WeakSet

from sqlalchemy import ColumnElement
from sqlalchemy.orm import scoped_session
from sqlalchemy.util import greenlet_spawn

from acl_middleware.checks import lists
from acl_middleware.checks.checker import Checker
from acl_middleware.checks.hooks import Context
from acl_middleware.checks.lists import filter_clause
from acl_middleware.checks.manager_rules import warn_of_manager_from_rows
from acl_middleware.checks.principal import Options, actor_of, required
from acl_middleware.checks.who import Who, who
from acl_middleware.database.database import Source
from acl_middleware.database.runners import BLOCKING, Runner, finish
from acl_middleware.engine.decision import Decision
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.limits import LEASE
from acl_middleware.names import parse_party, quoted
from acl_middleware.orm.tracking import flushes
from acl_middleware.orm.tracking.sessions import AnySession, Staging, can_block, journal_for, plain_session
from acl_middleware.orm.tracking.syncing import SyncReport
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
    """A policy and a store. One serves a whole process: it is safe across threads and forks.

    Making one connects to nothing. In its methods:

    - A **user** is `"user:alice"`, an instance of the model given to `bind_users`, an `Identity`, a `Principal`,
      or `None` for the anonymous visitor.
    - A **party** is a user, `"group:editors"`, `"role:reviewer"`, `"everyone"`, `"authenticated"` or `"anonymous"`.
    - An **object** is a name such as `"article:7"`, an instance of a bound model, `SITE` or `ROOT`.
    - `options` is a dict that hooks get as `context.options`.
    - `expires` is a `datetime` with a time zone.

    A write commits at once, changes nothing if it fails, and is harmless to repeat. Any call may raise
    `InvalidInputError` for a bad argument and `StoreError` if the database fails. A write raises
    `UnknownObjectError` for an object that does not exist, where a check refuses.

    Args:
        database: A URL, an `Engine` or an `AsyncEngine`. It may come later, through `connect`.
        policy: The path of a policy file, a dict, or a list of those. Required.
        cache_size: How many objects, grants, denies and callers a process remembers. With 0, every check reads the
            database.
        timeout: Seconds that a check waits for the database before it raises `StoreError`.

    Raises:
        PolicyError: The policy has mistakes.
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
        """The loaded policy. Only its `warnings`, a list of texts, is public."""
        self._checker = Checker(self.policy, cache_size, timeout)
        super().__init__(self._checker.bindings)
        flushes.listen()
        self._tracked: WeakSet[Any] = WeakSet()
        self._blocking = AsyncACL(self._checker, BLOCKING)  # the same coroutines, on a runner that blocks
        self.aio = AsyncACL(self._checker, self._checker.loop_runner)
        """The async versions of the methods that may read or write the database."""
        if database is not None:
            self.connect(database)

    # Asking

    def check(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """Decide whether a user may do an action on an object, or on `SITE` if none is given.

        The `Decision` is truthy if allowed. An unknown object is refused. Restrictions apply only to requests.
        """
        decision = self._checker.ask(self._checker.blocking("acl.aio.check"), user, action, obj, options)
        return decision if isinstance(decision, Decision) else finish(decision)

    def require(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """As `check`, but raise `AccessDenied` if the answer is no."""
        self._calls("require")
        return required(self.check(user, action, obj, options=options), user)

    def check_many(
        self, user: User, action: str, objs: Iterable[object], *, options: Options | None = None
    ) -> list[Decision]:
        """Check one action on several objects. The decisions are in order, and from one state of the store."""
        return finish(self._calls("check_many").check_many(user, action, objs, options=options))

    def permissions(self, user: User, obj: object, *, options: Options | None = None) -> set[str]:
        """The names of the permissions that a user holds on an object, such as `{"read", "write"}`."""
        return finish(self._calls("permissions").permissions(user, obj, options=options))

    def actions(self, user: User, obj: object = None, *, options: Options | None = None) -> set[str]:
        """The names of the actions that a user may do on an object, or on `SITE` if none is given."""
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
        """The names of the objects on which a user may do an action, sorted as text.

        To list the rows of a bound model, use `filter`.

        Args:
            controller: The kind of object, such as `"article"`. Controllers that extend it are included.
            limit: The most names to return.
            after: For the next page, the last name of this one.
        """
        return finish(self._calls("objects").objects(user, action, controller, limit, after, options=options))

    def who(self, action: str, obj: object = None, *, options: Options | None = None) -> Who:
        """Who may do an action on an object, or on `SITE` if none is given.

        It cannot know the groups and roles that come from tokens.
        """
        return finish(self._calls("who").who(action, obj, options=options))

    def filter(self, user: User, action: str, model: Any, *, options: Options | None = None) -> ColumnElement[bool]:
        """A boolean clause for any query, true for the rows on which a user may do an action.

        It agrees with `check`, and sees your transaction: `select(Post).where(acl.filter(user, "show", Post))`.

        Args:
            model: A bound model, or an alias of one.
        """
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
        """The changes to the stored data, newest first.

        Args:
            obj: Only the changes to this object.
            party: Only the changes to what this party holds.
            actor: Only the changes that this actor made.
            limit: The most changes to return, or `None` for all.
            before: For the next page, the `id` of the last change of this one.
        """
        return finish(self._calls("history").history(obj, party=party, actor=actor, limit=limit, before=before))

    # Changing the data. The verbs themselves are those of `Verbs`.

    def transaction(self, *, actor: User = None) -> Transaction:
        """Make several writes together or not at all: `with acl.transaction() as tx: tx.grant(...)`.

        The verbs only collect. An unknown object or a conflict is raised as the block ends, and checks inside it do
        not see the writes.

        Args:
            actor: Whom the history names: a user, or a short text such as `"importer"`. By default the caller of the
                guarded request, if there is one.
        """
        self._calls("transaction")
        return Transaction(self._checker.store, self._checker.bindings, BLOCKING, self._checker.actor(actor))

    def using(self, session: AnySession) -> Staging:
        """The write verbs, to commit or roll back with a SQLAlchemy session: `acl.using(session).grant(...)`."""
        return Staging(self._checker.store, self._checker.tracker, plain_session(session))

    def sync(self, session: AnySession, *, remove_users: bool = False) -> SyncReport:
        """Make the store agree with the rows of all bound models. You commit the session.

        It adds missing objects, moves those whose row names another parent, and removes those whose row is gone, with
        their grants and denies.

        Args:
            remove_users: Also remove the users who have no row in the model given to `bind_users`, with all that they
                hold. Otherwise they are only reported.
        """
        return finish(self._blocking.sync(session, remove_users=remove_users))

    # Setting up

    def connect(self, database: Source) -> None:
        """Give the ACL its database: a URL, an `Engine` or an `AsyncEngine`. Until then, a check raises `StoreError`.

        It raises if the ACL has one already, unless `close` came between. The tracking that `close` stopped resumes.
        """
        for sessions in list(self._tracked):  # or a row that moves would keep the grants of its old parent
            self._checker.tracker.track(sessions)
        self._checker.connect(database)

    def hook(self, action: str, *, where: Callable[[Context, Any], Any] | None = None) -> Callable[[F], F]:
        """A decorator that registers the hook of an action: `@acl.hook("account::transfer")`.

        The hook gets a `Context`, and returns `True` to allow, `False` to refuse or `None` to pass on. It runs only
        if the caller has the permissions that the action requires.

        Args:
            where: The same test in SQL, for `filter`: a function from the `Context` and the model to a clause.

        Raises:
            PolicyError: The action is not declared with `hook = true`, or has a hook already.
        """
        return self._checker.hooks.register(action, where)

    def resolver(self, name: str) -> Callable[[F], F]:
        """A decorator that registers a function to find a request's target, for route rules with `resolver = name`.

        The function gets the request and a dict of the path parameters. It returns an object, or `None` for an unknown
        one.

        Raises:
            PolicyError: The name is taken.
        """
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
        """Make each row of a SQLAlchemy model an object, named by a controller and the primary key: `post:7`.

        Args:
            controller: The kind of object, as the policy declares it.
            parent: The relationship, or the foreign key column, that names a row's parent.
            default_parent: The parent of a row that names none. By default `ROOT` if the model has `parent`, and
                `SITE` if it has not.
            live: Read from the row itself that the object exists and who its parent is. Otherwise the store keeps a
                copy, which needs `track`. By default false, or as the model's base.
            roles: For each declared role, who holds it on a row: a column with a user's id, a relationship to users,
                a boolean column or clause (everyone, while it is true), a function `(user, row)` that returns a
                clause, or a list of those.
            label: The column that the admin pages and the command show and search.
        """
        self._checker.bind(model, controller, parent, default_parent, live, roles, label)
        warn_of_manager_from_rows(model, roles, "on that row and below it")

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
            roles: For each declared role, a boolean column or clause. The users of whom it is true hold the role
                everywhere. It may be a root role, which makes them superusers.
            groups: A function from a user to a `select()` of the names of their groups.
        """
        self._checker.bind_users(Users.of(self.policy, model, key, label, roles, groups))
        warn_of_manager_from_rows(model, roles, "on every object")

    def track(self, session_factory: object) -> None:
        """Keep the stored objects in step with the rows that these sessions insert, move and delete.

        Call it at start-up. Models bound with `live=True` do not need it.

        Args:
            session_factory: A `sessionmaker`, an `async_sessionmaker`, a scoped session, a `Session` class or one
                session.
        """
        self._checker.tracker.track(session_factory)
        self._tracked.add(session_factory)
        if isinstance(session_factory, scoped_session):
            self._checker.rows.scoped = session_factory

    def migrate(self) -> None:
        """Create or upgrade the library's tables. It is safe to call from every worker as it starts."""
        finish(self._calls("migrate").migrate())

    def set_lease(self, seconds: float) -> None:
        """Set how long every process may trust its cache without asking the database, from 0 to 60 seconds.

        Each write waits that long before it returns, so that no later check misses it. The value is kept in the store.
        """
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

    Await the write verbs too, as in `await acl.aio.grant(...)`.
    """

    def __init__(self, checker: Checker, runner: Runner) -> None:
        super().__init__(checker.bindings)
        self._checker = checker
        self._runner = runner

    async def check(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """The async version of `ACL.check`."""
        return await self._checker.check(self._runner, user, action, obj, options)

    async def require(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        """The async version of `ACL.require`."""
        return required(await self.check(user, action, obj, options=options), user)

    async def check_many(
        self, user: User, action: str, objs: Iterable[object], *, options: Options | None = None
    ) -> list[Decision]:
        """The async version of `ACL.check_many`."""
        return await self._checker.check_many(self._runner, user, action, objs, options)

    async def permissions(self, user: User, obj: object, *, options: Options | None = None) -> set[str]:
        """The async version of `ACL.permissions`."""
        return permissions_held(await self._checker.facts(self._runner, user, obj))

    async def actions(self, user: User, obj: object = None, *, options: Options | None = None) -> set[str]:
        """The async version of `ACL.actions`."""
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
        """The async version of `ACL.objects`."""
        principal = self._checker.principal(user)
        return await lists.objects(self._checker, self._runner, principal, action, controller, limit, after, options)

    async def who(self, action: str, obj: object = None, *, options: Options | None = None) -> Who:
        """The async version of `ACL.who`."""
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
        """The async version of `ACL.history`."""
        lists.checked_limit(limit)
        lists.checked_limit(before, "before")
        name = None if obj is None else self._checker.object_name(obj)
        holder = None if party is None else parse_party(self._names.party_of(party))
        by = None if actor is None else self._checker.actor(actor)
        return await self._runner.io(read_history, self._checker.store.database, name, holder, limit, before, by)

    def transaction(self, *, actor: User = None) -> AsyncTransaction:
        """The async version of `ACL.transaction`, for `async with`. Its verbs work with or without `await`."""
        return AsyncTransaction(self._checker.store, self._checker.bindings, self._runner, self._checker.actor(actor))

    async def sync(self, session: AnySession, *, remove_users: bool = False) -> SyncReport:
        """The async version of `ACL.sync`. It takes an `AsyncSession` too."""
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
        """The async version of `ACL.migrate`."""
        await self._checker.store.migrate(self._runner)
        await self._runner.io(log_undeclared, self._checker.store.database, self._checker.store.policy)

    async def set_lease(self, seconds: float) -> None:
        """The async version of `ACL.set_lease`."""
        if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 <= seconds <= LEASE:
            raise InvalidInputError(f"A lease is a number of seconds from 0 to {LEASE}, not {quoted(seconds)}.")
        await self._checker.store.set_lease(self._runner, round(seconds * 1e6), actor_of())

    async def close(self) -> None:
        """The async version of `ACL.close`."""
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
