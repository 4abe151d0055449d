"""The pages as a Flask view."""

from __future__ import annotations

from typing import Any

from flask import Response, request

from acl_middleware.admin.messages import MAX_FORM, Fields, HttpRequest
from acl_middleware.admin.site import Site
from acl_middleware.database.runners import BLOCKING, finish
from acl_middleware.http import guard
from acl_middleware.http.request.incoming import PRINCIPAL_KEY


def mount(app: Any, site: Site, path: str) -> None:
    @guard("authenticated")
    def acl_admin(page: str = "") -> Response:
        call = HttpRequest(request.method, page, request.query_string, request.headers, request.is_secure, _read_form)
        answer = finish(site.answer(BLOCKING, request.environ[PRINCIPAL_KEY], call))
        return Response(answer.body, answer.status, answer.headers)

    # This runs ahead of every `before_request` function, so Flask-WTF may be set up before or after the pages.
    @app.url_value_preprocessor  # type: ignore[untyped-decorator]
    def exempt_from_csrf(endpoint: str | None, values: object) -> None:
        """The pages check a token of their own."""
        if endpoint == f"acl_admin:{path}" and (exempt := getattr(app.extensions.get("csrf"), "exempt", None)):
            exempt(acl_admin)

    for rule in (f"{path}/", f"{path}/<page>"):
        app.add_url_rule(rule, f"acl_admin:{path}", acl_admin, methods=["GET", "POST"])


async def _read_form() -> Fields:
    # Not the raw body, which a `before_request` function may have consumed.
    request.max_content_length = request.max_form_memory_size = MAX_FORM
    return Fields(request.form.items(multi=True))
