"""The mistakes and warnings of one load, and how each says where it is."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from acl_middleware.errors import PolicyError
from acl_middleware.names import printable
from acl_middleware.policy import limits

Keys = tuple[str | int, ...]
"""The way from the top of a part to one value: keys of tables, and positions in lists."""

_BARE_KEY = re.compile(r"[\w-]+")

logger = logging.getLogger("acl_middleware")


@dataclass(frozen=True, eq=False)
class Part:
    """One file or dict of a policy."""

    name: str
    lines: Mapping[Keys, int] = field(default_factory=dict)
    is_conf: bool = False
    written_as: Mapping[Keys, Keys] = field(default_factory=dict)
    """For a file of another shape than ours: its own keys for a value and all below it."""

    def location(self, keys: Keys) -> str:
        """The file, and the line of the value or of the nearest table around it."""
        while keys and keys not in self.lines:
            keys = keys[:-1]
        return f"{self.name}:{self.lines[keys]}" if keys else self.name

    def place(self, keys: Keys) -> str:
        """As in `policy.toml:12: routes."GET /".action`."""
        if not keys:
            return self.name
        cut = next((n for n in range(len(keys), 0, -1) if keys[:n] in self.written_as), 0)
        shown = self.written_as.get(keys[:cut], ()) + keys[cut:]
        return f"{self.location(keys)}: {''.join(map(_step, shown)).removeprefix('.')}"


def _step(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    if len(key) > 120:
        key = key[:100] + "..."
    return "." + (key if _BARE_KEY.fullmatch(key) else json.dumps(key, ensure_ascii=False))


class Report:
    def __init__(self) -> None:
        # Dicts keep the order, and drop a finding that is reached by two ways.
        self._mistakes: dict[str, None] = {}
        self._warnings: dict[str, None] = {}
        self._errors_told = 0

    @property
    def mistakes(self) -> list[str]:
        return list(self._mistakes)

    def error(self, place: str, message: str) -> None:
        self._errors_told += 1
        if self._errors_told > limits.MISTAKES:
            raise PolicyError([*self._mistakes, f"Checking stopped after {limits.MISTAKES} mistakes."])
        self._mistakes[printable(f"{place}: {message}")] = None

    def warn(self, place: str, message: str) -> None:
        if len(self._warnings) < limits.WARNINGS:
            self._warnings[printable(f"{place}: {message}")] = None
        else:
            self._warnings[f"Warnings after the first {limits.WARNINGS:,} are left out."] = None

    def raise_mistakes(self) -> None:
        if self._mistakes:
            raise PolicyError(self._mistakes)

    def log_warnings(self) -> list[str]:
        for warning in self._warnings:
            logger.warning("%s", warning)
        return list(self._warnings)


class Unreadable(Exception):
    """A file cannot be read any further."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.line = line
        self.column = column

    def place(self, file: str) -> str:
        return ":".join(str(piece) for piece in (file, self.line, self.column) if piece is not None)
