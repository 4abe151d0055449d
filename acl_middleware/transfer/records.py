"""The export format: JSON Lines, between a header and a last line that counts the records.

A released version of the format never changes, and every later release reads it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.limits import LEASE, NAME_LENGTH
from acl_middleware.names import CREATOR, CROWDS, PARTY_KINDS, ROOT, SITE, key_problem, parse_party, quoted, suggest
from acl_middleware.store import instants

NAME: Final = "acl-middleware"
VERSION: Final = 1

Record = dict[str, Any]

# A fixed list, because what `str.isprintable` knows changes with Python's version, and an export must not.
_INVISIBLE: Final = re.compile("[\x7f-\x9f\xad\u061c\u200b-\u200f\u2028-\u202e\u2060-\u206f\ufeff]")
_UNSTORABLE: Final = re.compile("[\x00\ud800-\udfff]")
_encode: Final = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), allow_nan=False).encode


def spell(record: Record) -> str:
    """One line, with nothing in it that a terminal would obey or an editor would take for a line end."""
    line = _encode(record)
    return line if line.isprintable() else _INVISIBLE.sub(lambda found: f"\\u{ord(found[0]):04x}", line)


def parse(line: str) -> Record:
    try:
        record = _decode(line)
    except InvalidInputError:
        raise
    except json.JSONDecodeError as error:
        cut = "" if line.rstrip().endswith("}") else " The file may have been cut short."
        raise InvalidInputError(f"The JSON is malformed at column {error.pos + 1}.{cut}") from None
    except (RecursionError, ValueError):
        raise InvalidInputError("The JSON is nested too deeply, or has a number that is too long.") from None
    if not isinstance(record, dict):
        raise InvalidInputError(f"Expected a JSON object, not {quoted(record)}.")
    return record


def check_header(record: Record) -> None:
    if record.get("format") != NAME or type(record.get("version")) is not int or record["version"] < 1:
        raise InvalidInputError(f"An export starts with the line {spell({'format': NAME, 'version': VERSION})}.")
    if record["version"] > VERSION:
        raise InvalidInputError(
            f"The file has format version {quoted(record['version'])}, from a newer acl-middleware than this one "
            f"(version {VERSION}). Upgrade the package."
        )


def values_of(record: Record) -> tuple[str, tuple[Any, ...]]:
    """A record's type, and its values as they are stored, in the order of `_FIELDS`.

    Only the spelling of names is checked. A store may hold names that the policy has since dropped.
    """
    kind = record.pop("type", None)
    if not isinstance(kind, str) or kind not in _FIELDS:
        raise InvalidInputError(f"Unknown record type {quoted(kind)}.{suggest(str(kind), _FIELDS)}")
    fields, optional = _FIELDS[kind], _OPTIONAL.get(kind, ("expires",))
    if not record.keys() <= fields.keys():
        key = min(record.keys() - fields.keys())
        raise InvalidInputError(f"A record of type {kind!r} has no key {quoted(key)}.{suggest(key, fields)}")
    values = []
    for key, read in fields.items():
        if (value := record.get(key)) is not None:
            value = read(value)
        elif key not in optional:
            raise InvalidInputError(f"A record of type {kind!r} needs the key {key!r}.")
        values.append(value)
    return kind, tuple(values)


def _without_repeats(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        raise InvalidInputError("A key is given twice.")
    return record


_decode: Final = json.JSONDecoder(object_pairs_hook=_without_repeats).decode


def _expected(what: str, value: object) -> InvalidInputError:
    return InvalidInputError(f"Expected {what}, not {quoted(value)}.")


def _text(length: int) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if not isinstance(value, str) or not 0 < len(value) <= length or _UNSTORABLE.search(value):
            raise _expected(f"a text of 1 to {length} characters, with no NUL or unpaired surrogate", value)
        return value

    return read


def _party(*kinds: str) -> Callable[[Any], str]:
    return lambda value: parse_party(value, kinds or PARTY_KINDS)


def _pair(separator: str, example: str) -> Callable[[Any], str]:
    def read(value: Any) -> str:
        if isinstance(value, str):
            controller, _, rest = value.partition(separator)
            if not key_problem(controller) and not key_problem(rest):
                return value
        raise _expected(example, value)

    return read


_name: Final = _text(NAME_LENGTH)
_ordinary: Final = _pair(":", "an object such as 'article:7'")
_action: Final = _pair("::", "an action such as 'article::edit'")


def _object(value: Any) -> str:
    return value if value in (SITE, ROOT) else _ordinary(value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise _expected("true or false", value)
    return value


def _count(value: Any) -> int:
    if type(value) is not int:
        raise _expected("a whole number", value)
    return value


def _lease(value: Any) -> int:
    if type(value) not in (int, float) or not 0 <= value <= LEASE:
        raise _expected(f"a number of seconds from 0 to {LEASE}", value)
    return round(float(value) * 1e6)


def _instant(value: Any) -> int:
    try:
        return instants.from_datetime(datetime.fromisoformat(value))
    except (TypeError, ValueError):
        raise _expected("a time with its offset, such as '2030-01-31T17:00:00+00:00'", value) from None


def _names(value: Any) -> list[str]:
    if not isinstance(value, list):
        raise _expected("a list of permissions", value)
    return sorted(set(map(_name, value)))


def _template(value: Any) -> str:
    if not isinstance(value, dict) or not value or not all(value.values()):
        raise _expected("parties, each with a list of permissions", value)
    return _encode({parse_party(party, (*PARTY_KINDS, CREATOR)): _names(value[party]) for party in sorted(value)})


def _details(value: Any) -> str:
    try:
        if isinstance(value, dict) and not _UNSTORABLE.search(text := _encode(value)):
            return text
    except (RecursionError, ValueError):
        pass
    raise InvalidInputError("'details' must be a JSON object, with no unpaired surrogate and no infinite number.")


_ON_OBJECT: Final = {"object": _object, "party": _party(), "permission": _name, "expires": _instant}
_ON_ACTION: Final = {"party": _party(), "action": _action, "expires": _instant}

_FIELDS: Final[Mapping[str, Mapping[str, Callable[[Any], Any]]]] = {
    "lease": {"seconds": _lease},
    "access_type": {"name": _name, "permissions": _names},
    "object": {"object": _ordinary, "parent": _object, "inherit": _flag, "creator": _party("user"), "via": _action},
    "role": {"object": _object, "role": _party("role")},
    "member": {"member": _party("user", "group"), "group": _party("group"), "expires": _instant},
    "assignment": {
        "object": _object,
        "party": _party("user", "group", *CROWDS),
        "role": _party("role"),
        "expires": _instant,
    },
    "grant": _ON_OBJECT,
    "deny": _ON_OBJECT,
    "action_grant": _ON_ACTION,
    "action_deny": _ON_ACTION,
    "template": {"action": _action, "entries": _template},
    "history": {
        "time": _instant,
        "actor": _text(206),
        "verb": _text(40),
        "party": _text(206),
        "other_party": _text(206),
        "object": _text(402),
        "details": _details,
    },
    "end": {"records": _count},
}
_OPTIONAL: Final = {"object": ("creator", "via"), "history": ("actor", "party", "other_party", "object")}
