"""A policy in which every entry is a guess, and so is commented out."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Final

from acl_middleware.http.routing.pairing import Coverage
from acl_middleware.http.routing.plans import UNMAPPED
from acl_middleware.http.routing.routes import AppRoute, shape
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE, printable
from acl_middleware.policy.requests import PathParameter

_INTRODUCTION: Final = """\
# A route with no entry is refused. The entries below are guesses from the routes' paths and names:
# check each one, then remove its "#", and that of the action it names. An entry is one of
#
#   "public"                                          anyone
#   "authenticated"                                   anyone who is signed in
#   { action = "export" }                             those who are granted the action
#   { action = "edit", object = "article:{id}" }      those of them who also hold, on the object, what it requires
#
# Grant an action here, with allow = ["authenticated"], or in the store, with `acl grant-action`.
"""
_READING: Final = ("GET", "HEAD", "OPTIONS")


def starter_policy(coverage: Iterable[Coverage]) -> str:
    lines = [(line, line.route) for line in coverage if line.rule is None and line.route]
    fits = Counter((line.method, shape(route.path)) for line, route in lines)
    methods = Counter(route for _, route in lines)
    actions: dict[str, dict[str, str]] = defaultdict(dict)
    entries: list[tuple[str, str]] = []
    remarks = []
    for line, route in lines:
        key = f"{line.method} {line.path}"
        if line.origin != UNMAPPED.origin:
            remarks.append(f"{key}: {line.origin}")
        elif not route.mappable or fits[line.method, shape(route.path)] > 1:
            remarks.append(f"{key} ({route.name}) cannot be told apart by its path. Give its view a @guard.")
        else:
            entries.append((_string(key), _guess(line.method, route, methods[route] > 1, actions)))

    text = [_INTRODUCTION, "[routes]", *_commented(entries), *(f"# {printable(remark)}" for remark in remarks)]
    for controller, declared in sorted(actions.items()):
        table = "actions" if controller == ANY_CONTROLLER else f"controllers.{controller}.actions"
        text += ["", f"[{table}]", *_commented(list(declared.items()))]
    return "\n".join([*text, ""])


def _guess(method: str, route: AppRoute, shared: bool, actions: dict[str, dict[str, str]]) -> str:
    """The value of an entry. The action that it names is added to `actions`."""
    if route.opaque and route.name.rpartition(".")[2] == "static":
        return '"public"'
    controller, parameter = _target(route)
    stem = _word(route.name) or "use"
    stem = f"{_word(method.lower()) or 'any'}_{stem}" if shared else stem
    # Unique over all controllers, as one would otherwise inherit the grants of another of its name.
    name, number = stem, 1
    while any(name in declared for declared in actions.values()):
        number += 1
        name = f"{stem}_{number}"
    if parameter is None:
        actions[controller][name] = "{}"
        return f'{{ action = "{name}" }}'
    actions[controller][name] = f'{{ requires = "{"read" if method in _READING else "write"}" }}'
    return f'{{ action = "{name}", object = {_string(f"{controller}:{{{parameter}}}")} }}'


def _target(route: AppRoute) -> tuple[str, str | None]:
    """`/folders/{id}/articles` is about `folder:{id}`: the last parameter, and the word before it."""
    found: tuple[str, str | None] = ANY_CONTROLLER, None
    for before, piece in zip(route.path, route.path[1:], strict=False):
        if isinstance(piece, PathParameter) and isinstance(before, str) and not route.opaque:
            noun = _word(before.strip("/").rpartition("/")[2]).lower()
            noun = re.sub(r"(?<=[^su])(?<!new)s$", "", re.sub("ies$", "y", noun))
            found = noun if noun not in ("", SITE, ROOT) else f"{noun}_item".lstrip("_"), piece.name
    return found


def _word(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:100]


def _string(text: str) -> str:
    """As TOML, which has no surrogate pairs."""
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in quoted)


def _commented(pairs: list[tuple[str, str]]) -> list[str]:
    width = min(max((len(key) for key, _ in pairs), default=0), 50)
    return [f"#{key:<{width}} = {value}" for key, value in pairs]
