"""Instants as they are stored: whole microseconds since 1970 in UTC."""

from __future__ import annotations

import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Final
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted

_EPOCH: Final = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND: Final = timedelta(microseconds=1)
_EARLIEST, _LATEST = ((end.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND for end in (datetime.min, datetime.max))


def now() -> int:
    return time.time_ns() // 1000


def from_datetime(moment: object, what: str = "expires") -> int:
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise InvalidInputError(
            f"{what} must be a timezone-aware datetime, such as datetime.now(UTC) + timedelta(days=1), "
            f"not {quoted(moment)}."
        )
    # `datetime.max` in a western zone is past the last instant that can be shown in UTC.
    return min(max((moment - _EPOCH) // _MICROSECOND, _EARLIEST), _LATEST)


def to_datetime(instant: int) -> datetime:
    return _EPOCH + instant * _MICROSECOND


def already_past(expiry: datetime, typed: str) -> str | None:
    """Why people may not write with this expiry, if they may not."""
    if expiry > datetime.now(UTC):
        return None
    return f"The expiry {quoted(typed)} has already passed, so this would only erase what is stored, even a deny."


def zone_named(zone: object) -> tzinfo:
    try:
        if isinstance(zone, str):
            return UTC if zone.upper() == "UTC" else ZoneInfo(zone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        pass
    if isinstance(zone, tzinfo):
        return zone
    raise InvalidInputError(f"Expected a zone such as UTC or Europe/Berlin, not {quoted(zone)}.")


def spell(moment: int | datetime, zone: tzinfo) -> str:
    """For people: to the minute, with its zone."""
    moment = to_datetime(moment) if isinstance(moment, int) else moment
    with suppress(OverflowError):  # the last instant has no time in an eastern zone
        moment = moment.astimezone(zone)
    return f"{moment:%Y-%m-%d %H:%M %Z}"
