"""Every error the library raises on purpose."""

from __future__ import annotations

from collections.abc import Iterable


class ACLError(Exception):
    """Base of all the library's errors."""


class PolicyError(ACLError):
    """The policy, or the code registered for it, is wrong. `problems` has one text per mistake."""

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems: list[str] = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  ".join([f"{len(self.problems)} mistakes in the policy:", *self.problems])


class InvalidInputError(ACLError, ValueError):
    """An argument is malformed, over a limit, or names something undeclared."""


class UnknownObjectError(ACLError):
    """A write names an object that does not exist. A check refuses instead."""


class ConflictError(ACLError):
    """A write contradicts what is stored: a cycle, a second definition, remaining children, a missing template."""


class StoreError(ACLError):
    """The database cannot be reached, or its tables are not the ones this version needs."""
