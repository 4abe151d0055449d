"""A table in a CSV file as a spreadsheet saves it: any common separator, a title above the header, empty rows."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import CROWDS, quoted, suggest
from acl_middleware.store.transfer.text_file import TextFile

LONGEST_LINE: Final = 2**20
_SEPARATORS: Final = ",;\t|"
_ROWS_ABOVE_HEADER: Final = 50
_PARTY: Final = re.compile(rf"(?:user|group|role):\S|(?:{'|'.join(CROWDS)})$")
_EDGES: Final = re.compile(r"\A[\s\u200b\ufeff]+|(?<![\s\u200b\ufeff])[\s\u200b\ufeff]+\Z")


class Sheet:
    """No cell is dropped unseen: a column that is neither known nor `ignored` may be the one that limits a grant."""

    def __init__(self, file: TextFile, known: Collection[str], ignored: Collection[str]) -> None:
        self._file = file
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
            if not any(cells) or [cell.casefold() for cell in cells] == header:
                continue
            row = dict.fromkeys(self.columns, "")
            for position, cell in enumerate(cells):
                column = header[position] if position < len(header) else ""
                if not cell or column in self._ignored:
                    continue
                if not column:
                    raise InvalidInputError(f"Row {number}: {quoted(cell)} is in a column that has no name.")
                if "\n" in cell or "\r" in cell:
                    raise InvalidInputError(f"Row {number}: {quoted(cell)} has a line break, or a stray quote.")
                row[column] = cell
            if any(row.values()):
                yield number, row

    def _find_header(self, known: Collection[str]) -> tuple[str, int, list[str]]:
        for separator in _SEPARATORS:
            above: list[list[str]] = []
            for number, cells in islice(self._read(separator, strict=False), _ROWS_ABOVE_HEADER):
                names = [cell.casefold() for cell in cells]
                if sum(name in known for name in names) >= 2:
                    _check_titles(above)
                    return separator, number, names
                above.append(cells)
        raise InvalidInputError(
            "The file is neither an export nor a CSV file with a header, such as 'party,permission,object' "
            f"or 'group,member', in its first {_ROWS_ABOVE_HEADER} rows."
        )

    def _read(self, separator: str, *, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(self._file.lines(LONGEST_LINE), delimiter=separator, skipinitialspace=True, strict=strict)
        number = 0
        try:
            for number, cells in enumerate(reader, 1):
                yield number, [cell.strip() if cell.isascii() else _EDGES.sub("", cell) for cell in cells]
        except csv.Error:
            if strict:
                raise InvalidInputError(
                    f"Row {number + 1}: A quote is not closed, text follows a closing quote, or a cell is too long."
                ) from None


def _check_titles(rows: list[list[str]]) -> None:
    for number, cells in enumerate(rows, 1):
        if sum(map(bool, cells)) >= 2 and any(map(_PARTY.match, cells)):
            raise InvalidInputError(
                f"Row {number} looks like data, but stands above the header in row {len(rows) + 1}."
            )
