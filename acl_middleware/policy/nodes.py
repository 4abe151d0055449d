"""A value of a policy that knows where it was written.

Each accessor checks the value's form. If that is wrong, it reports a mistake and returns an empty value, so that
the load goes on and finds the other mistakes too.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from acl_middleware.limits import NAME_LENGTH
from acl_middleware.names import quoted
from acl_middleware.policy import limits
from acl_middleware.policy.report import Keys, Part, Report
from acl_middleware.policy.suggestions import nearest, suggest

Choice = TypeVar("Choice", bound=str)
Thing = TypeVar("Thing", bound=Hashable)

_UNSTORABLE = re.compile("[\x00\ud800-\udfff]")
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u200b\u2028\u2029\ufeff]")


class Pairs(list[tuple[str, object]]):
    """A table as it was written, in which a key may come twice."""


@dataclass(frozen=True, slots=True, eq=False)
class Node:
    value: object
    part: Part
    report: Report
    keys: Keys = ()

    @property
    def location(self) -> str:
        return self.part.location(self.keys)

    @property
    def place(self) -> str:
        return self.part.place(self.keys)

    @property
    def is_table(self) -> bool:
        return isinstance(self.value, Mapping | Pairs)

    def error(self, message: str) -> None:
        self.report.error(self.place, message)

    def warn(self, message: str) -> None:
        self.report.warn(self.place, message)

    def expected(self, what: str) -> None:
        self.error(f"Expected {what}, not {_described(self.value)}.")

    def children(self, example: str = "") -> dict[str, Node]:
        """A table whose keys the author chooses."""
        if not isinstance(self.value, Mapping | Pairs):
            self.expected(f"a table such as {example}" if example else "a table")
            return {}
        found: dict[str, Node] = {}
        for key, value in self.value if isinstance(self.value, Pairs) else self.value.items():
            if not isinstance(key, str):
                self.error(f"A key must be a text, not {_described(key)}.")
                continue
            child = self._child(str.__str__(key), value)
            if (name := child._clean(key)) is None:
                continue
            if name in found:
                child.error(f"The key {quoted(name)} is given twice. Keep one.")
            found[name] = child
        return found

    def fields(self, known: Collection[str], example: str = "") -> dict[str, Node]:
        """A table with a fixed set of keys."""
        found = self.children(example)
        for key, child in found.items():
            if key not in known:
                child.error(f"Unknown key {quoted(key)}.{suggest(key, known)}")
        return {key: child for key, child in found.items() if key in known}

    def items(self) -> list[Node]:
        value = self.value
        if isinstance(value, set | frozenset) and all(isinstance(item, str) for item in value):
            value = sorted(value)
        if isinstance(value, list | tuple) and not self.is_table:
            return [self._child(position, item) for position, item in enumerate(value)]
        if isinstance(value, str):
            self.error(f"Expected a list, not a text. Did you mean [{quoted(value)}]?")
        else:
            self.expected("a list in [ ]")
        return []

    def texts(self) -> dict[str, Node]:
        """A list of texts, without repeats."""
        return {text: item for item in self.items() if (text := item.text())}

    def text(self) -> str | None:
        """A text that is not empty, without the spaces around it."""
        if not isinstance(self.value, str):
            self.expected("a text in quotes")
        elif (text := self._clean(self.value)) == "":
            self.error("This text cannot be empty.")
        else:
            return text
        return None

    def flag(self) -> bool | None:
        if isinstance(self.value, bool):
            return self.value
        self.expected("true or false, without quotes")
        return None

    def choice(self, options: Sequence[Choice]) -> Choice | None:
        expected = " or ".join(map(repr, options))
        if not isinstance(self.value, str):
            self.expected(expected)
            return None
        text = self.value.strip()
        if (chosen := next((option for option in options if option == text), None)) is None:
            self.error(f"Expected {expected}, not {quoted(text)}.{nearest(text, options)}")
        return chosen

    def accepts_name(self, kind: str, name: str, forbidden: Collection[str] = ()) -> bool:
        """Whether this may declare something of that name."""
        if not 0 < len(name) <= NAME_LENGTH:
            self.error(f"The name of {kind} must have 1 to {NAME_LENGTH} characters, not {len(name)}.")
        elif control := _CONTROL.search(name):
            self.error(f"The name of {kind} cannot contain the invisible character {control[0]!r}.")
        elif mark := next((mark for mark in forbidden if mark in name), None):
            self.error(f"The name of {kind} cannot contain {mark!r}, which has a meaning where the name is used.")
        else:
            return True
        return False

    def declares(self, declared: dict[Thing, Node], thing: Thing, what: str) -> bool:
        """Record this as the one declaration of a thing, unless it is the second."""
        first = declared.setdefault(thing, self)
        if first is not self:
            self.error(f"{what} is declared twice; the other is at {first.place}. Keep one.")
        return first is self

    def stop_above(self, limit: int, count: int, things: str) -> None:
        """End the load at once, since going on could take very long."""
        if count > limit:
            self.error(f"The policy has more than {limit:,} {things}, which is the limit.")
            self.report.raise_mistakes()

    def _child(self, key: str | int, value: object) -> Node:
        return Node(value, self.part, self.report, (*self.keys, key))

    def _clean(self, text: str) -> str | None:
        if len(text) > limits.TEXT_LENGTH:
            self.error(f"A key or a text may have {limits.TEXT_LENGTH:,} characters, not {len(text):,}.")
            return None
        if not text.isprintable() and _UNSTORABLE.search(text):
            self.error("A key or a text cannot contain a NUL or an unpaired surrogate.")
            return None
        if self.keys[-1:] != ("title",) and not unicodedata.is_normalized("NFC", text):
            self.warn(
                f"{text[:100]!a} has accents as separate characters, so it does not equal the same word "
                "as it is usually typed. Save it in Unicode form NFC."
            )
        return str.strip(text)


def _described(value: object) -> str:
    # A container is never shown: it may be huge, or nested too deeply for repr().
    if isinstance(value, Mapping | Pairs):
        return "a table"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None or isinstance(value, str | int | float):
        return quoted(value)
    return f"a value of type {type(value).__name__}"
