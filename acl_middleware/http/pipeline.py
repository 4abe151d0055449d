"""The one path that every request takes, whichever middleware or adapter it came through.

Whatever may wait is a coroutine that waits only through its `Runner`, so WSGI runs it with `finish` and ASGI awaits
it. Until `admit` has decided, the principal's decision is a refusal.

An exception that is not handled here leaves through the framework, and the handler does not run.
"""

from __future__ import annotations

import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from inspect import isawaitable
from typing import Any, Final, NoReturn, TypeGuard

from sqlalchemy.ext.asyncio import async_object_session
from sqlalchemy.orm.attributes import instance_state

from acl_middleware.checks.checker import Checker
from acl_middleware.checks.principal import Principal, PrincipalState
from acl_middleware.database.runners import Runner, is_async
from acl_middleware.engine.decision import AccessDenied, Decision
from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.http.authorizer import PUBLIC, Authorizer, plain_decision
from acl_middleware.http.not_found import answers_404
from acl_middleware.http.replies import Replies, Reply
from acl_middleware.http.request.incoming import PRINCIPAL_KEY, Incoming, Unreadable
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.http.routing.plans import Plan
from acl_middleware.names import printable, quoted

Identify = Callable[[Any], object]
OnDecision = Callable[[Principal, Decision], object]

logger: Final = logging.getLogger("acl_middleware")

_UNDECIDED: Final = plain_decision(False, "route", "the request has not been decided.")


@dataclass(frozen=True)
class Settings:
    """The keyword arguments that the two middlewares and the two adapters share."""

    identify: Identify
    challenge: str | None = None
    login_url: str | None = None
    on_decision: OnDecision | None = None
    debug: bool = False
    max_body: int = MAX_BODY

    def check(self, *, asynchronous: bool) -> None:
        for name, function in (("identify", self.identify), ("on_decision", self.on_decision)):
            if function is None and name == "on_decision":
                continue
            if not callable(function):
                raise InvalidInputError(f"{name} must be a function, not {quoted(function)}.")
            if is_async(function) and not asynchronous:
                raise InvalidInputError(f"{name} is async, which only an ASGI application can await.")
        for name, value in (("challenge", self.challenge), ("login_url", self.login_url)):
            if value is not None and not (isinstance(value, str) and value.strip() and value.isprintable()):
                raise InvalidInputError(f"{name} must be one line of text, not {quoted(value)}.")
        if self.challenge and not self.challenge.isascii():
            raise InvalidInputError(f"challenge goes into a header, so it must be ASCII: {quoted(self.challenge)}.")
        if not isinstance(self.debug, bool):
            raise InvalidInputError(f"debug must be True or False, not {quoted(self.debug)}.")
        if type(self.max_body) is not int or self.max_body < 0:
            raise InvalidInputError(f"max_body must be a number of bytes, not {quoted(self.max_body)}.")


@dataclass(frozen=True)
class Outcome:
    """What would become of a request."""

    decision: Decision
    status: int | None
    """The status of the refusal, also in report mode; None if the request is allowed."""
    origin: str
    action: str | None
    target: str | None


