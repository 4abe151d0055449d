"""From a request to a page: who may enter, which page answers, and what becomes of a form."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from datetime import tzinfo
from typing import Any, Final, NamedTuple

from acl_middleware.acl import checker_of
from acl_middleware.admin.authority import refusal
from acl_middleware.admin.csrf import Csrf
from acl_middleware.admin.delegation import NotPermitted
from acl_middleware.admin.downloads import Download
from acl_middleware.admin.messages import Fields, HttpRequest, HttpResponse, link
from acl_middleware.admin.pages import (
    access_types,
    controllers,
    history,
    objects,
    parties,
    review,
    routes,
    tree,
    users,
    why,
)
from acl_middleware.admin.rendering import STYLE, STYLE_PAGE, render
from acl_middleware.admin.request import AdminRequest, Unconfirmed, View
from acl_middleware.checks.principal import Principal
from acl_middleware.database.runners import Runner
from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.http.guards import AppGuard
from acl_middleware.management.changes import fingerprint, span_of
from acl_middleware.management.wording import Wording
from acl_middleware.names import ROOT


class Page(NamedTuple):
    section: str
    show: Callable[[AdminRequest], Awaitable[View]]
    save: Callable[[AdminRequest], Awaitable[str | None]] | None = None
    """Returns where to go next, if not back to the same page."""
    scoped: bool = False
    """Whether it confines itself to what the caller manages. Any other needs a root role on ROOT."""
    export: Callable[[AdminRequest], Awaitable[Download]] | None = None


PAGES: Final = {
    "": Page("Objects", tree.show, scoped=True),
    "object": Page("Objects", objects.show, objects.save, scoped=True),
    "reach": Page("Objects", review.show_reach, scoped=True, export=review.export_reach),
    "users": Page("Users", users.show, scoped=True),
    "access": Page("Users", review.show_access, scoped=True, export=review.export_access),
    "groups": Page("Groups", parties.show_groups, parties.add_group),
    "party": Page("Groups", parties.show_party, parties.save_party),
    "roles": Page("Roles", parties.show_roles, parties.define_role),
    "actions": Page("Actions", controllers.show_actions, controllers.save_actions),
    "template": Page("Actions", controllers.show_template, controllers.save_template),
    "types": Page("Types of access", access_types.show, access_types.save),
    "why": Page("Why?", why.show, scoped=True),
    "routes": Page("Routes", routes.show),
    "history": Page("History", history.show, history.save, scoped=True),
}

_HEADERS: Final = {
    "Content-Type": "text/html; charset=utf-8",
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_STYLE_HEADERS: Final = {"Content-Type": "text/css; charset=utf-8", "Cache-Control": "private, max-age=31536000"}

_STATUS: Final = {InvalidInputError: 400, NotPermitted: 403, UnknownObjectError: 404, ConflictError: 409}
_MISTAKES: Final = tuple(_STATUS)


class _Result(NamedTuple):
    status: int
    view: View = View("problem.html", {})
    problem: str = ""
    saved: dict[str, Any] | None = None


class Site:
    def __init__(self, guard: AppGuard, zone: tzinfo, home: str) -> None:
        self._guard = guard
        self._zone = zone
        self._home = home
        self.checker = checker_of(guard.acl)

    async def answer(self, runner: Runner, principal: Principal, http: HttpRequest) -> HttpResponse:
        if principal.user is None:  # report mode lets them past the route's mark
            raise refusal("the admin pages are closed to anonymous callers.")
        if http.page == STYLE_PAGE:
            return HttpResponse(200, STYLE, _HEADERS | _STYLE_HEADERS)
        page, at_root = PAGES.get(http.page), await self.checker.facts(runner, principal, ROOT)
        request = AdminRequest(self._guard, runner, principal, at_root, http.page, self._zone)
        await _admit(request, page)

        csrf = Csrf(http, principal.user)
        try:
            result = await _serve(request, http, page, csrf)
        except _MISTAKES as mistake:
            result = _Result(_status(mistake), problem=str(mistake))
        if isinstance(result, str):
            return HttpResponse(303, b"", _HEADERS | {"Location": result})
        if isinstance(result, Download):
            kind = {"Content-Type": "text/csv; charset=utf-8"}
            return HttpResponse(
                200, result.body, _HEADERS | kind | {"Content-Disposition": f"attachment; filename={result.name}"}
            )

        sections: dict[str, str] = {}
        for name, each in PAGES.items():
            if each.scoped or request.everywhere:
                sections.setdefault(each.section, name)
        values = {"request": request, "token": csrf.token(), "problem": result.problem, "saved": result.saved}
        values |= {"sections": sections, "section": page and page.section, "home": self._home}
        html = await render(request.catalog, Wording(self._zone), result.view.template, values | result.view.values)
        return HttpResponse(result.status, html, _HEADERS | csrf.headers)


async def _admit(request: AdminRequest, page: Page | None) -> None:
    if request.everywhere:
        return
    if page and not page.scoped:
        raise refusal(f"this admin page needs a root role on ROOT, which {request.principal.user} does not hold.")
    if not await request.scope.has_any():
        raise refusal(
            f"the admin pages need a root role, or admin on some object, and {request.principal.user} has neither. "
            f"To make them a superuser: acl.assign({request.principal.user!r}, 'role:manager', ROOT)"
        )


async def _serve(request: AdminRequest, http: HttpRequest, page: Page | None, csrf: Csrf) -> _Result | Download | str:
    """What to show, or the address to go to after a form was saved."""
    if page is None:
        return _Result(404, problem="There is no such page.")
    request.query = Fields.parse(http.query)
    if http.method != "POST":
        if page.export and request.query["format"] == "csv":
            return await page.export(request)
        return _Result(200, await page.show(request), saved=await history.saved(request))
    if page.save is None:
        return _Result(400, problem="This page takes no forms.")
    # A forged form is not shown again either: one click would save it.
    if not csrf.is_same_origin() or not csrf.accepts((form := await http.read_form())["token"]):
        return _Result(403, problem="The form did not come from this page, or cookies are off. Load the page again.")
    request.form = form
    if form["cancel"]:  # back to the form, as it was filled in
        return _Result(200, await page.show(request)) if not form["why"] else _following(request, None)
    try:
        address = await page.save(request)
    except Unconfirmed as question:
        values = {"section": None, "question": question, "fingerprint": fingerprint(question.changes)}
        return _Result(200, View("confirm.html", values))
    except _MISTAKES as mistake:
        return _Result(_status(mistake), await page.show(request), str(mistake))
    address = _following(request, address)
    return f"{address}{'&' if '?' in address else '?'}saved={span_of(request.made) if request.made else 0}"


def _following(request: AdminRequest, address: str | None) -> str:
    """A fix that "Why?" offered leads back to its question."""
    if question := request.form["why"]:
        return link("why", **dict(Fields.parse(question.partition("?")[2].encode()).pairs))
    return address or request.here()


def _status(mistake: Exception) -> int:
    return next(status for kind, status in _STATUS.items() if isinstance(mistake, kind))
