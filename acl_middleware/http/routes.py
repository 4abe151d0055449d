"""An application's routes, described alike for every framework."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final

from acl_middleware.policy.requests import PathParameter

ANY_METHOD: Final = "*"
WEBSOCKET: Final = "WS"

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
    group: bool = False
    """A mount whose routes are listed too. Its entry covers those that have none."""
    inside: AppRoute | None = None
    """The nearest such mount above this route."""
    mappable: bool = True
    """False where not even the path is known, so that only @guard can cover it."""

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


def parameter_names(path: Path) -> list[str]:
    return [piece.name for piece in path if isinstance(piece, PathParameter)]


def spell(path: Path) -> str:
    """A path as a route key writes it."""
    return "".join(
        piece if isinstance(piece, str) else f"{{{piece.name}:{piece.converter}}}".replace(":str}", "}")
        for piece in path
    )