class Pipeline:
    def __init__(self, checker: Checker, settings: Settings, *, asynchronous: bool) -> None:
        settings.check(asynchronous=asynchronous)
        self._checker = checker
        self._asynchronous = asynchronous
        if not asynchronous:
            self._runner()  # Fails now, if the ACL has its engine already.
        self.max_body = settings.max_body
        self.identify = settings.identify
        self._identify_is_async = is_async(settings.identify)
        self._on_decision = settings.on_decision
        self._authorizer = Authorizer(checker, settings.max_body)
        self._replies = Replies(settings.challenge, settings.login_url, settings.debug)
        self._report_only = checker.policy.mode == "report"

    def undecided(self, request: Any) -> Principal:
        """A principal for a request that has not reached a route."""
        principal = Principal(PrincipalState(self._checker, self.identify, request))
        principal.decision = _UNDECIDED
        return principal

    async def admit(self, plan: Plan, incoming: Incoming) -> Reply | None:
        """Give the request its principal, and decide. The handler may run only if this returns None."""
        try:
            fault = await self._decide(plan, incoming, self.identify)
        except Exception as error:
            if (refusal := refusal_in(error)) is None:
                raise
            return await self.interrupt(incoming, refusal)
        await self._announce(incoming)
        if incoming.principal.decision:
            return None
        if self._report_only:
            _log(incoming, "would be refused", incoming.principal.decision)
            return None
        return self._refuse(plan, incoming, fault)

    async def interrupt(self, incoming: Incoming, error: AccessDenied | StoreError) -> Reply:
        """The answer to an error from application code or the store. There is no going on, even in report mode."""
        if isinstance(error, StoreError):
            logger.error("%s got 503: %s", _request_line(incoming), printable(str(error)))
            return self._replies.make(incoming, 503, "The store cannot be reached; the log has the cause.")
        incoming.principal.decision = error.decision
        await self._announce(incoming)
        return self._refuse(None, incoming, None)

    async def rehearse(self, plan: Plan, incoming: Incoming, identity: object) -> Outcome:
        """Decide for a given caller, and tell neither the log nor `on_decision`."""
        fault = await self._decide(plan, incoming, lambda _: identity)
        principal = incoming.principal
        status = None if principal.decision else self._status(plan, incoming, fault)
        return Outcome(principal.decision, status, plan.origin, principal.action, principal.target)

    def _runner(self) -> Runner:
        if self._asynchronous:
            return self._checker.loop_runner
        try:
            return self._checker.blocking("acl.aio.check")
        except InvalidInputError:
            raise InvalidInputError(
                "A WSGI application cannot wait for an async engine. Give the ACL a sync one."
            ) from None

    async def _decide(self, plan: Plan, incoming: Incoming, identify: Identify) -> Unreadable | None:
        """Give the request a principal with its decision. Returns what was wrong with the request, if anything."""
        state = PrincipalState(self._checker, identify, incoming.request)
        principal = incoming.principal = incoming.carrier[PRINCIPAL_KEY] = Principal(state)
        principal.decision = _UNDECIDED
        state.answers = None if incoming.websocket else {}
        runner = self._runner()
        try:
            # On a public route it runs only if the principal is used, but a principal cannot await it.
            if self._identify_is_async or not plan.public:
                await self._identify(runner, state, needed=not plan.public)
            principal.decision = PUBLIC if plan.public else await self._authorizer.decide(runner, plan, incoming)
        except Unreadable as fault:
            principal.decision = plain_decision(False, "route", fault.reason, state.facts, "malformed")
            return fault
        finally:
            if incoming.websocket:
                state.facts = None
        return None

    async def _identify(self, runner: Runner, state: PrincipalState, *, needed: bool) -> None:
        try:
            identity = state.identify(state.request)
            state.identified(await self._loaded(runner, await identity) if _can_await(identity) else identity)
        except Exception as error:
            state.identify = partial(_fail, error)  # Kept for whoever asks who is calling.
            if needed:
                raise

    async def _loaded(self, runner: Runner, identity: object) -> object:
        """The id in place of a row that a commit has expired: reading it may take a query, which must be awaited."""
        users = self._checker.bindings.users
        row = users.row_in(identity) if users else None
        if row is None or not instance_state(row).expired_attributes:
            return identity
        if session := async_object_session(row):
            return await session.run_sync(lambda _: self._checker.user_id(row))
        return await runner.call(self._checker.user_id, row)

    async def _announce(self, incoming: Incoming) -> None:
        if self._on_decision:
            result = self._on_decision(incoming.principal, incoming.principal.decision)
            if _can_await(result):
                await result

    def _refuse(self, plan: Plan | None, incoming: Incoming, fault: Unreadable | None) -> Reply:
        decision = incoming.principal.decision
        status = self._status(plan, incoming, fault)
        _log(incoming, f"got {status}", decision)
        return self._replies.make(incoming, status, decision.explain(), None if status in (401, 404) else fault)

    def _status(self, plan: Plan | None, incoming: Incoming, fault: Unreadable | None) -> int:
        principal = incoming.principal
        if answers_404(self._checker.policy, principal.decision, plan.rule if plan else None):
            return 404
        if incoming.challenged:
            return 401
        if fault:
            return incoming.malformed_status if fault.status == 400 else fault.status
        try:
            return 401 if self._replies.invite_sign_in and principal.user is None else 403
        except* AccessDenied:  # `identify` itself has refused the caller.
            pass
        return 403


def refusal_in(error: BaseException) -> AccessDenied | StoreError | None:
    """The error that the guard answers, also from within the groups in which task groups wrap it.

    None if any other error came with it, because a refusal must not hide a fault.
    """
    if not isinstance(error, BaseExceptionGroup):
        return error if isinstance(error, AccessDenied | StoreError) else None
    found = [refusal_in(each) for each in error.exceptions]
    return None if None in found else next((each for each in found if isinstance(each, AccessDenied)), found[0])


def _can_await(value: object) -> TypeGuard[Awaitable[object]]:
    # The class of a proxy, such as Flask-Login's `current_user`, has `__await__` whatever it stands for.
    return isawaitable(value) and hasattr(value, "__await__")


def _fail(error: Exception, request: object) -> NoReturn:
    raise error


def _request_line(incoming: Incoming) -> str:
    # The query string stays out of the log, because it may hold a token.
    return printable(f"{incoming.method[:20]} {incoming.path[:300]}")


def _log(incoming: Incoming, event: str, decision: Decision) -> None:
    if logger.isEnabledFor(logging.WARNING):
        logger.warning("%s %s. %s", _request_line(incoming), event, decision.explain())
