"""Query strings and URL-encoded forms.

Frameworks differ on semicolons, unescaped bytes and character sets. A value counts only if all read it alike.
"""

from __future__ import annotations

from collections import defaultdict
from urllib.parse import unquote_to_bytes

from acl_middleware.http import limits
from acl_middleware.http.incoming import Unreadable

Index = dict[bytes, list[tuple[bytes, bytes]]]


class URLEncoded:
    def __init__(self, data: bytes, *, utf8: bool, too_many: int) -> None:
        """`utf8` is False if the request names another character set. `too_many` is the status past the limit."""
        try:
            data.decode()
        except UnicodeDecodeError:
            # Werkzeug drops the whole form then, so a handler would not see even the sound fields.
            raise Unreadable("The parameters are not valid UTF-8.") from None
        if data.count(b"&") + data.count(b";") >= limits.FORM_FIELDS:
            raise Unreadable(f"There are more than {limits.FORM_FIELDS:,} fields.", too_many)
        self._utf8 = utf8
        self._fields = _index(data)
        self._split_further = _index(data.replace(b";", b"&")) if b";" in data else self._fields

    def values(self, name: str) -> list[str]:
        key = name.encode()
        fields = self._fields.get(key, [])
        if fields != self._split_further.get(key, []):
            raise Unreadable.parameter(name, "is unclear: write a semicolon as %3B")
        return [self._decoded(name, *field) for field in fields]

    def _decoded(self, name: str, raw_name: bytes, raw: bytes) -> str:
        if len(raw) > limits.VALUE_LENGTH:
            raise Unreadable.parameter(name, "is too long")
        if (raw_name + raw).isascii() and (self._utf8 or name.isascii()):
            try:
                return _unquoted(raw).decode("utf-8" if self._utf8 else "ascii")
            except UnicodeDecodeError:
                pass
        raise Unreadable.parameter(name, "must be percent-encoded UTF-8")


def _index(data: bytes) -> Index:
    fields: Index = defaultdict(list)
    for field in data.split(b"&"):
        name, _, value = field.partition(b"=")
        if len(name) <= limits.VALUE_LENGTH:
            fields[_unquoted(name)].append((name, value))
    return fields


def _unquoted(raw: bytes) -> bytes:
    return unquote_to_bytes(raw.replace(b"+", b" "))
