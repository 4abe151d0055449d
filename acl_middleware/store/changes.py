"""A write that has been asked for and not yet made."""

from __future__ import annotations

from typing import Any, Final, NamedTuple

from acl_middleware.names import SITE


class Change(NamedTuple):
    verb: str
    """The name of the `Writer` method that makes it."""
    arguments: tuple[Any, ...]
    """Well formed. What depends on the stored data is checked under the lock."""
    origin: str | None = None
    """Where it came from, such as a row of a file, for error messages."""


class _DefaultParent(str):
    pass


DEFAULT_PARENT: Final[str] = _DefaultParent(SITE)
"""SITE, when the caller named no parent. A tracked row then stays under its own parent."""
