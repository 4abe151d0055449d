"""Multipart forms, in the strict layout that browsers and HTTP libraries write.

Each framework's parser forgives other things (bare line feeds, repeated headers, encoded names), and so finds other
fields in the same bytes. Reading with any one of them could check a value that the handler never sees.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Final

from acl_middleware.http import limits
from acl_middleware.http.incoming import Unreadable

_HEADER: Final = re.compile(r"([A-Za-z0-9-]++):[ \t]*+([^\x00-\x08\x0a-\x1f]*+)")
_OPTION: Final = re.compile(r';[ ]*+(name|filename\*?)=(?:"((?:[^"\\]++|\\.)*+)"|([^\s;"\\]++))')
_HIDDEN_OPTION: Final = re.compile(r";\s*+(?:file)?name", re.IGNORECASE)
_PLAIN_ENCODINGS: Final = ("7bit", "8bit", "binary")


class Multipart:
    def __init__(self, data: bytes, boundary: str, *, utf8: bool) -> None:
        delimiter = b"--" + boundary.encode("ascii")
        count = data.count(delimiter)
        if count > limits.FORM_FIELDS + 1:
            raise Unreadable(f"There are more than {limits.FORM_FIELDS:,} fields.", 413)
        first, *parts = data.split(delimiter)
        if first or not parts or parts.pop().rstrip(b"\r\n") != b"--":
            raise _malformed()
        self._utf8 = utf8
        self._fields: dict[str, list[str | None]] = defaultdict(list)
        for part in parts:
            self._read(part)

    def values(self, name: str) -> list[str]:
        found = self._fields.get(name, [])
        if None in found:
            raise Unreadable.parameter(name, "must be a short field of plain UTF-8 text")
        return [value for value in found if value is not None]

    def _read(self, part: bytes) -> None:
        end = part.find(b"\r\n\r\n", 0, limits.PART_HEADERS)
        if end < 2 or not part.startswith(b"\r\n") or not part.endswith(b"\r\n") or len(part) < end + 6:
            raise _malformed()
        headers = _headers(part[2:end])
        options = _options(headers.get("content-disposition", ""))
        name = options["name"]
        plain = (
            len(options) == 1
            and name == name.strip()
            and headers.get("content-transfer-encoding", "binary").lower() in _PLAIN_ENCODINGS
            and len(part) - end - 6 <= limits.VALUE_LENGTH
        )
        _, names_charset, charset = headers.get("content-type", "").lower().partition("charset")
        utf8 = self._utf8 and (not names_charset or charset.strip('= "') == "utf-8")
        try:
            value = part[end + 4 : -2].decode("utf-8" if utf8 else "ascii") if plain else None
        except UnicodeDecodeError:
            value = None
        self._fields[name.strip()].append(value)


def _headers(block: bytes) -> dict[str, str]:
    if block.count(b"\r\n") >= limits.PART_HEADER_LINES:
        raise _malformed()
    try:
        lines = [_HEADER.fullmatch(line) for line in block.decode().split("\r\n")]
    except UnicodeDecodeError:
        raise _malformed() from None
    headers = {line[1].lower(): line[2] for line in lines if line}
    if len(headers) < len(lines):
        raise _malformed()
    return headers


def _options(disposition: str) -> dict[str, str]:
    options: dict[str, str] = {}
    position = len("form-data") if disposition.startswith("form-data") else 0
    while position and (option := _OPTION.match(disposition, position)):
        value = option[3] or option[2]
        if option[1] in options or _HIDDEN_OPTION.search(value):
            raise _malformed()
        options[option[1]] = value
        position = option.end()
    if position < len(disposition) or "name" not in options or "\\" in options["name"]:
        raise _malformed()
    return options


def _malformed() -> Unreadable:
    return Unreadable("The multipart form is malformed.")
