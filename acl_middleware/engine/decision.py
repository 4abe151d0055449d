"""The answer to one question, and who gave it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Final, Literal

from acl_middleware.engine.facts import Entry, Facts
from acl_middleware.errors import ACLError
from acl_middleware.names import printable
from acl_middleware.policy.model import Action, BeforeRule, Declaration

Stage = Literal["route", "object", "root", "action", "restriction"]
Reason = Literal["allowed", "unknown", "permission", "action", "restriction", "unmapped", "anonymous", "malformed"]

_USUAL_REASONS: Final[dict[Stage, Reason]] = {
    "route": "unmapped",
    "object": "permission",
    "action": "action",
    "restriction": "restriction",
}


class Decision:
    """The answer to a check. It is truthy if allowed, and read-only, because one may answer many requests."""

    __slots__ = ("_allowed", "_facts", "_lines", "_reason", "_stage")

    def __init__(
        self,
        allowed: bool,
        stage: Stage,
        lines: Callable[[], list[str]],
        facts: Facts | None = None,
        reason: Reason | None = None,
    ) -> None:
        self._allowed = allowed
        self._reason = reason
        self._stage = stage
        self._lines = lines  # most decisions are never explained, so the text is made on demand
        self._facts = facts

    @property
    def allowed(self) -> bool:
        """Whether the answer is yes."""
        return self._allowed

    @property
    def stage(self) -> Stage:
        """The step that decided. One of `route`, `object`, `root` (a superuser), `action` and `restriction`."""
        return self._stage

    @property
    def reason(self) -> Reason:
        """The cause in one stable word, for programs. It is never sent to a client.

        - `allowed`: it was not refused.
        - `unmapped`: the route has no rule.
        - `anonymous`: the route is `"authenticated"`, and the caller is not.
        - `malformed`: a value that the route rule needs cannot be read, or the path or the method is unclear.
        - `unknown`: there is no such object, or none `within` the other.
        - `permission`: the caller lacks a permission on the object.
        - `action`: the caller lacks the right to the action.
        - `restriction`: a restriction refused the request.
        """
        return "allowed" if self._allowed else self._reason or _USUAL_REASONS[self._stage]

    def explain(self) -> str:
        """A few plain lines: what decided, or what is missing and the call that would supply it.

        It may name other people's grants, so do not show it to the caller. The wording may change.
        """
        return "\n  ".join(map(printable, self._lines()))

    def __bool__(self) -> bool:
        return self._allowed

    def __repr__(self) -> str:
        return f"<Decision {'allowed' if self._allowed else 'refused'}, stage={self._stage!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Decision, (self._allowed, self._stage, self._lines().copy, None, self._reason)


def facts_of(decision: Decision) -> Facts | None:
    """What a decision was made from."""
    return decision._facts


def lines_of(decision: Decision) -> list[str]:
    """Its explanation, headline first."""
    return decision._lines()


class AccessDenied(ACLError):
    """Raised by `require`. Inside a guarded handler it becomes the same refusal as the guard's own."""

    def __init__(self, decision: Decision) -> None:
        # The explanation names other people's grants, so it stays out of text that may reach a client.
        super().__init__("Access denied; error.decision.explain() says why.")
        self.decision = decision
        """The refusal. Its `explain()` gives the reason, which the error's own text leaves out."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.decision,)


@dataclass(slots=True)
class ByRule:
    declaration: Declaration
    rule: BeforeRule
    consulted: Sequence[tuple[Action, Verdict]]


@dataclass(slots=True)
class ByHook:
    declaration: Declaration


@dataclass(slots=True)
class ByDeclaration:
    declaration: Declaration
    party: str


Verdict = tuple[bool, Entry | ByRule | ByHook | ByDeclaration | None]
