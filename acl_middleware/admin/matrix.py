"""A matrix of entries as a form.

The form sends only the cells that were changed, each with what it held when the page was drawn. If it no longer holds
that, nothing is saved. So changes to different cells merge, and changes to one cell never overwrite each other.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, NamedTuple

from sqlalchemy import Select

from acl_middleware.admin.delegation import Cell as Cell
from acl_middleware.admin.delegation import Effect
from acl_middleware.admin.messages import Fields
from acl_middleware.admin.request import AdminRequest, Listing
from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.management.ordering import following, natural
from acl_middleware.names import key_problem, quoted
from acl_middleware.policy.permissions import BUILT_IN, FULL, Permissions

COLUMNS: Final = 16
"""Columns in one page of a matrix."""
INHERITED: Final = 300
"""Inherited entries shown at once."""

EMPTY: Final = Cell()
GRANTED: Final = Cell("grant")
_STATES: Final = {"": "empty", "grant": "granted", "deny": "denied"}

Cells = dict[str, dict[str, Cell]]
"""By row, then by column."""


class Edit(NamedTuple):
    row: str
    """In a form, empty for the row whose name is typed."""
    column: str
    was: Cell
    effect: Effect


class Column(NamedTuple):
    name: str
    title: str
    note: str = ""
    locked: bool = False


class Choice(NamedTuple):
    label: str
    effect: Effect
    value: str
    selected: bool


class Inherited(NamedTuple):
    row: str
    source: str
    address: str | None
    cells: Mapping[str, Cell]


@dataclass
class Matrix:
    request: AdminRequest
    all_columns: Sequence[Column]
    own: Cells
    listing: Listing
    inherited: Sequence[Inherited] = ()
    timed: bool = True
    """Whether cells can deny and expire, or only be on and off."""
    _pending: dict[tuple[str, str], Effect] = field(init=False)

    def __post_init__(self) -> None:
        # A form that was not saved is shown again with its changes, against what is stored now.
        typed = self.request.form.typed("row")
        self.new_row = "" if typed in self.own else typed
        moved = typed if typed in self.own else ""
        self._pending = {(edit.row or moved, edit.column): edit.effect for edit in _sent(self.request.form)}
        self.rows = sorted({*self.own, *(row for row, _ in self._pending if row)}, key=natural)
        self.start = min(self.request.query.number("column"), max(len(self.all_columns) - 1, 0))
        self.columns = self.all_columns[self.start : self.start + COLUMNS]
        self.earlier = self.request.here(column=max(self.start - COLUMNS, 0)) if self.start else None
        more = self.start + COLUMNS < len(self.all_columns)
        self.later = self.request.here(column=self.start + COLUMNS) if more else None

    def cell(self, row: str, column: str) -> Cell:
        return self.own.get(row, {}).get(column, EMPTY)

    def choices(self, row: str, column: str) -> list[Choice]:
        was = self.cell(row, column)
        labels: dict[Effect, str] = {"": "\N{EN DASH}", "grant": "Grant" if self.timed else "Yes"}
        labels |= {"deny": "Deny"} if self.timed else {}
        offered: list[tuple[str, Effect]] = [(labels[effect], effect) for effect in labels if effect != was.effect]
        offered += [("New expiry", was.effect)] if was.effect and self.timed else []
        pending = self._pending.get((row, column))
        return [
            Choice(labels[was.effect], was.effect, "", False),
            # JSON, because a browser would alter the line breaks in a bare name.
            *(Choice(label, to, json.dumps([row, column, *was, to]), to == pending) for label, to in offered),
        ]


def permission_columns(permissions: Permissions, stored: Iterable[str] = ()) -> list[Column]:
    """`stored` may name permissions that the policy has dropped. They get a column, so that they can be removed."""
    names = [*(name for name in BUILT_IN if name != FULL), *sorted(permissions.includes.keys() - BUILT_IN.keys()), FULL]
    dropped = sorted(set(stored) - set(names))
    return [*(Column(name, name) for name in names), *(Column(name, name, "not declared") for name in dropped)]


async def stored_page(request: AdminRequest, entries: Select[Any]) -> tuple[Cells, Listing]:
    """One page of rows, from a query for the row, the column, `denied` and `expires`."""
    key = entries.selected_columns[0]
    found = (
        entries.with_only_columns(key)
        .where(await request.catalog.matching(key, request.query.typed("find")))
        .group_by(key)
    )
    listing = await request.listing(found, key, "rows")
    wanted = {row[0] for row in listing.rows} | _edited_rows(request.form)
    cells: Cells = {}
    for row, column, *values in await request.rows(entries.where(key.in_(wanted))):
        cells.setdefault(row, {})[column] = Cell.stored(values)
    return cells, listing


def page_of(request: AdminRequest, lists: Mapping[str, Iterable[str]]) -> tuple[Cells, Listing]:
    """One page of rows, from each row's list of the columns that are on."""
    find, after = request.query.typed("find").casefold(), request.query["rows"]
    listing = request.paged(following((row for row in lists if find in row.casefold()), after), "rows", str)
    wanted = (set(listing.rows) | _edited_rows(request.form)) & lists.keys()
    return {row: dict.fromkeys(lists[row], GRANTED) for row in wanted}, listing


