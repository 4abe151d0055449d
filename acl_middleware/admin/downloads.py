"""Tables as CSV files that a spreadsheet reads as text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple

from acl_middleware.names import printable

# Also after a semicolon, where a spreadsheet that separates by those starts a new cell.
_FORMULA: Final = re.compile(r"""(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")
_NUMBER_OR_DATE: Final = re.compile(r"[\d\s.,:/%eE+-]*\d[\d\s.,:/%eE+-]*")


class Download(NamedTuple):
    name: str
    body: bytes


def csv_file(name: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> Download:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(header)
    writer.writerows(map(_as_text, row) for row in rows)
    return Download(f"{name}.csv", text.getvalue().encode("utf-8-sig"))  # Excel tells UTF-8 by its mark


def _as_text(cell: str) -> str:
    cell = _FORMULA.sub(r"\1'", printable(cell))
    return f"'{cell}" if _NUMBER_OR_DATE.fullmatch(cell) else cell
