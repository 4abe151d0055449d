"""Route coverage."""

from __future__ import annotations

from acl_middleware.admin.request import AdminRequest, View
from acl_middleware.errors import PolicyError
from acl_middleware.http.guards import AppGuard
from acl_middleware.http.inspection import list_routes
from acl_middleware.policy.requests import Pattern


async def show(request: AdminRequest) -> View:
    view: View = await request.runner.call(_coverage, request.guard)
    return view


def _coverage(guard: AppGuard) -> View:
    unused: list[str] = []
    problems: list[str] = []
    try:
        unused = guard.audit().unused
    except PolicyError as error:
        problems = error.problems
    routes = sorted(list_routes(guard), key=lambda line: (line.rule is not None, line.path, line.method))
    ours = [line for line in routes if line.origin.startswith("@guard on acl_admin")]
    values = {"routes": routes, "ours": ours, "unused": unused, "problems": problems, "spell": _spell}
    return View("routes.html", values)


def _spell(pattern: Pattern) -> str:
    return "".join(
        piece if isinstance(piece, str) else "{" + f"{piece.source}.{piece.name}".removeprefix("path.") + "}"
        for piece in pattern
    )
