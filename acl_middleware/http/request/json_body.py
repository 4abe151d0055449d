"""JSON bodies."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, Final, NoReturn

from acl_middleware.http.request import limits
from acl_middleware.http.request.incoming import Unreadable

# The closing quote is optional so that an unfinished string is scanned once.
_STRING: Final = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_STEPS: Final = {ord("["): 1, ord("{"): 1, ord("]"): -1, ord("}"): -1}
_NOT_BRACKETS: Final = bytes(set(range(256)) - _STEPS.keys())


class Inexact(str):
    """A fraction or a boolean, as written. A condition may test it, but it names no object: `true` equals 1."""


class JSONFields:
    def __init__(self, data: bytes) -> None:
        _check_size(data)
        try:
            # An object becomes a tuple of pairs, which keeps repeated keys.
            self._top = json.loads(
                data.decode("utf-8-sig"),
                object_pairs_hook=tuple,
                parse_int=str,
                parse_float=Inexact,
                parse_constant=_refuse_constant,
            )
        except ValueError:
            raise Unreadable("The body is not valid JSON in UTF-8.") from None
        if not isinstance(self._top, tuple):
            raise Unreadable("The JSON body must be an object.")

    def values(self, name: str, steps: Sequence[Sequence[Sequence[str | int]]] = ()) -> list[str]:
        """A dot in the name leads into a nested object. `steps` gives, for each level, the paths that lead there."""
        found: list[Any] = [self._top]
        for paths in steps or [[[key]] for key in name.split(".")]:
            found = [value for path in paths for value in _follow(name, found, path)]
        return [_text(name, value) for value in found]


def _follow(name: str, found: list[Any], path: Sequence[str | int]) -> list[Any]:
    for key in path:
        item = found[0] if found else None
        if len(found) > 1 or not isinstance(item, (tuple if isinstance(key, str) else list) | None):
            raise Unreadable.parameter(name, "must lie in a single JSON object")
        if isinstance(key, str):
            found = [value for member, value in item or () if member == key]
        else:
            found = [item[key]] if item and -len(item) <= key < len(item) else []
    return found


def _text(name: str, value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return Inexact(json.dumps(value))
    if not isinstance(value, str):
        raise Unreadable.parameter(name, "must be a single value")
    if len(value) > limits.VALUE_LENGTH:
        raise Unreadable.parameter(name, "is too long")
    return value


def _check_size(data: bytes) -> None:
    most_strings = 2 * limits.JSON_VALUES
    structure, strings = _STRING.subn(b"", data, count=most_strings)
    if strings == most_strings or sum(map(structure.count, (b",", b"[", b"{"))) > limits.JSON_VALUES:
        raise Unreadable(f"The JSON body has more than {limits.JSON_VALUES:,} values.", 413)
    brackets = structure.translate(None, _NOT_BRACKETS)[: 2 * limits.JSON_VALUES]
    if max(accumulate(map(_STEPS.__getitem__, brackets)), default=0) > limits.JSON_NESTING:
        raise Unreadable(f"The JSON body is nested more than {limits.JSON_NESTING} deep.")


def _refuse_constant(constant: str) -> NoReturn:
    raise ValueError(constant)
