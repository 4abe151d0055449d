"""From the bytes of a file, however an editor saved them, to its text."""

from __future__ import annotations

import codecs
import re

from acl_middleware.policy.report import Unreadable

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Every format starts with an ASCII character, so the zero bytes around it show the encoding when there is no mark.
_UNMARKED = {
    rb"[^\0]\0\0\0": "utf-32-le",
    rb"\0\0\0[^\0]": "utf-32-be",
    rb"[^\0]\0": "utf-16-le",
    rb"\0[^\0]": "utf-16-be",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode(data: bytes) -> str:
    """The text, with `\\n` for every line end."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise Unreadable(
            f"The file starts as {error.encoding.upper()}, but is damaged at byte {error.start}. Save it as UTF-8."
        ) from None
    # Old DOS tools end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise Unreadable("The file holds a NUL, so it is not text or mixes encodings. Save it as UTF-8.", line)
    if _UNDECODED.search(text):
        return "\n".join(_without_legacy_bytes(line, number) for number, line in enumerate(text.split("\n"), 1))
    return text


def _wide_encoding(data: bytes) -> str | None:
    marked = (encoding for mark, encoding in _MARKS.items() if data.startswith(mark))
    unmarked = (encoding for start, encoding in _UNMARKED.items() if re.match(start, data))
    return next(marked, None) or next(unmarked, None)


def _without_legacy_bytes(line: str, number: int) -> str:
    """A code page cannot be told from its bytes, and a wrong guess would change a name. In a comment it is harmless."""
    if line.lstrip().startswith("#"):
        return _UNDECODED.sub("\ufffd", line)
    if found := _UNDECODED.search(line):
        raise Unreadable(
            f"The byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8; the file's encoding is probably a legacy code page "
            "such as Windows-1252. Save it as UTF-8.",
            number,
            found.start() + 1,
        )
    return line
