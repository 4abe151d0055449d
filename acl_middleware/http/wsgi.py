"""`WSGIMiddleware`, for frameworks that have no adapter."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from http import HTTPStatus
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from werkzeug.wrappers import Request
from werkzeug.wsgi import ClosingIterator

from acl_middleware.acl import ACL
from acl_middleware.checks.principal import active_principal, state_of
from acl_middleware.database.runners import finish
from acl_middleware.engine.decision import AccessDenied, Decision
from acl_middleware.http.guards import MapGuard
from acl_middleware.http.pipeline import OnDecision, Outcome, Pipeline, Settings, refusal_in
from acl_middleware.http.replies import Reply
from acl_middleware.http.request.incoming import Trial
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.http.request.wsgi import RecordedIncoming, environ_of
from acl_middleware.http.routing.plans import Plan


class WSGIMiddleware:
    """Guard any WSGI application by the policy's `[routes]`. A request that no route rule matches is refused.

    The application finds the `Principal` in `environ["acl.principal"]`. Prefix rules and `@guard` do not apply.

    Args:
        identify: A function from Werkzeug's `Request` to the caller: an id, an `Identity`, an instance of the users'
            model, or `None` for the anonymous visitor.
        challenge: A `WWW-Authenticate` value, such as `"Bearer"`. A refused anonymous caller gets 401 with it.
        login_url: Where a refused anonymous browser is redirected, with `?next=`.
        on_decision: Called with the `Principal` and the `Decision` of every request that is decided.
        debug: Put the explanation into refusals. It names other people's grants, so keep it off in production.
        max_body: The most bytes that the guard reads from a body.
    """

    def __init__(
        self,
        app: WSGIApplication,
        acl: ACL,
        *,
        identify: Callable[[Request], object],
        challenge: str | None = None,
        login_url: str | None = None,
        on_decision: OnDecision | None = None,
        debug: bool = False,
        max_body: int = MAX_BODY,
    ) -> None:
        self.app = app
        self._acl_guard = _WSGIGuard(app, acl, Settings(identify, challenge, login_url, on_decision, debug, max_body))

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        guard = self._acl_guard
        plan, incoming = guard.read(environ)
        exchange = _Exchange(guard.pipeline, incoming, start_response)
        if reply := finish(guard.pipeline.admit(plan, incoming)):
            drain = partial(incoming.drain, incoming.unread, guard.pipeline.max_body)
            return ClosingIterator(exchange.refuse(reply), drain)
        incoming.hand_over()
        return exchange.run(self.app, environ)


class _WSGIGuard(MapGuard):
    asynchronous = False

    def read(self, environ: WSGIEnvironment) -> tuple[Plan, RecordedIncoming]:
        incoming = RecordedIncoming(environ, self.pipeline.max_body)
        # Not `request.path`, which tidies what the application will get untidied.
        path = environ.get("PATH_INFO", "").encode("latin-1", "replace").decode(errors="replace")
        return self.locate(incoming, path), incoming

    def rehearse(self, trial: Trial, identity: object) -> Outcome:
        return finish(self.pipeline.rehearse(*self.read(environ_of(trial)), identity))


class _Exchange:
    """One call of the application. Its code runs with the principal active, also while the response is iterated."""

    def __init__(self, pipeline: Pipeline, incoming: RecordedIncoming, start_response: StartResponse) -> None:
        self._pipeline = pipeline
        self._incoming = incoming
        self._start_response = start_response
        self._started = False
        self._masked: Decision | None = None
        """The refusal behind the application's 500, which is not sent."""
        self._response: Iterable[bytes] = ()

    def run(self, app: WSGIApplication, environ: WSGIEnvironment) -> Iterable[bytes]:
        try:
            response: Iterable[bytes] = self._as_caller(app, environ, self._start)
        except Exception as error:
            return self._interrupt(error)
        # Servers send these two faster when they recognize them, and neither runs application code.
        if type(response) in (list, environ.get("wsgi.file_wrapper")) and self._masked is None:
            state_of(self._incoming.principal).answers = None
            return response
        self._response = response
        return self

    def refuse(self, reply: Reply, *exc_info: Any) -> list[bytes]:
        self._start_response(f"{reply.status} {HTTPStatus(reply.status).phrase}", reply.all_headers, *exc_info)
        return [] if self._incoming.method == "HEAD" else [reply.body]

    def __iter__(self) -> Iterator[bytes]:
        try:
            chunks = self._as_caller(iter, self._response)
            while (chunk := self._as_caller(next, chunks, None)) is not None and self._masked is None:
                yield chunk
            if self._masked is not None:
                raise AccessDenied(self._masked)
        except Exception as error:
            yield from self._interrupt(error)

    def close(self) -> None:
        response, self._response = self._response, ()
        try:
            if hasattr(response, "close"):
                self._as_caller(response.close)
        finally:
            state_of(self._incoming.principal).answers = None

    def _start(self, status: str, *arguments: Any, **keywords: Any) -> Callable[[bytes], object]:
        self._masked = state_of(self._incoming.principal).denial if status.startswith("500") else None
        if self._masked is not None:
            return lambda chunk: None
        self._started = True
        return self._start_response(status, *arguments, **keywords)

    def _as_caller(self, function: Callable[..., Any], *arguments: Any) -> Any:
        token = active_principal.set(self._incoming.principal)
        try:
            return function(*arguments)
        finally:
            active_principal.reset(token)

    def _interrupt(self, error: Exception) -> list[bytes]:
        if (refusal := refusal_in(error)) is None:
            raise error
        reply = finish(self._pipeline.interrupt(self._incoming, refusal))
        # Given `exc_info`, the server replaces the headers, or raises the error if it has sent them (PEP 3333).
        return self.refuse(reply, *([(type(error), error, error.__traceback__)] if self._started else []))
