"""What the rows of a sheet ask for."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store import instants
from acl_middleware.store.verbs import Change
from acl_middleware.transfer.applying import Drafts
from acl_middleware.transfer.sheets import Sheet
from acl_middleware.transfer.text_file import TextFile

_LAYOUTS: Final[Mapping[tuple[str, ...], Mapping[str, str]]] = {
    ("party", "permission", "object"): {"grant": "grant", "deny": "deny"},
    ("party", "action"): {"grant": "grant_action", "deny": "deny_action"},
    ("group", "member"): {"grant": "add_member"},
    ("party", "role", "object"): {"grant": "assign"},
}
"""The columns that a sheet needs, in the order of the verb's arguments, and the verb for each `effect`."""

_OPTIONAL: Final = {"expires", "effect"}
_COLUMNS: Final = _OPTIONAL.union(*_LAYOUTS)


@dataclass(frozen=True)
class SheetSettings:
    """What a CSV file does not say about itself."""

    ignored_columns: Collection[str] = ()
    timezone: tzinfo | None = None
    date_format: str | None = None
    verbatim: bool = False


class SheetChanges:
    def __init__(self, file: TextFile, drafts: Drafts, settings: SheetSettings) -> None:
        self._sheet = Sheet(file, _COLUMNS, settings.ignored_columns, verbatim=settings.verbatim)
        self._drafts = drafts
        self._settings = settings
        self.rows = 0
        """How many have been read."""
        needed = set(self._sheet.columns) - _OPTIONAL
        if (layout := next((layout for layout in _LAYOUTS if set(layout) == needed), None)) is None:
            expected = " or ".join(repr(",".join(columns)) for columns in _LAYOUTS)
            raise InvalidInputError(
                f"Row {self._sheet.header_row}: Expected the columns {expected}, not {','.join(self._sheet.columns)!r}."
            )
        self._layout = layout

    def __iter__(self) -> Iterator[Change]:
        self.rows = 0
        for number, row in self._sheet.rows():
            try:
                change = self._change(row)
            except InvalidInputError as error:
                raise InvalidInputError(f"Row {number}: {error}") from None
            self.rows += 1
            yield change._replace(origin=f"Row {number}")

    def _change(self, row: Mapping[str, str]) -> Change:
        if empty := [column for column, cell in row.items() if not cell and column != "expires"]:
            raise InvalidInputError(f"The column {empty[0]!r} is empty.")
        verbs, effect = _LAYOUTS[self._layout], row.get("effect", "grant")
        if effect.casefold() not in verbs:
            raise InvalidInputError(f"The effect must be {' or '.join(map(repr, verbs))}, not {quoted(effect)}.")
        verb = verbs[effect.casefold()]
        expires = self._moment(row["expires"]) if row.get("expires") else None
        if verb == "add_member":
            return self._drafts.add_member(row["group"], member=row["member"], expires=expires)
        change: Change = getattr(self._drafts, verb)(*(row[column] for column in self._layout), expires=expires)
        return change

    def _moment(self, cell: str) -> datetime:
        pattern, zone = self._settings.date_format, self._settings.timezone
        try:
            moment = datetime.strptime(cell, pattern) if pattern else datetime.fromisoformat(cell)
        except ValueError:
            if pattern:
                raise InvalidInputError(f"The time {quoted(cell)} does not fit the format {quoted(pattern)}.") from None
            raise InvalidInputError(
                f"Expected a time such as '2030-01-31T17:00:00Z', not {quoted(cell)}. "
                "For another spelling, give its format, as in --date-format '%d/%m/%Y'."
            ) from None
        if moment.tzinfo is None and zone is None:
            raise InvalidInputError(f"The time {quoted(cell)} has no zone. Name one, as in --timezone Europe/Berlin.")
        moment = moment if moment.tzinfo else moment.replace(tzinfo=zone)
        if problem := instants.already_past(moment, cell):
            raise InvalidInputError(f"{problem} Correct the row, or remove it.")
        return moment
