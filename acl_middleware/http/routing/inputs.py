"""The values that a handler declares, where its framework tells: each may come under several names."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Literal

Keys = tuple[str | int, ...]
Steps = tuple[tuple[Keys, ...], ...]
"""For each level of nesting, the alternative ways down to the next."""


@dataclass(frozen=True)
class Input:
    source: str
    """`path`, `query`, `form` or `json`."""
    accepted: Steps
    """Where the framework looks for it."""
    spellings: Steps
    """Those places, and every other name that it has."""
    required: bool
    """If not, the handler gets a default where it is missing."""
    kind: Literal["parameter", "field", "embedded"]
    """A `field` belongs to a body model. An `embedded` one lies a level away from where the name puts it."""


Inputs = Callable[[str], Sequence[Input]]
"""The inputs that go by a name."""


def declared_in(inputs: Sequence[Input], sources: Collection[str]) -> list[Input]:
    return [each for each in inputs if each.source in sources and each.kind != "embedded"]


def need_body(inputs: Sequence[Input]) -> bool:
    return any(each.source in ("form", "json") for each in inputs)
