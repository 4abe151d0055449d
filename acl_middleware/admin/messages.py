"""A request and its answer, alike for every framework."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, tzinfo
from typing import Final, Protocol
from urllib.parse import parse_qsl, quote, unquote, urlencode

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import CREATOR, CROWDS, quoted

MAX_FORM: Final = 4 * 2**20
"""Bytes."""

_MAX_FIELDS: Final = 5000
_MAX_VALUE: Final = 12_000


class Fields:
    """A query string or a form."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self.pairs = [(name, value) for name, value in pairs if value]
        if len(self.pairs) > _MAX_FIELDS:
            raise InvalidInputError(f"The request has more than {_MAX_FIELDS} fields.")
        if any(len(value) > _MAX_VALUE for _, value in self.pairs):
            raise InvalidInputError(f"A field has more than {_MAX_VALUE:,} characters.")
        if any("\x00" in value for _, value in self.pairs):
            raise InvalidInputError("The request contains a NUL character, which no name can.")

    @classmethod
    def parse(cls, encoded: bytes) -> Fields:
        return cls(parse_qsl(encoded.decode(errors="replace")))

    def __getitem__(self, name: str) -> str:
        """Empty if there is no such field."""
        return next(iter(self.all(name)), "")

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.pairs if key == name]

    def typed(self, name: str) -> str:
        """What someone typed, without the spaces that a paste or a phone's keyboard adds."""
        return self[name].strip()

    def party(self, name: str, kind: str) -> str:
        """A typed party, for which the bare name will do."""
        text = self.typed(name)
        whole = not text or text in (*CROWDS, CREATOR) or text.startswith(("user:", "group:", "role:"))
        return text if whole else f"{kind}:{text}"

    def replaced(self, name: str, value: str) -> Fields:
        return Fields([*(pair for pair in self.pairs if pair[0] != name), (name, value)])

    def names(self, name: str, count: int) -> list[str]:
        """The names that `carried` put into a button."""
        names = [unquote(part) for part in self[name].split("/")]
        if len(names) != count or any("\x00" in each for each in names):
            raise InvalidInputError("The form is damaged. Load the page again.")
        return names

    def number(self, name: str) -> int:
        text = self[name] or "0"
        if not (text.isascii() and text.isdigit() and len(text) < 16):
            raise InvalidInputError(f"{name} must be a whole number, not {quoted(text)}.")
        return int(text)

    def day(self, name: str, zone: tzinfo) -> datetime:
        """Its start."""
        try:
            return datetime.combine(date.fromisoformat(self.typed(name)), time(), zone)
        except ValueError:
            raise InvalidInputError(f"{quoted(self[name])} is not a date such as 2040-01-31.") from None

    def expiry(self, zone: tzinfo) -> datetime | None:
        """A day without a time counts in full."""
        day, clock = self.typed("expires"), self.typed("at")
        if not day and not clock:
            return None
        if not day:
            raise InvalidInputError("The expiry has a time, but no day.")
        text = f"{day}T{clock}" if clock else day
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InvalidInputError(f"{quoted(text)} is not a date such as 2040-01-31.") from None
        if len(text) <= len("2040-01-31"):
            moment = datetime.combine(moment, time.max)
        moment = moment if moment.tzinfo else moment.replace(tzinfo=zone)
        if moment <= datetime.now(UTC):
            raise InvalidInputError(f"The expiry {quoted(text)} has already passed. Times are in {zone}.")
        return moment


class Headers(Protocol):
    def get(self, key: str, /) -> str | None: ...


@dataclass(frozen=True)
class HttpRequest:
    method: str
    page: str
    query: bytes
    headers: Headers
    secure: bool
    read_form: Callable[[], Awaitable[Fields]]
    """Called only once the caller is known to be an administrator."""


@dataclass(frozen=True)
class HttpResponse:
    status: int
    body: bytes
    headers: dict[str, str]


def link(page: str, /, **parameters: object) -> str:
    """The address of a page. All pages are siblings and link relatively, so they work below any prefix or proxy."""
    query = urlencode({name: value for name, value in parameters.items() if value}, quote_via=quote, safe=":")
    return f"./{page}?{query}" if query else f"./{page}"


def carried(*names: str) -> str:
    """Names as the value of a button. Encoded, because a browser would alter their line breaks."""
    return "/".join(quote(name, safe=":") for name in names)
