"""What can this user do? Who can reach this object, and why?"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import compress
from typing import Final, NamedTuple

from acl_middleware.admin.authority import managed_lineage, named_parties
from acl_middleware.admin.downloads import Download, csv_file
from acl_middleware.admin.request import PAGE, AdminRequest, View, running_hooks
from acl_middleware.engine import rules
from acl_middleware.engine.facts import Facts
from acl_middleware.errors import InvalidInputError
from acl_middleware.management.catalog import Selection
from acl_middleware.management.ordering import following
from acl_middleware.management.review import Access, ObjectReview, UserReview
from acl_middleware.management.wording import Wording
from acl_middleware.names import ANONYMOUS, ANY_CONTROLLER, CROWDS, ROOT, parse_party, quoted, suggest
from acl_middleware.store.writing.sql import batches

_BATCH: Final = 1000


class Row(NamedTuple):
    access: Access
    visible: Collection[str] | None
    """The objects that its reasons may name. None means all."""


async def show_access(request: AdminRequest) -> View:
    if not request.query.typed("user"):
        return View("access.html", {"review": None})
    user, review = _user_review(request)
    selection = Selection(controller=request.query["controller"])

    async def test(names: Sequence[str]) -> list[bool]:
        allowed = {row.access.object for row in await _rows_of_user(request, review, names)}
        return [name in allowed for name in names]

    with running_hooks():
        names = await request.catalog.passing(
            selection, request.query["after"], PAGE + 1, test, lambda: _candidates(request, review)
        )
        rows = await _rows_of_user(request, review, names)
        # Memberships and rights to actions hold everywhere, so only a root role on ROOT sees them.
        general = await review.without_object() if request.everywhere else []
    facts = await request.checker.facts(request.runner, user, ROOT)
    values = {
        "user": user or ANONYMOUS,
        "unknown": await request.catalog.unknown([user]) if user and request.everywhere else [],
        "parties": [*facts.caller.parties, *rules.roles_held(facts)] if request.everywhere else [],
        "general": general,
        "listing": request.paged(rows, "after", lambda row: row.access.object),
        "controllers": sorted(request.policy.controllers.keys() - {ANY_CONTROLLER}),
        "actions": sorted(request.policy.declared_under),
    }
    return View("access.html", {"review": values})


async def export_access(request: AdminRequest) -> Download:
    _, review = _user_review(request)
    prefix = request.query["controller"] and f"{request.query['controller']}:"
    lines = []
    with running_hooks():
        if request.everywhere and not prefix:
            lines += [["", "", action.qualified, "Needs no object."] for action in await review.without_object()]
        names = [name for name in following(await _candidates(request, review), "") if name.startswith(prefix)]
        for batch in batches(names, _BATCH):
            rows = await _rows_of_user(request, review, batch)
            lines += await _lines(request, rows, [row.access.object for row in rows])
    return await _file(request, "access", "object", lines)


async def show_reach(request: AdminRequest) -> View:
    facts = await request.scope.managing(request.query["name"])
    with running_hooks():
        rows = await _rows_of_object(request, facts, request.query["after"], PAGE + 1)
    actions = sorted(request.policy.action_names(request.policy.controller_of(facts.target)))
    listing = request.paged(rows, "after", lambda row: row.access.party)
    return View("reach.html", {"name": facts.target, "listing": listing, "actions": actions})


async def export_reach(request: AdminRequest) -> Download:
    facts, lines = await request.scope.managing(request.query["name"]), []
    with running_hooks():
        for rows in batches(await _rows_of_object(request, facts, "", None), _BATCH):
            lines += await _lines(request, rows, [row.access.party for row in rows])
    return await _file(request, "who", "party", lines)


def _user_review(request: AdminRequest) -> tuple[str | None, UserReview]:
    party = parse_party(request.query.party("user", "user"), ("user", ANONYMOUS), what="user")
    user, controller = None if party == ANONYMOUS else party, request.query["controller"]
    if controller:
        request.policy.controller_of(f"{controller}:1")
    return user, UserReview(request.catalog, user, controller, _action(request))


def _action(request: AdminRequest) -> str:
    action, known = request.query["action"], request.policy.declared_under
    if action and action not in known:
        raise InvalidInputError(f"Action {quoted(action)} is not declared.{suggest(action, known)}")
    return action


async def _candidates(request: AdminRequest, review: UserReview) -> set[str]:
    few = await request.scope.few()
    return await review.candidates() if few is None else few


async def _rows_of_user(request: AdminRequest, review: UserReview, names: Sequence[str]) -> list[Row]:
    """Leaves out the objects that the caller does not manage."""
    found = await review.on(list(compress(names, await request.scope.sees(names))))
    if request.everywhere:
        return [Row(access, None) for access in found]
    own = await request.scope.facts([access.object for access in found])
    return [Row(access, managed_lineage(facts)) for access, facts in zip(found, own, strict=True)]


async def _rows_of_object(request: AdminRequest, facts: Facts, after: str, limit: int | None) -> list[Row]:
    review = ObjectReview(request.catalog, facts.target, _action(request))
    if request.everywhere:
        return [Row(access, None) for access in await review.parties(after, limit)]
    visible, named = managed_lineage(facts), {*CROWDS, *named_parties(facts)}

    def is_named(access: Access) -> bool:
        """Someone who gets here only through a group, or from above, is not theirs to know of."""
        by_rows = (held for node in access.facts.lineage if node.name in visible for held in node.from_rows)
        return access.party in named or any(held.party == access.party for held in by_rows)

    return [Row(access, visible) for access in await review.parties(after, limit, is_named)]


async def _lines(request: AdminRequest, rows: Sequence[Row], names: Sequence[str]) -> list[list[str]]:
    labels, wording = await request.catalog.labels(names), Wording()
    return [
        [
            name,
            labels.get(name, ""),
            ", ".join(a.name for a in access.actions),
            " ".join(access.reasons(wording, visible)),
        ]
        for name, (access, visible) in zip(names, rows, strict=True)
    ]


async def _file(request: AdminRequest, name: str, subject: str, lines: list[list[str]]) -> Download:
    file: Download = await request.runner.call(csv_file, name, (subject, "label", "actions", "why"), lines)
    return file