def inherited_rows(entries: Iterable[Sequence[Any]], address: Callable[[str], str | None]) -> list[Inherited]:
    """From entries that have the source, the row, the column, `denied` and `expires`."""
    found: dict[tuple[str, str], dict[str, Cell]] = {}
    for source, row, column, *values in entries:
        found.setdefault((source, row), {})[column] = Cell.stored(values)
    sources = list(dict.fromkeys(source for source, _ in found))
    return [
        Inherited(row, source, address(source), found[source, row])
        for source, row in sorted(found, key=lambda key: (sources.index(key[0]), natural(key[1])))
    ]


def party_edits(request: AdminRequest) -> list[Edit]:
    """Of a matrix whose rows are parties."""
    request.form = request.form.replaced("row", request.party("row"))
    return edits_of(request.form)


def edits_of(form: Fields) -> list[Edit]:
    sent, typed = _sent(form), form.typed("row")
    if len(sent) != len(form.all("cell")):
        raise InvalidInputError("The form is damaged. Load the page again.")
    if bool(typed) != any(not edit.row for edit in sent):
        raise InvalidInputError("The new row needs both a name and at least one cell.")
    edits = [edit._replace(row=edit.row or typed) for edit in sent]
    if len({edit[:2] for edit in edits}) < len(edits):
        raise InvalidInputError("One cell was changed twice, in its own row and in the new one.")
    return edits


def check_unchanged(edits: Iterable[Edit], stored: Callable[[Edit], Cell]) -> None:
    """To be called under the write lock."""
    if stale := [edit for edit in edits if stored(edit) != edit.was]:
        # A cell that looked empty may be in the new row, typed for a party that has a row of its own.
        cause = "Someone else has changed this" if any(edit.was.effect for edit in stale) else "This is set already"
        cells = (f"{quoted(e.column)} for {quoted(e.row)} is {_STATES[stored(e).effect]}" for e in stale[:5])
        raise ConflictError(
            f"{cause}: {', '.join(cells)}{', ...' if stale[5:] else ''}. "
            "The matrix shows what is stored, with your changes marked; save again to make them."
        )


def edited_lists(edits: Sequence[Edit], lists: Mapping[str, Iterable[str]]) -> dict[str, set[str]]:
    """For a matrix whose cells are on or off: the new list of each row that the edits touch."""
    if any(edit.effect == "deny" for edit in edits):
        raise InvalidInputError("This matrix has no denies.")
    check_unchanged(edits, lambda edit: GRANTED if edit.column in lists.get(edit.row, ()) else EMPTY)
    edited = {edit.row: set(lists.get(edit.row, ())) for edit in edits}
    for edit in edits:
        (edited[edit.row].add if edit.effect else edited[edit.row].discard)(edit.column)
    return edited


def _edited_rows(form: Fields) -> set[str]:
    return {edit.row or form.typed("row") for edit in _sent(form)}


def _sent(form: Fields) -> list[Edit]:
    """The well-formed cells of a form."""
    return [edit for value in form.all("cell") if (edit := _decoded(value))]


def _decoded(value: str) -> Edit | None:
    try:
        parts = json.loads(value)
    except (ValueError, RecursionError):
        return None
    match parts:
        case [str(row), str(column), "" | "grant" | "deny", None | int(), "" | "grant" | "deny"]:
            # A party is longer than a key, so its kind and its name are tested apart.
            texts = column, *filter(None, row.split(":", 1))
            if (parts[2] or parts[4]) and not any(map(key_problem, texts)):
                return Edit(row, column, Cell(*parts[2:4]), parts[4])
    return None
