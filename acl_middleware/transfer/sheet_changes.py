"""What the rows of a sheet ask for, and all that is wrong with them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, Final

from sqlalchemy import select

from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.management.changes import Drafts
from acl_middleware.names import (
    CROWDS,
    EVERYONE,
    PARTY_KINDS,
    ROOT,
    SITE,
    parse_party,
    parse_role,
    quoted,
    split_action,
)
from acl_middleware.store import instants
from acl_middleware.store.tables import roles
from acl_middleware.store.verbs import Change
from acl_middleware.store.writing.sql import batches
from acl_middleware.store.writing.writer import Writer
from acl_middleware.transfer.sheets import Sheet, Source
from acl_middleware.transfer.workbooks import DateCell

_LAYOUTS: Final[Mapping[tuple[str, ...], Mapping[str, str]]] = {
    ("party", "permission", "object"): {"grant": "grant", "deny": "deny"},
    ("party", "action"): {"grant": "grant_action", "deny": "deny_action"},
    ("group", "member"): {"grant": "add_member"},
    ("party", "role", "object"): {"grant": "assign"},
}
"""The columns that a sheet needs, in the order of the verb's arguments, and the verb for each `effect`."""

_OPTIONAL: Final = {"expires", "effect"}
_BARE: Final = ("user", "group")
"""Columns that hold a party of that kind, with or without its prefix."""
_COLUMNS: Final = _OPTIONAL.union(_BARE, *_LAYOUTS)
_NEVER: Final = ("", "never", "-", "\N{EN DASH}", "\N{EM DASH}")
_REFUSALS: Final = (ConflictError, InvalidInputError, UnknownObjectError)


class SheetError(InvalidInputError):
    def __init__(self, mistakes: list[str]) -> None:
        super().__init__(" ".join(mistakes))
        self.mistakes = mistakes


@dataclass(frozen=True)
class SheetSettings:
    """What a sheet does not say about itself."""

    ignored_columns: Collection[str] = ()
    timezone: tzinfo | None = None
    date_format: str | None = None
    verbatim: bool = False


