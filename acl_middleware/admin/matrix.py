"""A matrix of entries as a form.

The form sends only the cells that were changed, each with what it held when the page was drawn. If it no longer holds
that, nothing is saved. So changes to different cells merge, and changes to one cell never overwrite each other.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Literal, NamedTuple

from sqlalchemy import Select

from acl_middleware.admin.exchange import Fields
from acl_middleware.admin.queries import containing
from acl_middleware.admin.visit import Listing, Visit
from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.names import key_problem, quoted
from acl_middleware.policy.permissions import BUILT_IN, FULL, Permissions
from acl_middleware.store import instants

COLUMNS: Final = 16
"""Columns in one page of a matrix."""
INHERITED: Final = 300
"""Inherited entries shown at once."""

Effect = Literal["", "grant", "deny"]


class Cell(NamedTuple):
    effect: Effect = ""
    expires: int | None = None

    @classmethod
    def stored(cls, values: Sequence[Any] | None) -> Cell:
        """From a stored row's `denied` and `expires`."""
        if values is None or (values[1] is not None and values[1] <= instants.now()):
            return cls()
        return cls("deny" if values[0] else "grant", values[1])


EMPTY: Final = Cell()
GRANTED: Final = Cell("grant")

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
    visit: Visit
    all_columns: Sequence[Column]
    own: Cells
    listing: Listing
    inherited: Sequence[Inherited] = ()
    timed: bool = True
    """Whether cells can deny and expire, or only be on and off."""
    _pending: dict[tuple[str, str], Effect] = field(init=False)

    def __post_init__(self) -> None:
        # A form that was not saved is shown again with its changes, against what is stored now.
        typed = self.visit.form.typed("row")
        self.new_row = "" if typed in self.own else typed
        moved = typed if typed in self.own else ""
        self._pending = {(edit.row or moved, edit.column): edit.effect for edit in _sent(self.visit.form)}
        self.rows = sorted({*self.own, *(row for row, _ in self._pending if row)})
        self.start = min(self.visit.query.number("column"), max(len(self.all_columns) - 1, 0))
        self.columns = self.all_columns[self.start : self.start + COLUMNS]
        self.earlier = self.visit.here(column=max(self.start - COLUMNS, 0)) if self.start else None
        more = self.start + COLUMNS < len(self.all_columns)
        self.later = self.visit.here(column=self.start + COLUMNS) if more else None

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


async def stored_page(visit: Visit, entries: Select[Any]) -> tuple[Cells, Listing]:
    """One page of rows, from a query for the row, the column, `denied` and `expires`."""
    key = entries.selected_columns[0]
    found = entries.with_only_columns(key).where(containing(key, visit.query.typed("find"))).distinct()
    listing = await visit.listing(found, key, "rows")
    wanted = {row[0] for row in listing.rows} | _edited_rows(visit.form)
    cells: Cells = {}
    for row, column, *values in await visit.rows(entries.where(key.in_(wanted))):
        cells.setdefault(row, {})[column] = Cell.stored(values)
    return cells, listing


def page_of(visit: Visit, lists: Mapping[str, Iterable[str]]) -> tuple[Cells, Listing]:
    """One page of rows, from each row's list of the columns that are on."""
    find, after = visit.query.typed("find").casefold(), visit.query["rows"]
    listing = visit.paged(sorted(row for row in lists if row > after and find in row.casefold()), "rows", str)
    wanted = (set(listing.rows) | _edited_rows(visit.form)) & lists.keys()
    return {row: dict.fromkeys(lists[row], GRANTED) for row in wanted}, listing


def inherited_rows(entries: Iterable[Sequence[Any]], address: Callable[[str], str | None]) -> list[Inherited]:
    """From entries that have the source, the row, the column, `denied` and `expires`."""
    found: dict[tuple[str, str], dict[str, Cell]] = {}
    for source, row, column, *values in entries:
        found.setdefault((source, row), {})[column] = Cell.stored(values)
    return [Inherited(row, source, address(source), cells) for (source, row), cells in found.items()]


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
    if stale := [f"{quoted(edit.column)} for {quoted(edit.row)}" for edit in edits if stored(edit) != edit.was]:
        raise ConflictError(
            f"What is stored is not what your page showed: {', '.join(stale[:5])}{', ...' if stale[5:] else ''}. "
            "Someone else may have changed it. The matrix now has their changes, with yours marked; "
            "save again to make yours."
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
