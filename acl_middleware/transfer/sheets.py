"""A table as people save it: any common separator, a title above the header, empty rows."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import CROWDS, quoted, suggest
from acl_middleware.transfer.text_file import TextFile
from acl_middleware.transfer.workbooks import BadCell

Source = TextFile | list[list[str]]
"""A CSV file, or the cells of a workbook's sheet."""

LONGEST_LINE: Final = 2**20
_SEPARATORS: Final = ",;\t|"
_ROWS_ABOVE_HEADER: Final = 50
_PARTY: Final = re.compile(rf"(?:user|group|role):\S|(?:{'|'.join(CROWDS)})$")
_UNSEEN: Final = re.compile("[\x00-\x1f\x7f-\xa0\xad\u200b\u200e\u200f\u2028-\u202f\ufeff]")
_EDGES: Final = re.compile(r"\A[\s\u200b\ufeff]+|(?<![\s\u200b\ufeff])[\s\u200b\ufeff]+\Z")


class Sheet:
    """No cell is dropped unseen: a column that is neither known nor `ignored` may be the one that limits a grant."""

    def __init__(self, file: Source, known: Collection[str], ignored: Collection[str], *, verbatim: bool) -> None:
        self._file = file
        self._verbatim = verbatim
        self._separator, self.header_row, self._header = self._find_header(known)
        self._ignored = {name.strip().casefold() for name in ignored}
        named = [name for name in self._header if name and name not in self._ignored]
        self.columns = [name for name in dict.fromkeys(named) if name in known]
        self.problems = [f"The column {name!r} is given twice." for name in self.columns if named.count(name) > 1]
        """Of the header."""
        self.problems += [
            f"Unknown column {quoted(name)}.{suggest(name, known)} "
            f"To leave it out, pass --ignore-column {quoted(name)}."
            for name in named
            if name not in known
        ]

    def rows(self) -> Iterator[tuple[int, dict[str, str | None], list[str]]]:
        """Each row's number as a spreadsheet shows it, its cells by column, and its problems. A bad cell is None."""
        header = self._header
        for number, cells in islice(self._read(self._separator), self.header_row, None):
            if not any(cells) or _names(cells) == header:
                continue
            row: dict[str, str | None] = dict.fromkeys(self.columns, "")
            problems = []
            for position, cell in enumerate(cells):
                column = header[position] if position < len(header) else ""
                if not cell or (column and column not in row):
                    continue
                if not column:
                    problems.append(f"{quoted(cell)} is in a column that has no name.")
                elif isinstance(cell, BadCell):
                    row[column] = None
                    problems.append(f"The column {column!r} holds {cell}.")
                elif not self._verbatim and (oddity := _oddity(cell)):
                    row[column] = None
                    problems.append(f"{quoted(cell)} has {oddity}. If it is meant, pass --verbatim.")
                else:
                    row[column] = cell
            if problems or any(row.values()):
                yield number, row, problems

    def _find_header(self, known: Collection[str]) -> tuple[str, int, list[str]]:
        for separator in _SEPARATORS:
            above: list[list[str]] = []
            for number, cells in islice(self._read(separator, strict=False), _ROWS_ABOVE_HEADER):
                names = _names(cells)
                if sum(name in known for name in names) >= 2:
                    _check_titles(above)
                    return separator, number, names
                above.append(cells)
        raise InvalidInputError(
            "The file is neither an export nor a sheet with a header, such as 'party,permission,object' "
            f"or 'group,member', in its first {_ROWS_ABOVE_HEADER} rows."
        )

    def _read(self, separator: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
        if isinstance(self._file, list):
            for position, row in enumerate(self._file, 1):
                yield position, [cell if self._verbatim or type(cell) is not str else _trimmed(cell) for cell in row]
            return
        lines = self._file.lines(LONGEST_LINE)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=not self._verbatim, strict=strict)
        number = 0
        try:
            for number, cells in enumerate(reader, 1):
                yield number, cells if self._verbatim else list(map(_trimmed, cells))
        except csv.Error:
            if strict:
                raise InvalidInputError(
                    f"Row {number + 1}: A quote is not closed, text follows a closing quote, or a cell is too long."
                ) from None


def _trimmed(cell: str) -> str:
    return cell.strip() if cell.isascii() else _EDGES.sub("", cell)


def _names(cells: list[str]) -> list[str]:
    return [_trimmed(cell).casefold() for cell in cells]


def _oddity(cell: str) -> str | None:
    """Names are compared exactly, so a deny for one that only looks right would stop nobody."""
    if "\n" in cell or "\r" in cell:
        return "a line break, or a stray quote"
    if _UNSEEN.search(cell):
        return "a character that cannot be seen"
    if not unicodedata.is_normalized("NFC", cell):
        return "its accents as separate characters, not in Unicode form NFC"
    return None


def _check_titles(rows: list[list[str]]) -> None:
    for number, cells in enumerate(rows, 1):
        if sum(map(bool, cells)) >= 2 and any(map(_PARTY.match, cells)):
            raise InvalidInputError(
                f"Row {number} looks like data, but stands above the header in row {len(rows) + 1}."
            )