class SheetChanges:
    def __init__(self, source: Source, drafts: Drafts, settings: SheetSettings) -> None:
        self._sheet = Sheet(source, _COLUMNS, settings.ignored_columns, verbatim=settings.verbatim)
        self._drafts = drafts
        self._settings = settings
        self.rows = 0
        """How many have been read."""
        self._layout, self._holders = self._find_layout()

    def apply(self, writer: Writer) -> None:
        """Raises `SheetError` once every row has been tried, and the transaction must then be rolled back."""
        mistakes = [(self._sheet.header_row, problem) for problem in self._sheet.problems]
        for batch in batches(self._changes(writer, mistakes)):
            try:
                writer.apply(change for _, change in batch)
            except _REFUSALS:
                # These verbs refuse before they write, and repeating one is harmless.
                for number, change in batch:
                    try:
                        writer.apply([change])
                    except _REFUSALS as error:
                        mistakes.append((number, str(error)))
        if mistakes:
            ordered = sorted(dict.fromkeys(mistakes), key=lambda mistake: mistake[0] or math.inf)
            raise SheetError([f"Row {number}: {text}" if number else text for number, text in ordered])

    def parties(self) -> set[str]:
        """Those that get something. A group that gets members is made by that."""
        found = set()
        with suppress(InvalidInputError):  # `apply` reports it
            for _, row, _ in self._sheet.rows():
                found.add(self._holder(row))
        return found

    def _find_layout(self) -> tuple[tuple[str, ...], list[str]]:
        """The layout, and the columns that name who gets what a row gives."""
        needed = set(self._sheet.columns) - _OPTIONAL
        for layout in _LAYOUTS:
            holder = "member" if "member" in layout else "party"
            rest = set(layout) - {holder}
            holders = needed - rest
            if rest <= needed and holders and (holders == {holder} or holders <= set(_BARE)):
                return layout, sorted(holders)
        expected = " or ".join(repr(",".join(columns)) for columns in _LAYOUTS)
        problems = [*self._sheet.problems, f"Expected the columns {expected}, not {','.join(self._sheet.columns)!r}."]
        raise SheetError([f"Row {self._sheet.header_row}: {problem}" for problem in problems])

    def _changes(self, writer: Writer, mistakes: list[tuple[int, str]]) -> Iterator[tuple[int, Change]]:
        self.rows = 0
        seen: dict[tuple[Any, ...], tuple[int, str, int | None]] = {}
        try:
            for number, row, problems in self._sheet.rows():
                self.rows += 1
                values = self._values(writer, row, problems)
                mistakes += [(number, problem) for problem in problems]
                if problems:
                    if "object" in values:  # only to learn whether it exists
                        yield number, self._drafts.revoke(EVERYONE, "read", values["object"])
                    continue
                try:
                    change = self._change(values)
                except InvalidInputError as error:
                    mistakes.append((number, str(error)))
                    continue
                *key, expires = change.arguments
                first, verb, until = seen.setdefault(tuple(key), (number, change.verb, expires))
                if (verb, until) != (change.verb, expires):
                    how = "gives another expiry" if verb == change.verb else f"is a {verb.partition('_')[0]}"
                    mistakes.append((number, f"It contradicts row {first}, which {how}. Remove one of the two."))
                yield number, change
        except InvalidInputError as error:  # the rest of the file cannot be read
            mistakes.append((0, str(error)))

    def _change(self, values: Mapping[str, Any]) -> Change:
        verb, expires = values["effect"], values["expires"]
        if verb == "add_member":
            return self._drafts.add_member(values["group"], member=values["member"], expires=expires)
        change: Change = getattr(self._drafts, verb)(*(values[column] for column in self._layout), expires=expires)
        return change

    def _values(self, writer: Writer, row: Mapping[str, str | None], problems: list[str]) -> dict[str, Any]:
        """Each cell is read by itself, so that one mistake hides no other."""
        readers: dict[str, Callable[[str], object]] = {
            "group": lambda cell: self._bare(cell, "group"),
            "permission": lambda cell: _permission(writer, cell),
            "action": lambda cell: _action(writer, cell),
            "role": lambda cell: _role(writer, parse_role(self._prefixed(cell, ["role"]))),
            "object": lambda cell: self._object(writer, cell),
            "effect": self._verb,
            "expires": self._moment,
        }
        values: dict[str, Any] = {}
        for column in (*self._layout, "effect", "expires"):
            cell = row.get(column, "grant" if column == "effect" else "")
            try:
                if column not in readers:
                    if all(row[holder] is not None for holder in self._holders):
                        party = self._holder(row)
                        values[column] = _role(writer, party) if party.startswith("role:") else party
                elif cell == "" and column != "expires":
                    problems.append(f"The column {column!r} is empty.")
                elif cell is not None:
                    values[column] = readers[column](cell)
            except InvalidInputError as error:
                problems.append(str(error))
        return values

    def _holder(self, row: Mapping[str, str | None]) -> str:
        filled = [(column, cell) for column in self._holders if (cell := row[column])]
        if not filled:
            raise InvalidInputError(f"The column {' or '.join(map(repr, self._holders))} is empty.")
        if len(filled) > 1:
            raise InvalidInputError("It names both a user and a group. Give each a row of its own.")
        column, cell = filled[0]
        if column in _BARE:
            return self._bare(cell, column)
        party = self._prefixed(cell, PARTY_KINDS)
        if column == "member" and ":" not in party:
            raise InvalidInputError(
                f"{quoted(cell)} could be a user or a group. Write {quoted(f'user:{cell}')}, or call the column 'user'."
            )
        return parse_party(party)

    def _bare(self, cell: str, kind: str) -> str:
        if cell.casefold() in CROWDS:
            raise InvalidInputError(
                f"{quoted(cell)} could be a {kind}'s name or not. Write {quoted(f'{kind}:{cell}')}, "
                f"or {cell.casefold()!r} in a column 'party'."
            )
        party = self._prefixed(cell, PARTY_KINDS)
        return parse_party(
            party if party.startswith(("user:", "group:", "role:")) else f"{kind}:{cell}", (kind,), what=kind
        )

    def _prefixed(self, cell: str, prefixes: Collection[str]) -> str:
        """`User: bob` as `user:bob`. What follows the colon keeps its letter case."""
        prefix, colon, name = cell.partition(":")
        prefix = _fitting(prefix.rstrip(), prefixes)
        return f"{prefix}{colon}{name if self._settings.verbatim else name.lstrip()}" if prefix in prefixes else cell

    def _object(self, writer: Writer, cell: str) -> str:
        name = self._prefixed(cell, writer.policy.controllers if ":" in cell else (SITE, ROOT))
        writer.policy.controller_of(name)
        return name

    def _verb(self, cell: str) -> str:
        verbs = _LAYOUTS[self._layout]
        if cell.casefold() not in verbs:
            raise InvalidInputError(f"The effect must be {' or '.join(map(repr, verbs))}, not {quoted(cell)}.")
        return verbs[cell.casefold()]

    def _moment(self, cell: str) -> datetime | None:
        if cell.casefold() in _NEVER:
            return None
        pattern, zone = None if isinstance(cell, DateCell) else self._settings.date_format, self._settings.timezone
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


def _fitting(name: str, known: Collection[str]) -> str:
    """The one known name that differs at most in letter case; otherwise the name itself."""
    if name in known:
        return name
    fitting = [each for each in known if each.casefold() == name.casefold()]
    return fitting[0] if len(fitting) == 1 else name


def _role(writer: Writer, role: str) -> str:
    if role not in writer.policy.roles and writer.vocabulary.roles.get((role,)) is None:
        role = _fitting(role, [*writer.policy.roles, *(row.role for row in writer.sql.rows(select(roles.c.role)))])
        writer.vocabulary.check_party(role)
    return role


def _permission(writer: Writer, cell: str) -> str:
    name = _fitting(cell, writer.policy.permissions.includes.keys() | writer.vocabulary.access_types.keys())
    writer.vocabulary.check_permission(name)
    return name


def _action(writer: Writer, cell: str) -> str:
    policy, (qualifier, name) = writer.policy, split_action(cell)
    controller = policy.controller(_fitting((qualifier or "*").strip(), policy.controllers)).name
    names = policy.action_names(controller)
    return policy.action(name if name in names else _fitting(name.strip(), names), controller).qualified
