"""Every call of `ACL` that may wait, written once."""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine, Iterable
from typing import Any

from sqlalchemy.util import greenlet_spawn

from acl_middleware import lists
from acl_middleware.actors import actor_of
from acl_middleware.checker import Checker
from acl_middleware.engine.decision import Decision
from acl_middleware.engine.rules import permissions_held
from acl_middleware.errors import InvalidInputError
from acl_middleware.limits import LEASE
from acl_middleware.names import parse_party, quoted
from acl_middleware.principal import Options, Principal, required
from acl_middleware.runners import Runner
from acl_middleware.store.changes import Change
from acl_middleware.store.history import HistoryEntry, read_history
from acl_middleware.store.orm.placing import SyncReport
from acl_middleware.store.orm.sessions import AnySession, can_block, journal_for, plain_session
from acl_middleware.store.orm.trackers import Tracker
from acl_middleware.store.undeclared import log_undeclared
from acl_middleware.store.verbs import Verbs
from acl_middleware.transactions import AsyncTransaction

User = str | Principal | None


class AsyncACL(Verbs[Coroutine[Any, Any, None]]):
    """`acl.aio`: each method is the awaitable twin of the `ACL` method of the same name.

    `ACL` runs these very coroutines, on a runner that blocks.
    """

    def __init__(self, checker: Checker, tracker: Tracker, runner: Runner) -> None:
        super().__init__(checker.bindings)
        self._checker = checker
        self._store = checker.store
        self._tracker = tracker
        self._runner = runner

    async def check(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        return await self._checker.check(self._runner, self._checker.principal(user), action, obj, options)

    async def require(self, user: User, action: str, obj: object = None, *, options: Options | None = None) -> Decision:
        return required(await self.check(user, action, obj, options=options), user)

    async def check_many(
        self, user: User, action: str, objs: Iterable[object], *, options: Options | None = None
    ) -> list[Decision]:
        return await self._checker.check_many(self._runner, self._checker.principal(user), action, objs, options)

    async def permissions(self, user: User, obj: object, *, options: Options | None = None) -> set[str]:
        return permissions_held(await self._checker.facts(self._runner, self._checker.principal(user), obj))

    async def actions(self, user: User, obj: object = None, *, options: Options | None = None) -> set[str]:
        return await self._checker.actions(self._runner, self._checker.principal(user), obj, options)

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

    async def who(self, action: str, obj: object = None, *, options: Options | None = None) -> lists.Who:
        return await lists.who(self._checker, self._runner, action, obj, options)

    async def history(
        self, obj: object = None, *, party: User = None, limit: int | None = 100, before: int | None = None
    ) -> list[HistoryEntry]:
        lists.checked_limit(limit)
        lists.checked_limit(before, "before")
        name = None if obj is None else self._checker.object_name(obj)
        holder = None if party is None else parse_party(party.user if isinstance(party, Principal) else party)
        return await self._runner.io(read_history, self._store.database, name, holder, limit, before)

    def transaction(self, *, actor: User = None) -> AsyncTransaction:
        return AsyncTransaction(self._checker, self._runner, actor)

    async def sync(self, session: AnySession) -> SyncReport:
        plain, actor = plain_session(session), actor_of()

        def work() -> SyncReport:
            plain.flush()
            journal = journal_for(plain, self._tracker)
            return journal.write(journal.connection(plain), actor, lambda placer: placer.sync(self._bindings))

        if can_block(plain):
            return await asyncio.to_thread(work) if self._runner.on_loop else work()
        if not self._runner.on_loop:
            raise InvalidInputError("A blocking call cannot use an AsyncSession: await acl.aio.sync(session).")
        return await greenlet_spawn(work)

    async def migrate(self) -> None:
        await self._store.migrate(self._runner)
        await self._runner.io(log_undeclared, self._store.database, self._store.policy)

    async def set_lease(self, seconds: float) -> None:
        if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 <= seconds <= LEASE:
            raise InvalidInputError(f"A lease is a number of seconds from 0 to {LEASE}, not {quoted(seconds)}.")
        await self._store.set_lease(self._runner, round(seconds * 1e6), actor_of())

    async def close(self) -> None:
        self._tracker.stop()
        await self._runner.io(self._store.database.close)

    def _submit(self, change: Change) -> Coroutine[Any, Any, None]:
        return self._store.apply(self._runner, [change], actor_of())
