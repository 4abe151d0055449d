"""How parties, objects and actions are spelled."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable
from typing import Final

from acl_middleware.errors import InvalidInputError
from acl_middleware.limits import KEY_LENGTH

SITE: Final = "site"
"""The object just below `ROOT`. It is the default parent, and the target of a check that names no object."""
ROOT: Final = "root"
"""The object at the top of the tree. What is granted, denied or assigned on it reaches every object."""
ANY_CONTROLLER: Final = "*"

EVERYONE: Final = "everyone"
AUTHENTICATED: Final = "authenticated"
ANONYMOUS: Final = "anonymous"
CREATOR: Final = "creator"
MANAGER: Final = "role:manager"
"""The built-in superuser."""
CROWDS: Final = (EVERYONE, AUTHENTICATED, ANONYMOUS)
PARTY_KINDS: Final = ("user", "group", "role", *CROWDS)

# PostgreSQL cannot store a NUL, and no database can store half of a surrogate pair.
_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")


def quoted(value: object) -> str:
    """A value for an error message: escaped, and cut short if it is long."""
    if isinstance(value, int) and value.bit_length() > 256:
        return "a very large number"
    text = repr(value)
    return text if len(text) <= 120 else f"{text[:100]}... ({len(text)} characters)"


def printable(text: str) -> str:
    """Text with its control characters escaped, so that a name cannot forge a line in a log or a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest of the known names."""
    by_folded = {candidate.casefold(): candidate for candidate in sorted(known)}
    if nearest := difflib.get_close_matches(name[:KEY_LENGTH].casefold(), by_folded, n=1):
        return f" Did you mean {_offered(by_folded[nearest[0]])}?"
    shown = [_offered(candidate) for candidate in list(by_folded.values())[:10]]
    return f" Known: {', '.join(shown)}{', ...' if len(by_folded) > 10 else ''}." if shown else ""


def _offered(name: str) -> str:
    return f"{name!r} (the built-in superuser)" if name == MANAGER else repr(name)


def key_problem(key: str) -> str | None:
    """Why a text cannot be an object's key or a party's name, or None if it can."""
    if not 0 < len(key) <= KEY_LENGTH:
        return f"must have 1 to {KEY_LENGTH} characters, not {len(key)}"
    if not key.isprintable() and _UNSTORABLE.search(key):
        return "cannot contain a NUL or an unpaired surrogate"
    return None


def parse_party(party: object, kinds: tuple[str, ...] = PARTY_KINDS, *, what: str = "party") -> str:
    """Return the party if it is well formed and of one of the kinds. Whether a role exists is not checked here."""
    hint = ""
    if isinstance(party, str):
        kind, colon, name = party.partition(":")
        if kind in kinds and bool(colon) == (kind not in (*CROWDS, CREATOR)):
            if colon and (problem := key_problem(name)):
                raise InvalidInputError(f"The name in {quoted(party)} {problem}.")
            return str.__str__(party)
        hint = _party_hint(party, kinds)
    forms = ", ".join(kind if kind in (*CROWDS, CREATOR) else f"{kind}:<name>" for kind in kinds)
    raise InvalidInputError(f"{quoted(party)} is not a valid {what}: expected {forms}.{hint}")


def _party_hint(party: str, kinds: tuple[str, ...]) -> str:
    word, colon, name = party.partition(":")
    named = [kind for kind in kinds if kind not in (*CROWDS, CREATOR)]
    candidates = named if colon else [kind for kind in kinds if kind not in named]
    if near := difflib.get_close_matches(word[:KEY_LENGTH].strip().lower(), candidates, n=1):
        return f" Did you mean {quoted(near[0] + colon + name)}?"
    if party and named and not colon and party not in CROWDS:
        return f" Did you mean {quoted(f'{named[0]}:{party}')}?"
    return ""


def parse_role(role: object) -> str:
    """A role as a party. Where only a role can be meant, its bare name will do."""
    if isinstance(role, str) and role.partition(":")[0] not in ("user", "group", "role"):
        role = f"role:{role}"
    return parse_party(role, ("role",), what="role")


def split_action(action: str) -> tuple[str | None, str]:
    """`article::edit` as its qualifier and name; a bare name has no qualifier."""
    qualifier, separator, name = action.partition("::")
    return (qualifier, name) if separator else (None, action)
