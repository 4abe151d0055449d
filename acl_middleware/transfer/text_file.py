"""A file to import as lines of text, however it was saved, in bounded memory."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import IO, Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.policy.decoding import _wide_encoding

_NOT_TEXT: Final = {
    b"PK\x03\x04": "is a ZIP archive, or a workbook but no whole .xlsx. Save the sheet as CSV or .xlsx",
    b"\xd0\xcf\x11\xe0": "is an old or encrypted Excel workbook. Save the sheet as CSV or .xlsx",
    b"\x1f\x8b": "is compressed. Unpack it first",
    b"SQLite format 3": "is a SQLite database. Make a file from it with `acl export`",
}
_UNDECODED: Final = re.compile("[\udc80-\udcff]")
_LINES_PER_REPORT: Final = 1000


class TextFile:
    """Can be read again, as a transaction may be retried. `progress` is told how many bytes have been read."""

    def __init__(
        self, file: IO[bytes], encoding: str | None = None, progress: Callable[[int], object] = lambda _: None
    ) -> None:
        self._file = file
        self._progress = progress
        file.seek(0)
        start = file.read(4096)
        for mark, problem in _NOT_TEXT.items():
            if start.startswith(mark):
                raise InvalidInputError(f"The file {problem}.")
        marked = "utf-8" if start.startswith(codecs.BOM_UTF8) else _wide_encoding(start)
        self._encoding = marked or encoding or "utf-8"
        try:
            self.start = start.decode(self._encoding, "replace").lstrip("\ufeff").lstrip()
            """The first of its text, to tell its format by."""
        except (LookupError, UnicodeError):
            raise InvalidInputError(f"Unknown encoding {quoted(encoding)}. Name one such as 'cp1252'.") from None

    def lines(self, longest: int) -> Iterator[str]:
        """Each with its line end."""
        self._file.seek(0)
        text = io.TextIOWrapper(self._file, self._encoding, "surrogateescape", newline="")
        try:
            for number, line in enumerate(iter(lambda: text.readline(longest + 1), ""), 1):
                if len(line) > longest:
                    raise InvalidInputError(f"Line {number} is over the limit of {longest:,} characters.")
                if "\0" in line:
                    raise InvalidInputError(f"Line {number} holds a NUL, so the file is not text or mixes encodings.")
                if not line.isascii() and (found := _UNDECODED.search(line)):
                    raise InvalidInputError(
                        f"Line {number}: The byte 0x{ord(found[0]) - 0xDC00:02X} is not {self._encoding.upper()}. "
                        "Save the file as UTF-8, or name its encoding, as in --encoding cp1252."
                    )
                if number % _LINES_PER_REPORT == 0:
                    self._progress(self._file.tell())
                # Files that were joined have a byte-order mark at each seam. Old DOS tools end a file with Ctrl-Z.
                yield line.lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            raise InvalidInputError(
                f"The file starts as {self._encoding.upper()}, but is damaged or cut short."
            ) from None
        finally:
            if not self._file.closed:
                text.detach()
