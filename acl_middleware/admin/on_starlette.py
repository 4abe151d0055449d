"""The pages as a Starlette endpoint."""

from __future__ import annotations

from functools import partial
from typing import Any

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from acl_middleware.admin.messages import MAX_FORM, Fields, HttpRequest
from acl_middleware.admin.site import Site
from acl_middleware.http import guard
from acl_middleware.http.request.incoming import PRINCIPAL_KEY


def mount(app: Any, site: Site, path: str) -> None:
    @guard("authenticated")
    async def acl_admin(request: Request) -> Response:
        page, query = request.path_params.get("page", ""), request.scope["query_string"]
        call = HttpRequest(
            request.method, page, query, request.headers, request.url.is_secure, partial(_read_form, request)
        )
        answer = await site.answer(site.checker.loop_runner, request.scope[PRINCIPAL_KEY], call)
        return Response(answer.body, answer.status, answer.headers)

    @guard("authenticated")
    async def acl_admin_entrance(request: Request) -> Response:
        return RedirectResponse(f"{path.rpartition('/')[2]}/")

    # In front, where no catch-all route or mount hides them.
    app.router.routes[:0] = [
        Route(path, acl_admin_entrance, include_in_schema=False),
        Route(f"{path}/", acl_admin, methods=["GET", "POST"], include_in_schema=False),
        Route(f"{path}/{{page}}", acl_admin, methods=["GET", "POST"], include_in_schema=False),
    ]


async def _read_form(request: Request) -> Fields:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_FORM:
            raise HTTPException(413)
    return Fields.parse(bytes(body))
