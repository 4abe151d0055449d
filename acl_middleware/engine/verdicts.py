"""What the action tier answered, and who answered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from acl_middleware.engine.facts import Entry
from acl_middleware.policy.model import Action, BeforeRule, Declaration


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
