"""Prefix rules, such as `"* /admin/**"`: one rule for the routes below a path that have none of their own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Final

from acl_middleware.http.routing.routes import CANONICAL, AppRoute, Path, joined, shape
from acl_middleware.policy.requests import PathParameter, Route

_SUFFIX: Final = "/**"
_FOREIGN_DIGIT: Final = r"(?![0-9])\d"


@dataclass
class Prefix:
    stem: Path
    """Without the final `/**`."""
    lines: dict[str, Route] = field(default_factory=dict)
    """By method."""

    @property
    def below(self) -> Path:
        """The same paths, as a catch-all route spells them."""
        return joined([*self.stem, "/", PathParameter("rest", "path")])

    def holds(self, path: Path) -> bool:
        return f"{outline(path)}/".startswith(f"{outline(self.stem)}/")

    def lies_within(self, path: Path) -> bool:
        """Whether a route has a parameter where this prefix has text, and so may get requests that lie below it."""
        ours, theirs = outline(self.stem).split("/"), outline(path).split("/")
        for own, other in zip(ours, theirs, strict=False):
            if "\1" in other:  # It spans segments, so it may take all the rest.
                return not self.holds(path)
            if own != other and "\0" not in other:
                return False
        return len(theirs) >= len(ours) and not self.holds(path)


def reads_as_prefix(line: Route) -> bool:
    return outline(line.path).endswith(_SUFFIX)


def find_prefixes(lines: Iterable[Route], routes: Sequence[AppRoute]) -> list[Prefix]:
    """Longest first. A rule is no prefix if a route has its very path, stars and all."""
    literal = {shape(route.path) for route in routes}
    found: dict[str, Prefix] = {}
    for line in lines:
        if reads_as_prefix(line) and shape(line.path) not in literal:
            stem = joined([*line.path[:-1], str(line.path[-1]).removesuffix(_SUFFIX)])
            found.setdefault(outline(stem), Prefix(stem)).lines.update(dict.fromkeys(line.methods, line))
    return [found[text] for text in sorted(found, key=len, reverse=True)]


def outline(path: Path) -> str:
    """A path's shape as text, with one control code for each parameter."""
    return "".join(piece if isinstance(piece, str) else chr(piece) for piece in shape(path))


def any_spelling(text: str) -> str:
    """A pattern for a path's text that also takes `007` for `7`, as a converter or pydantic would."""
    return "/".join(map(_spellings, text.split("/")))


def _spellings(segment: str) -> str:
    if CANONICAL["int"].fullmatch(segment):
        digits = "_*".join(f"(?:{digit}|{_FOREIGN_DIGIT})" for digit in segment.lstrip("-"))
        return rf"(?:[-+\s0_]|{_FOREIGN_DIGIT})*{digits}(?:\.0*)?\s*"
    if CANONICAL["uuid"].fullmatch(segment.lower()):
        return r"(?:urn:uuid:|\{)?" + "-?".join(segment.replace("-", "")) + r"\}?"
    return re.escape(segment)
