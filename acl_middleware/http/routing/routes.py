"""An application's routes, described alike for every framework."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Final

from acl_middleware.http.routing.decorator import Stray
from acl_middleware.http.routing.inputs import Inputs
from acl_middleware.policy import Policy
from acl_middleware.policy.requests import PathParameter

ANY_METHOD: Final = "*"
WEBSOCKET: Final = "WS"

CANONICAL: Final = {
    "int": re.compile(r"0|-?[1-9][0-9]{0,199}"),
    "uuid": re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"),
}
"""The spellings that name one object whether or not the handler converts them."""

Path = tuple[str | PathParameter, ...]
Shape = tuple[str | bool, ...]


@dataclass(frozen=True, eq=False)
class AppRoute:
    path: Path
    """From the application's root, with the application's own parameter names."""
    methods: frozenset[str] | None
    """The HTTP methods that reach application code; None for all."""
    view: object
    name: str
    websocket: bool = False
    view_class: type | None = None
    host: str = ""
    other_parameters: tuple[str, ...] = ()
    """What the view receives besides the path's parameters: defaults, and parts of the host."""
    opaque: bool = False
    """A mounted application or a folder: the paths below it cannot be told apart."""
    folder: bool = False
    """An opaque route that only serves files."""
    group: bool = False
    """A mount whose routes are listed too. Its rule covers those that have none."""
    inside: AppRoute | None = None
    """The nearest such mount above this route."""
    mappable: bool = True
    """False where not even the path is known, so that only @guard can cover it."""
    spelling: str = ""
    """The path as the application wrote it. Of two routes that are spelled alike, only one can be reached."""
    preflight: bool = False
    """Whether OPTIONS is answered for the view by a decorator of its own."""
    inputs: Inputs | None = None
    strays: tuple[Stray, ...] = ()
    inner_policies: tuple[Policy, ...] = ()
    """Those of the protected applications within an opaque route."""

    @property
    def parameters(self) -> list[str]:
        return [*parameter_names(self.path), *self.other_parameters]

    def __str__(self) -> str:
        return f"{spell(self.path)} ({self.name}{f' on {self.host}' if self.host else ''})"


def joined(pieces: Iterable[str | PathParameter]) -> Path:
    """A path in which no two literals touch, as the policy's paths are."""
    path: list[str | PathParameter] = []
    for piece in pieces:
        if isinstance(piece, str) and path and isinstance(path[-1], str):
            path[-1] += piece
        elif piece:
            path.append(piece)
    return tuple(path)


def shape(path: Path) -> Shape:
    """A path without the names and types of its parameters, except whether each may span segments."""
    return tuple(piece if isinstance(piece, str) else piece.converter == "path" for piece in path)


def pattern(
    path: Path, number: str = r"\d+", flags: int = 0, text: Callable[[str], str] = re.escape
) -> re.Pattern[str]:
    """It matches the paths of requests, and a NUL in place of any parameter."""
    kinds = {"path": ".*", "str": "[^/]+", "int": rf"(?:{number}|\0)", "uuid": r"(?:[-{}:\w]{32,}|\0)"}
    return re.compile("".join(text(p) if isinstance(p, str) else kinds[p.converter] for p in path), re.S | flags)


def covers(wide: Path, narrow: Path) -> bool:
    """Whether every request for one path is also one for the other."""
    if isinstance(start := wide[0], str) and not (isinstance(narrow[0], str) and narrow[0].startswith(start)):
        return False
    sample = "".join(p if isinstance(p, str) else "\0/\0" if p.converter == "path" else "\0" for p in narrow)
    return pattern(wide).fullmatch(sample) is not None


def parameter_names(path: Path) -> list[str]:
    return [piece.name for piece in path if isinstance(piece, PathParameter)]


def spell(path: Path) -> str:
    """A path as a route key writes it."""
    return "".join(
        piece if isinstance(piece, str) else f"{{{piece.name}:{piece.converter}}}".replace(":str}", "}")
        for piece in path
    )
