"""A table in a CSV file as a spreadsheet saves it: any common separator, a title above the header, empty rows."""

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

LONGEST_LINE: Final = 2**20
_SEPARATORS: Final = ",;\t|"
_ROWS_ABOVE_HEADER: Final = 50
_PARTY: Final = re.compile(rf"(?:user|group|role):\S|(?:{'|'.join(CROWDS)})$")
_UNSEEN: Final = re.compile("[\x00-\x1f\x7f-\xa0\xad\u200b\u200e\u200f\u2028-\u202f\ufeff]")
_EDGES: Final = re.compile(r"\A[\s\u200b\ufeff]+|(?<![\s\u200b\ufeff])[\s\u200b\ufeff]+\Z")


class Sheet:
    """No cell is dropped unseen: a column that is neither known nor `ignored` may be the one that limits a grant."""

    def __init__(self, file: TextFile, known: Collection[str], ignored: Collection[str], *, verbatim: bool) -> None:
        self._file = file
        self._verbatim = verbatim
        self._separator, self.header_row, self._header = self._find_header(known)
        self._ignored = {name.strip().casefold() for name in ignored}
        self.columns = [name for name in self._header if name and name not in self._ignored]
        for name in self.columns:
            if name not in known:
                raise InvalidInputError(
                    f"Row {self.header_row}: Unknown column {quoted(name)}.{suggest(name, known)} "
                    f"To leave it out, pass --ignore-column {quoted(name)}."
                )
            if self.columns.count(name) > 1:
                raise InvalidInputError(f"Row {self.header_row}: The column {name!r} is given twice.")

    def rows(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's number as a spreadsheet shows it, and its cells by column."""
        header = self._header
        for number, cells in islice(self._read(self._separator), self.header_row, None):
            if not any(cells) or _names(cells) == header:
                continue
            row = dict.fromkeys(self.columns, "")
            for position, cell in enumerate(cells):
                column = header[position] if position < len(header) else ""
                if not cell or column in self._ignored:
                    continue
                if not column:
                    raise InvalidInputError(f"Row {number}: {quoted(cell)} is in a column that has no name.")
                if not self._verbatim and (doubt := _doubt(cell)):
                    raise InvalidInputError(
                        f"Row {number}: {quoted(cell)} has {doubt}. If it is meant, pass --verbatim."
                    )
                row[column] = cell
            if any(row.values()):
                yield number, row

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
            "The file is neither an export nor a CSV file with a header, such as 'party,permission,object' "
            f"or 'group,member', in its first {_ROWS_ABOVE_HEADER} rows."
        )

    def _read(self, separator: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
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


def _doubt(cell: str) -> str | None:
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
