"""Query strings and URL-encoded forms.

Frameworks differ on semicolons, unescaped bytes and character sets. A value counts only if all read it alike.
"""

from __future__ import annotations

from urllib.parse import unquote_to_bytes

from acl_middleware.http.request import limits
from acl_middleware.http.request.incoming import Unreadable

Field = tuple[bytes, bytes]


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
        self._fields = _split(data)
        self._split_further = _split(data.replace(b";", b"&")) if b";" in data else None
        self._values: dict[str, list[str]] = {}

    def values(self, name: str) -> list[str]:
        if name not in self._values:
            fields = _named(self._fields, name)
            if self._split_further is not None and fields != _named(self._split_further, name):
                raise Unreadable.parameter(name, "is unclear: write a semicolon as %3B")
            if sum(len(raw) for _, raw in fields) > limits.VALUE_LENGTH:
                raise Unreadable.parameter(name, "is too long")
            self._values[name] = [self._decoded(name, *field) for field in fields]
        return self._values[name]

    def _decoded(self, name: str, raw_name: bytes, raw: bytes) -> str:
        if (raw_name + raw).isascii() and (self._utf8 or name.isascii()):
            try:
                return _unquoted(raw).decode("utf-8" if self._utf8 else "ascii")
            except UnicodeDecodeError:
                pass
        raise Unreadable.parameter(name, "must be percent-encoded UTF-8")


def _split(data: bytes) -> list[Field]:
    return [field.partition(b"=")[::2] for field in data.split(b"&")]


def _named(fields: list[Field], name: str) -> list[Field]:
    # Unquoting is slow, so it is spent only on what is short enough to spell the name.
    key = name.encode()
    return [field for field in fields if len(key) <= len(field[0]) <= 3 * len(key) and _unquoted(field[0]) == key]


def _unquoted(raw: bytes) -> bytes:
    return unquote_to_bytes(raw.replace(b"+", b" "))
