"""Who changed what and when, and undoing it."""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, datetime
from itertools import compress
from typing import Any, Final

from sqlalchemy import Select, select

from acl_middleware.admin.authority import manages
from acl_middleware.admin.delegation import Delegation, NotPermitted
from acl_middleware.admin.request import PAGE, AdminRequest, Editor, Unconfirmed, View
from acl_middleware.errors import InvalidInputError, UnknownObjectError
from acl_middleware.management.changes import parse_span, read_span, spell_span
from acl_middleware.management.warnings import warnings_about
from acl_middleware.store.history import Recorded, between, made_together, recorded
from acl_middleware.store.tables import history
from acl_middleware.store.writing import pruning, undoing

_DELEGATED: Final = ("grant", "deny", "revoke", "assign", "unassign", "set_inherit")
"""What someone who manages only a part can change, and so undo."""
_FEW: Final = 2000
_AT_ONCE: Final = 5000
"""Changes that one form undoes."""


async def show(request: AdminRequest) -> View:
    query = select(history).order_by(history.c.id.desc())
    if obj := request.query["name"] or request.query.typed("object"):
        query = query.where(history.c.object == obj)
    if party := request.query.party("party", "user"):
        query = query.where((history.c.party == party) | (history.c.other_party == party))
    if actor := request.query.typed("actor"):
        query = query.where(history.c.actor.in_([actor, f"user:{actor}"]))
    if before := request.query.number("before"):
        query = query.where(history.c.id < before)
    changes = await _visible(request, query, PAGE + 1)
    listing = request.paged(changes, "before", lambda change: change.id)
    undoable = {change.id for change in changes if _may_undo(request, change)}
    # A label finds nothing, which must not pass for a clean record.
    typed = {} if changes else {"party": party, "actor": request.query.party("actor", "user")}
    among = None if request.everywhere else ()
    unknown = {field: await request.catalog.unknown([name], among) for field, name in typed.items()}
    return View("history.html", {"listing": listing, "object": obj, "undoable": undoable, "unknown": unknown})


async def save(request: AdminRequest) -> None:
    if request.form["do"] == "prune":
        until = request.form.day("until", request.zone)
        if not request.everywhere:
            raise NotPermitted("Only a root role on ROOT can prune the history.")
        if until > datetime.now(UTC):
            raise InvalidInputError("That day is in the future, and would delete the whole history.")
        settled = await request.checker.store.write(request.runner, pruning.newest_change, None)
        await request.write(lambda editor: pruning.prune_history(editor.writer, until, settled))
        return
    span = parse_span(request.form["undo"])
    if span[1] - span[0] >= _AT_ONCE:
        raise InvalidInputError(f"For over {_AT_ONCE:,} changes, use the command: acl undo {spell_span(*span)}")
    changes = await _visible(request, between(*span).order_by(None).order_by(history.c.id.desc()), _AT_ONCE)
    if not changes or (not request.everywhere and len(changes) <= span[1] - span[0]):
        raise UnknownObjectError(f"There is no change {spell_span(*span)} that you can see.")
    if not request.everywhere and not all(change.verb in _DELEGATED for change in changes):
        raise NotPermitted("Only a root role on ROOT can undo this.")

    names = sorted({str(change.object) for change in changes})
    # Each change is judged on the tree as it is, and a switch alters how far the others reach.
    if not request.everywhere and len(names) > 1 and any(change.verb == "set_inherit" for change in changes):
        raise NotPermitted("These changes switch inheritance and concern several objects. Undo them one at a time.")

    def work(editor: Editor) -> None:
        changes = read_span(editor.writer, span)
        if not request.everywhere:
            limits = {name: Delegation(request.checker, editor.writer, request.principal, name) for name in names}
            for change in changes:
                limits[str(change.object)].check_undo(change)
        undoing.undo(editor.writer, changes, request.checker.has_row)

    try:
        await (request.write(work, ask=True) if request.everywhere else request.write(work, names, manages, ask=True))
    except Unconfirmed as question:
        if request.everywhere or changes[0].actor == request.principal.user:
            whole = await request.runner.io(made_together, request.checker.store.database, changes[0])
            if whole[0] < span[0] or whole[1] > span[1]:
                question.whole = whole
        raise


async def saved(request: AdminRequest) -> dict[str, Any] | None:
    """What the caller's last form did, for the page that follows it."""
    if not (text := request.query["saved"]):
        return None
    if text == "0":
        return {"changes": []}
    span = parse_span(text)
    query = between(*span).where(history.c.actor == request.principal.user)
    if not (changes := await _visible(request, query.order_by(None).order_by(history.c.id.desc()), PAGE)):
        return None
    sees = None if request.everywhere else request.scope.sees
    return {
        "changes": changes[::-1],
        "more": span[1] - span[0] + 1 - len(changes) if len(changes) == PAGE else 0,
        "warnings": await warnings_about(request.catalog, changes, sees=sees),
        "undo": text if any(_may_undo(request, change) for change in changes) else None,
    }


def _may_undo(request: AdminRequest, change: Recorded) -> bool:
    return undoing.can_be_undone(change, request.checker.has_row) and (request.everywhere or change.verb in _DELEGATED)


async def _visible(request: AdminRequest, query: Select[Any], limit: int) -> list[Recorded]:
    """The first changes that the caller may see, of a query that gives the newest first."""
    if request.everywhere:
        return [recorded(row) for row in await request.rows(query.limit(limit))]
    # A key can be used again, and its earlier object may have been somewhere else.
    later = history.alias("later")
    removed = select(later.c.id).where(later.c.object == history.c.object, later.c.verb == "remove_object")
    query = query.where(history.c.object.is_not(None), ~removed.where(later.c.id >= history.c.id).exists())

    rows = await request.rows(query.limit(2 * limit))
    found = list(compress(rows, await request.scope.sees([row.object for row in rows])))
    more = len(rows) == 2 * limit
    while more and len(found) < limit:  # the caller manages only a small share, so start from that
        share = await request.scope.all()
        rest = query.where(history.c.id < rows[-1].id, *[history.c.object.in_(share)] * (len(share) <= _FEW))
        rows = await request.rows(rest.limit(size := limit if len(share) <= _FEW else 10 * _FEW))
        found += [row for row in rows if row.object in share]
        more = len(rows) == size
    changes = [recorded(row) for row in found[:limit]]
    parents = list({change.details["parent"] for change in changes if "parent" in change.details})
    seen = set(compress(parents, await request.scope.sees(parents)))
    return [_redacted(change, seen) for change in changes]


def _redacted(change: Recorded, visible: set[str]) -> Recorded:
    if "parent" not in change.details or change.details["parent"] in visible:
        return change
    # `via` is an action of the parent.
    return replace(
        change, details={key: value for key, value in change.details.items() if key not in ("parent", "via")}
    )
