"""Multipart forms, in the strict layout that browsers and HTTP libraries write.

Each framework's parser forgives other things (bare line feeds, repeated headers, encoded names), and so finds other
fields in the same bytes. Reading with any one of them could check a value that the handler never sees.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Final

from acl_middleware.http.request import limits
from acl_middleware.http.request.incoming import Unreadable

_HEADER: Final = re.compile(r"([A-Za-z0-9-]++):[ \t]*+([^\x00-\x08\x0a-\x1f]*+)")
_OPTION: Final = re.compile(r';[ ]*+([a-z-]++|filename\*)=(?:"([^"\\]*+)"|([^\s;"\\]++))(?=;|$)')
_NAME_OPTION: Final = re.compile(r";\s*+name[\s*\d]*+(?:[=;]|$)", re.IGNORECASE)
_PLAIN_ENCODINGS: Final = ("7bit", "8bit", "binary")


class Multipart:
    def __init__(self, data: bytes, boundary: str, *, utf8: bool, empty_parts: bool) -> None:
        """`empty_parts` is whether the handler's parser reads a part that has no line for its content."""
        delimiter = b"--" + boundary.encode("ascii")
        count = data.count(delimiter)
        if count > limits.FORM_FIELDS + 1:
            raise Unreadable(f"There are more than {limits.FORM_FIELDS:,} fields.", 413)
        first, *parts = data.split(delimiter)
        if first not in (b"", b"\r\n") or not parts or parts.pop().rstrip(b"\r\n") != b"--":
            raise _malformed()
        self._utf8 = utf8
        self._fields: dict[str, list[str | None]] = defaultdict(list)
        swallowed = False
        for part in parts:
            # Werkzeug's test client writes an empty value so. Falcon and Litestar take the next part for the value.
            empty = part.find(b"\r\n\r\n") == len(part) - 4
            swallows = empty and not empty_parts
            self._read(part + b"\r\n" if empty else part, clear=not (swallows or swallowed))
            swallowed = swallows

    def values(self, name: str) -> list[str]:
        found = self._fields.get(name, [])
        if None in found:
            raise Unreadable.parameter(name, "must be a short field of plain UTF-8 text")
        return [value for value in found if value is not None]

    def _read(self, part: bytes, *, clear: bool) -> None:
        end = part.find(b"\r\n\r\n", 0, limits.PART_HEADERS)
        if end < 2 or not part.startswith(b"\r\n") or not part.endswith(b"\r\n") or len(part) < end + 6:
            raise _malformed()
        headers = _headers(part[2:end])
        options = _options(headers.get("content-disposition", ""))
        name = options["name"]
        plain = (
            clear
            and len(options) == 1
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
        if option[1] in options:
            raise _malformed()
        options[option[1]] = option[3] or option[2]
        position = option.end()
    if rest := disposition[position:]:
        # Clients and parsers disagree on quotes and backslashes in a file's name. That is harmless unless a parser
        # could find another field name in there.
        if not rest.lstrip("; ").startswith('filename="') or _NAME_OPTION.search(rest):
            raise _malformed()
        options["filename"] = rest
    if "name" not in options:
        raise _malformed()
    return options


def _malformed() -> Unreadable:
    return Unreadable("The multipart form is malformed.")
