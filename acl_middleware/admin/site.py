"""From a request to a page: who may enter, which page answers, and what becomes of a form."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Final, NamedTuple

from sqlalchemy import select

from acl_middleware.acl import checker_of
from acl_middleware.admin.authority import refusal
from acl_middleware.admin.csrf import Csrf
from acl_middleware.admin.delegation import BeyondAuthority
from acl_middleware.admin.exchange import Answer, Call, Fields
from acl_middleware.admin.pages import access_types, controllers, history, objects, parties, routes, tree, why
from acl_middleware.admin.rendering import STYLE, STYLE_PAGE, TEMPLATES
from acl_middleware.admin.visit import View, Visit
from acl_middleware.checks.principal import Principal
from acl_middleware.database.runners import Runner
from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.http.guards import AppGuard
from acl_middleware.names import ROOT
from acl_middleware.store import tables


class Page(NamedTuple):
    section: str
    show: Callable[[Visit], Awaitable[View]]
    save: Callable[[Visit], Awaitable[str | None]] | None = None
    """Returns where to go next, if not back to the same page."""
    scoped: bool = False
    """Whether it confines itself to what the caller manages. Any other needs a root role on ROOT."""


PAGES: Final = {
    "": Page("Objects", tree.show, scoped=True),
    "object": Page("Objects", objects.show, objects.save, scoped=True),
    "actions": Page("Actions", controllers.show_actions, controllers.save_actions),
    "template": Page("Actions", controllers.show_template, controllers.save_template),
    "types": Page("Types of access", access_types.show, access_types.save),
    "groups": Page("Groups", parties.show_groups, parties.add_group),
    "party": Page("Groups", parties.show_party, parties.save_party),
    "roles": Page("Roles", parties.show_roles, parties.define_role),
    "why": Page("Why?", why.show, scoped=True),
    "routes": Page("Routes", routes.show),
    "history": Page("History", history.show, scoped=True),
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

_STATUS: Final = {InvalidInputError: 400, BeyondAuthority: 403, UnknownObjectError: 404, ConflictError: 409}
_MISTAKES: Final = tuple(_STATUS)


class _Result(NamedTuple):
    status: int
    view: View = View("problem.html", {})
    problem: str = ""


class Site:
    def __init__(self, guard: AppGuard) -> None:
        self._guard = guard
        self.checker = checker_of(guard.acl)

    async def answer(self, runner: Runner, principal: Principal, call: Call) -> Answer:
        if principal.user is None:  # report mode lets them past the route's mark
            raise refusal("the admin pages are closed to anonymous callers.")
        if call.page == STYLE_PAGE:
            return Answer(200, STYLE, _HEADERS | _STYLE_HEADERS)
        page = PAGES.get(call.page)
        visit = Visit(self._guard, runner, principal, await self.checker.facts(runner, principal, ROOT), call.page)
        await _admit(visit, page)

        csrf = Csrf(call, principal.user)
        try:
            result = await _serve(visit, call, page, csrf)
        except _MISTAKES as mistake:
            result = _Result(_status(mistake), problem=str(mistake))
        if isinstance(result, str):
            return Answer(303, b"", _HEADERS | {"Location": result})

        sections = {p.section: name for name, p in reversed(PAGES.items()) if p.scoped or visit.everywhere}
        values = {"visit": visit, "token": csrf.token(), "problem": result.problem}
        values |= {"sections": dict(reversed(sections.items())), "section": page and page.section}
        html = await runner.call(_render, View(result.view.template, values | result.view.values))
        return Answer(result.status, html, _HEADERS | csrf.headers)


async def _admit(visit: Visit, page: Page | None) -> None:
    if visit.everywhere:
        return
    if page and not page.scoped:
        raise refusal(f"this admin page needs a root role on ROOT, which {visit.principal.user} does not hold.")
    if not await visit.visible(select(tables.objects.c.name).where(visit.may_begin()), 1):
        raise refusal(
            f"the admin pages need a root role, or admin on some object, and {visit.principal.user} has neither. "
            f"To give one: acl.assign({visit.principal.user!r}, 'role:manager', ROOT)"
        )


async def _serve(visit: Visit, call: Call, page: Page | None, csrf: Csrf) -> _Result | str:
    """What to show, or the address to go to after a form was saved."""
    if page is None:
        return _Result(404, problem="There is no such page.")
    visit.query = Fields.parse(call.query)
    if call.method != "POST":
        return _Result(200, await page.show(visit))
    if page.save is None:
        return _Result(400, problem="This page takes no forms.")
    # A forged form is not shown again either: one click would save it.
    if not csrf.is_same_origin() or not csrf.accepts((form := await call.read_form())["token"]):
        return _Result(403, problem="The form did not come from this page, or cookies are off. Load the page again.")
    visit.form = form
    try:
        return await page.save(visit) or visit.here(saved=1)
    except _MISTAKES as mistake:
        return _Result(_status(mistake), await page.show(visit), str(mistake))


def _status(mistake: Exception) -> int:
    return next(status for kind, status in _STATUS.items() if isinstance(mistake, kind))


def _render(view: View) -> bytes:
    return TEMPLATES.get_template(view.template).render(view.values).encode()
