"""The nearest name for an error message, at a cost that stays small in a large policy."""

from __future__ import annotations

from collections.abc import Callable, Collection
from operator import methodcaller

from acl_middleware import names
from acl_middleware.limits import NAME_LENGTH

_COMPARED = 50


def suggest(name: str, known: Collection[str]) -> str:
    """As `names.suggest`. Comparing two names is slow, so of many only those that start or end alike are compared."""
    if len(known) > 2 * _COMPARED:
        folded = name[:NAME_LENGTH].casefold()
        spellings = {other.casefold(): other for other in known}
        starting = _alike(spellings, len(folded), lambda n: methodcaller("startswith", folded[:n]))
        ending = _alike(spellings, len(folded), lambda n: methodcaller("endswith", folded[-n:]))
        known = [spellings[other] for other in starting + ending]
    return names.suggest(name, known)


def nearest(name: str, known: Collection[str]) -> str:
    """As `suggest`, for a message that has already listed the known names."""
    hint = suggest(name, known)
    return hint if hint.endswith("?") else ""


def _alike(known: Collection[str], length: int, shares: Callable[[int], Callable[[str], bool]]) -> list[str]:
    """A few of the names that share the most characters, found by bisection on that number."""
    found, low, high = list(known), 0, length
    while low < high and len(found) > _COMPARED:
        middle = (low + high + 1) // 2
        if sharing := list(filter(shares(middle), found)):
            found, low = sharing, middle
        else:
            high = middle - 1
    return sorted(found)[:_COMPARED]
