"""A sheet of an .xlsx file as rows of text."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime
from typing import IO, Any, Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted, suggest

_LARGEST: Final = 100 * 2**20
"""Bytes, unpacked."""


class DateCell(str):
    """A cell that holds a date, in ISO 8601 however the sheet shows it."""


class BadCell(str):
    """A cell whose value cannot be trusted. Its text says why."""


def is_workbook(file: IO[bytes]) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return False


def read_workbook(file: IO[bytes], title: str | None) -> list[list[str]]:
    with zipfile.ZipFile(file) as archive:
        if sum(part.file_size for part in archive.infolist()) > _LARGEST:
            raise InvalidInputError(f"The workbook unpacks to over {_LARGEST // 2**20} MB. Save the sheet as CSV.")
    values = _chosen(_load(file, data_only=True), title)
    # A formula that was never calculated has no value, and an empty expiry would mean for ever.
    formulas = _load(file, data_only=False)[values.title]
    if values.max_row * values.max_column > 20_000_000:
        raise InvalidInputError("The sheet has cells in too many rows and columns. Save it as CSV.")
    rows = [list(_texts(row, formulas)) for row in values.iter_rows(min_row=1, min_col=1)]
    for merged in values.merged_cells.ranges:  # it stands beside each of its rows
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return rows


def _load(file: IO[bytes], *, data_only: bool) -> Any:
    try:
        import openpyxl
    except ModuleNotFoundError:
        raise InvalidInputError(
            "A workbook needs the extra xlsx: pip install openpyxl defusedxml. Or save the sheet as CSV."
        ) from None
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions that it does not keep
            return openpyxl.load_workbook(file, data_only=data_only, keep_links=False)
    except Exception as error:  # it has no error of its own for a damaged part
        raise InvalidInputError(f"The workbook is damaged ({type(error).__name__}). Save the sheet as CSV.") from error


def _chosen(book: Any, title: str | None) -> Any:
    titles = [sheet.title for sheet in book.worksheets]
    if title is not None:
        if title not in titles:
            raise InvalidInputError(f"The workbook has no sheet {quoted(title)}.{suggest(title, titles)}")
        return book[title]
    filled = [s for s in book.worksheets if s.sheet_state == "visible" and (s.max_row > 1 or s.max_column > 1)]
    if len(filled) > 1:
        listed = ", ".join(quoted(sheet.title) for sheet in filled)
        raise InvalidInputError(f"The workbook has several sheets: {listed}. Choose one with --sheet.")
    if not filled:
        raise InvalidInputError("The workbook is empty.")
    return filled[0]


def _texts(row: Any, formulas: Any) -> Iterator[str]:
    for cell in row:
        value = cell.value
        if value is None:
            # A formula that gave an empty text has the type of a text.
            uncalculated = cell.data_type == "n" and formulas.cell(cell.row, cell.column).data_type == "f"
            yield BadCell("a formula without a value: open the workbook and save it again") if uncalculated else ""
        elif cell.data_type == "e":
            yield BadCell(f"the error {value}")
        elif isinstance(value, date | datetime):
            yield DateCell(value.isoformat())
        elif isinstance(value, int | float) and not isinstance(value, bool):
            if abs(value) >= 1e15:
                yield BadCell("a number too long for a spreadsheet to keep all its digits: enter it as text")
            else:
                width = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
                yield str(int(value)).zfill(width) if value == int(value) else str(value)
        else:
            yield str(value)
