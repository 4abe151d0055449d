"""`identify=Depends(...)`: the application's own FastAPI dependency says who is calling.

It is solved at the gate, because among a route's dependencies it would come after the body and after others, and
would never run for a mount. FastAPI then goes on from where the gate left off. Only this mode imports FastAPI.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, Final

from fastapi import Depends, FastAPI, HTTPException
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from starlette.exceptions import HTTPException as AnyHTTPException
from starlette.requests import HTTPConnection, Request
from starlette.types import Message

from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.http.replies import Reply
from acl_middleware.http.request.asgi import scope_of
from acl_middleware.http.request.incoming import Trial, Unreadable
from acl_middleware.names import quoted
from acl_starlette import internals
from acl_starlette.internals import Solution

_PATHS: Final = 1024


class Dependency:
    def __init__(self, app: object, depends: Any) -> None:
        if not isinstance(app, FastAPI):
            raise InvalidInputError(f"identify=Depends(...) needs a FastAPI application, not {quoted(app)}.")
        if not callable(depends.dependency):
            raise InvalidInputError("identify=Depends(...) needs the function, as in Depends(get_current_user).")
        self.depends = depends
        self._app = app
        self._dependant = lru_cache(_PATHS)(self._describe)

    def install(self) -> None:
        dependant = self._dependant(())
        for each in internals.dependants(SimpleNamespace(dependant=dependant)):
            if each.body_params:
                raise InvalidInputError(
                    f"identify runs before the body is parsed, but takes {quoted(each.body_params[0].name)} from it. "
                    "Take the credentials from a header, a cookie or the query."
                )
        internals.start_with_lifespan(self._app.router, dependant)

    async def identify(self, connection: HTTPConnection) -> object:
        solution: Solution | None = connection.scope.get(internals.SOLUTION_KEY)
        if solution is None:
            return None
        # The handler of a mounted application gets this result too, so that application's overrides count as well.
        overrides = self._app.dependency_overrides | getattr(connection.scope.get("app"), "dependency_overrides", {})
        try:
            values, errors = await solution.solve(self._dependant(tuple(connection.path_params)), overrides)
        except AnyHTTPException as error:
            if error.status_code != 401:
                raise
            solution.challenge = error
            return None
        if errors:
            raise (RequestValidationError if connection.scope["type"] == "http" else WebSocketRequestValidationError)(
                errors
            )
        return values["caller"]

    @asynccontextmanager
    async def solving(self, connection: HTTPConnection, operation: object) -> AsyncIterator[Solution]:
        """Within the block, `identify` runs the dependency. What the route does not take over is closed at its end."""
        is_operation = bool(internals.dependants(operation))
        solution = connection.scope[internals.SOLUTION_KEY] = Solution(connection, for_handler=is_operation)
        async with solution.request_stack, solution.function_stack:
            yield solution
            if solution.tasks and not is_operation:
                await solution.tasks()

    def _describe(self, path_parameters: tuple[str, ...]) -> Any:
        def holder(caller: Any = self.depends) -> None:
            pass

        return internals.dependant_of(holder, "".join(f"/{{{name}}}" for name in path_parameters))


def as_exception(reply: Reply, solution: Solution | None) -> Exception:
    """A refusal as FastAPI's own code would raise it."""
    if reply.status == 401 and solution and solution.challenge:
        return solution.challenge
    if reply.status == 422 and reply.fault:
        return RequestValidationError(reply.fault.errors or [_error(reply.fault)])
    detail = f"{reply.detail}\n{reply.explanation}" if reply.explanation else reply.detail
    return HTTPException(reply.status, detail, dict(reply.headers))


def _error(fault: Unreadable) -> dict[str, object]:
    source, name = fault.location or ("", "")
    place = {"": [], "json": ["body", *name.split(".")], "form": ["body", name]}.get(source, [source, name])
    return {"type": "value_error", "loc": tuple(place), "msg": fault.reason, "input": None}


def prove_hand_over() -> None:
    """Fail unless a route of the installed FastAPI shares a dependency with the gate, and shows it an exception.

    Otherwise a handler could get another user than the one who was checked, or commit after it has failed.
    """
    cause = None
    try:
        internals.enable_hand_over()
        with ThreadPoolExecutor(1) as pool:  # This thread may be running a loop.
            if pool.submit(lambda: asyncio.run(_trial())).result() == ["opened", "identified", "handled", "failed"]:
                return
    except Exception as error:
        cause = error
    raise PolicyError(
        "This release of FastAPI solves dependencies in a way that identify=Depends(...) cannot follow. Upgrade "
        "acl-middleware, go back to an earlier release, or give identify a function of the request."
    ) from cause


async def _trial() -> list[str]:
    events = []

    async def session() -> AsyncIterator[str]:
        events.append("opened")
        try:
            yield "identified"
        except HTTPException:
            events.append("failed")
            raise

    depends = Depends(session)

    async def handler(value: str = depends) -> None:
        events.append("handled")
        raise HTTPException(409)

    async def discard(message: Message) -> None:
        pass

    app = FastAPI(openapi_url=None)
    app.add_api_route("/", handler)
    dependency = Dependency(app, depends)
    scope, receive = scope_of(Trial("GET", "/"))
    scope["app"], request = app, Request(scope, receive)
    async with dependency.solving(request, app.routes[0]):
        events.append(str(await dependency.identify(request)))
        await app.build_middleware_stack()(scope, receive, discard)
    return events
