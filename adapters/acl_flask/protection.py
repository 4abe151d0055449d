"""The check stands in front of `Flask.dispatch_request`: after `before_request` functions, just before the view."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Final

import flask
from flask import Flask, Request
from werkzeug.exceptions import default_exceptions
from werkzeug.routing import Rule

from acl_flask.incoming import FlaskIncoming
from acl_flask.routes import answers_options, app_routes, cors_answer, described_rules
from acl_middleware.acl import ACL
from acl_middleware.checks.principal import Principal, active_principal, state_of
from acl_middleware.database.runners import finish
from acl_middleware.engine.decision import Decision
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.guards import GUARD_ATTRIBUTE, AppGuard, Guard
from acl_middleware.http.pipeline import OnDecision, Outcome, Settings, refusal_in
from acl_middleware.http.replies import Reply
from acl_middleware.http.request.incoming import PRINCIPAL_KEY, Trial
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.http.request.wsgi import environ_of
from acl_middleware.http.routing.plans import UNMAPPED, Plan, Plans
from acl_middleware.http.routing.routes import AppRoute
from acl_middleware.names import quoted

_GUARD_KEY: Final = "acl_flask.guard"
"""In an environ: the guard that made its principal. Another one may stand in front of the application."""

_current_request: Callable[[], Request] = flask.request._get_current_object  # type: ignore[attr-defined]


def protect(
    app: Flask,
    acl: ACL,
    *,
    identify: Callable[[Request], object],
    challenge: str | None = None,
    login_url: str | None = None,
    on_decision: OnDecision | None = None,
    debug: bool = False,
    max_body: int = MAX_BODY,
) -> Guard:
    """Guard every route of a Flask application, also those added later. A route that has no rule is refused.

    Templates get `current_principal` and `can`. With an application factory, use `FlaskACL`.

    Args:
        identify: A function from the request to the caller: an id, an `Identity`, an instance of the users' model
            (or Flask-Login's `current_user`), or `None` for the anonymous visitor.
        challenge: A `WWW-Authenticate` value, such as `"Bearer"`. A refused anonymous caller gets 401 with it.
        login_url: Where a refused anonymous browser is redirected, with `?next=`.
        on_decision: Called with the `Principal` and the `Decision` of every request that is decided.
        debug: Put the explanation into refusals. It names other people's grants, so keep it off in production.
        max_body: The most bytes that the guard reads from a body.

    Raises:
        PolicyError: A route rule cannot be applied, as when it fits two routes.
        InvalidInputError: An argument is wrong, or the application is already protected.
    """
    if not isinstance(app, Flask):
        raise InvalidInputError(f"app must be a Flask application, not {quoted(app)}. For others, use WSGIMiddleware.")
    return FlaskGuard(app, acl, Settings(identify, challenge, login_url, on_decision, debug, max_body)).protect()


def current_principal() -> Principal:
    """The caller of the request that is being handled. Raises `RuntimeError` outside a guarded request."""
    guard: AppGuard | None = getattr(flask.current_app, GUARD_ATTRIBUTE, None) if flask.has_request_context() else None
    if guard is None:
        raise RuntimeError("current_principal() needs a request to an application that protect() guards.")
    request = _current_request()
    if request.environ.get(_GUARD_KEY) is guard:
        principal: Principal = request.environ[PRINCIPAL_KEY]
        return principal
    # Templates ask on a 404 page too, and so may a `before_request` function.
    return guard.pipeline.undecided(request)


def _can(*arguments: Any, **keywords: Any) -> Decision:
    return current_principal().can(*arguments, **keywords)


def _offer_to_templates() -> dict[str, Any]:
    """As globals, which macros see too, unless the application has its own of these names.

    Not at `protect`: making the Jinja environment that early would fix its options.
    """
    names = flask.current_app.jinja_env.globals
    names.setdefault("current_principal", current_principal)
    names.setdefault("can", _can)
    return {}


class FlaskGuard(AppGuard):
    asynchronous = False
    app: Flask

    def __init__(self, app: Flask, acl: ACL, settings: Settings) -> None:
        super().__init__(app, acl, settings)
        self._installed: object = None
        self._installing = threading.Lock()
        # By id, because rules cannot be hashed. Each value holds its rule, so that the id is not reused.
        self._bound: dict[int, tuple[Rule, object, Plans]] | None = None

    def routes(self) -> Sequence[AppRoute]:
        return app_routes(self.app)

    def install(self) -> None:
        app, handle_request = self.app, self.app.full_dispatch_request

        def full_dispatch_request(*arguments: Any) -> Any:
            # Flask-DebugToolbar replaces `dispatch_request` with one that calls the view by itself.
            if app.dispatch_request is not self._installed:
                self._stand_in_front()
            return handle_request(*arguments)

        self._stand_in_front()
        app.full_dispatch_request = full_dispatch_request  # type: ignore[method-assign]
        app.template_context_processors[None].append(_offer_to_templates)

    def _stand_in_front(self) -> None:
        with self._installing:
            if self.app.dispatch_request is not self._installed:
                dispatch = partial(self._dispatch, self.app.dispatch_request)
                self._installed = self.app.dispatch_request = dispatch  # type: ignore[method-assign]

    def _dispatch(self, run_view: Callable[..., Any], *arguments: Any) -> Any:
        request = _current_request()
        located = self._locate(request)
        if located is None:
            if request.routing_exception is not None:
                self.app.raise_routing_exception(request)
            if request.url_rule and answers_options(request.url_rule):
                return run_view(*arguments)  # Flask's own answer to OPTIONS.
            return (self._cors_answer(request) or self.app.make_default_options_response)()
        plan, incoming = located
        request.environ[_GUARD_KEY] = self
        reply = finish(self.pipeline.admit(plan, incoming))
        if reply is None:
            token = active_principal.set(incoming.principal)
            try:
                return run_view(*arguments)
            except Exception as error:
                if (refusal := refusal_in(error)) is None:
                    raise
                reply = finish(self.pipeline.interrupt(incoming, refusal))
            finally:
                active_principal.reset(token)
                state_of(incoming.principal).answers = None
        return self._refuse(reply, incoming)

    def _locate(self, request: Request) -> tuple[Plan, FlaskIncoming] | None:
        """None where Flask answers by itself."""
        bound = self._bound if self._bound is not None else self._rebind()
        rule = request.url_rule
        if request.routing_exception is not None:
            return None
        if rule and request.method == "OPTIONS" and (answers_options(rule) or self._cors_answer(request)):
            return None
        incoming = FlaskIncoming(request, request.view_args or {})
        if rule is None:
            return UNMAPPED, incoming
        known = bound.get(id(rule))
        if known is None or known[1] is not self.app.view_functions.get(rule.endpoint):
            known = self._rebind().get(id(rule))
        plans = known[2] if known else Plans()
        incoming.websocket = rule.websocket
        plan = plans.websocket if rule.websocket else plans.http(request.method)
        return plan.within_fences(request.path) if plan.fences else plan, incoming

    def _cors_answer(self, request: Request) -> Callable[[], Any] | None:
        return cors_answer(self.app, self.app.view_functions.get(request.endpoint or ""))

    def _rebind(self) -> dict[int, tuple[Rule, object, Plans]]:
        rules = list(described_rules(self.app))
        pairing = self.pair([route for _, route in rules])
        self._bound = {id(rule): (rule, route.view, pairing.plans(route)) for rule, route in rules}
        return self._bound

    def _refuse(self, reply: Reply, incoming: FlaskIncoming) -> flask.Response:
        drain = partial(incoming.drain, lambda: incoming.request.stream, self.pipeline.max_body)

        @flask.after_this_request
        def complete(answer: flask.Response) -> flask.Response:
            if answer.status_code == reply.status:  # An error handler may have made it, without our challenge.
                for name, value in reply.headers:
                    answer.headers.setdefault(name, value)
            answer.call_on_close(drain)
            return answer

        response = self.app.response_class(reply.body, reply.status, reply.all_headers)
        if reply.status in default_exceptions:
            # Raised, so that the application's error handlers may answer instead.
            raise default_exceptions[reply.status](description=reply.detail, response=response)
        return response

    def rehearse(self, trial: Trial, identity: object) -> Outcome | None:
        with self.app.request_context(environ_of(trial)):
            located = self._locate(_current_request())
            _current_request().environ[_GUARD_KEY] = self
            return located and finish(self.pipeline.rehearse(*located, identity))
