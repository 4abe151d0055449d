"""The answer to one question."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from acl_middleware.engine.facts import Facts
from acl_middleware.names import printable

Stage = Literal["route", "object", "root", "action", "restriction"]


class Decision:
    """Truthy when allowed. Read-only, because one instance may answer many requests."""

    __slots__ = ("_allowed", "_facts", "_lines", "_stage")

    def __init__(self, allowed: bool, stage: Stage, lines: Callable[[], list[str]], facts: Facts | None = None) -> None:
        self._allowed = allowed
        self._stage = stage
        self._lines = lines  # most decisions are never explained, so the text is made on demand
        self._facts = facts

    @property
    def allowed(self) -> bool:
        return self._allowed

    @property
    def stage(self) -> Stage:
        """The step that decided."""
        return self._stage

    def explain(self) -> str:
        """A few plain lines: the entries that decided, or what is missing and the call that would supply it."""
        return "\n  ".join(map(printable, self._lines()))

    def __bool__(self) -> bool:
        return self._allowed

    def __repr__(self) -> str:
        return f"<Decision {'allowed' if self._allowed else 'refused'}, stage={self._stage!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Decision, (self._allowed, self._stage, self._lines().copy)
