"""The parts of a policy that speak of HTTP requests: route rules and restrictions."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Final, Literal

_SCRIPTS: Final = ((), ("index.php",), ("service.php",))
"""What may stand before the module in a URL of CollectiveAccess."""


@dataclass(frozen=True, slots=True)
class Placeholder:
    """`{id}`, `{query.id}`, `{form.id}` or `{json.id}` inside a target or a restriction path."""

    source: Literal["path", "query", "form", "json"]
    name: str


Pattern = tuple[str | Placeholder, ...]
"""Literal text and placeholders, in order: `article:{id}` is `("article:", Placeholder("path", "id"))`."""


@dataclass(frozen=True, slots=True)
class Rule:
    """The value of a route rule, or the arguments of `@guard`."""

    access: Literal["public", "authenticated", "checked"]
    action: str | None = None
    object: Pattern | None = None
    resolver: str | None = None
    within: Pattern | None = None
    restriction: Pattern | None = None
    by: str | None = None
    """The unique column that the key in `object` is a value of."""


@dataclass(frozen=True, slots=True)
class PathParameter:
    name: str
    converter: Literal["str", "int", "uuid", "path"]


@dataclass(frozen=True, slots=True)
class Route:
    key: str
    """As written, for messages."""
    methods: frozenset[str]
    """Upper case. `WS` is a WebSocket, and `*` is every HTTP method."""
    path: tuple[str | PathParameter, ...]
    """Literal text and parameters, in order."""
    rule: Rule
    location: str
    """The file, and the line where it is known."""


@dataclass(frozen=True, slots=True)
class Condition:
    """A test of one request parameter. `not_set` is loaded as the int 0."""

    parameter: str
    type: Literal["string", "int", "float"]
    value: str | int | float
    negated: bool = False
    source: Literal["query", "form", "json"] | None = None


@dataclass(frozen=True, slots=True)
class Restriction:
    name: str
    path: str
    """As written, for messages."""
    segments: tuple[str, ...]
    """Case-folded."""
    actions: tuple[str, ...]
    """As written; `Policy.listed_action` resolves each."""
    operator: Literal["AND", "OR"] = "AND"
    conditions: tuple[Condition, ...] = ()
    type: str | None = None
    """The value of `parameters.type`, which tests the target's controller as well as the parameter."""
    location: str = ""
    from_conf: bool = field(default=False, compare=False)

    @property
    def spellings(self) -> set[tuple[str, ...]]:
        """The paths that the rule hangs on. CollectiveAccess's URLs spell a path differently from its files."""
        if not self.from_conf:
            return {self.segments}
        short = tuple(segment.removesuffix("controller") for segment in self.segments)
        return {(*script, *path) for script in _SCRIPTS for path in (self.segments, short)}
