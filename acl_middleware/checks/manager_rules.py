"""Noticing a `roles=` argument that seems to mean an ordinary role by `manager`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, Final

from sqlalchemy import ClauseElement
from sqlalchemy.sql import visitors

from acl_middleware.names import MANAGER, parse_role
from acl_middleware.policy.manager import warn_of_manager

_MEANS_SUPERUSER: Final = re.compile(r"admin|super_?user|(?<![a-z])root", re.IGNORECASE)


def warn_of_manager_from_rows(model: type[Any], roles: Mapping[str, Any] | None, reach: str) -> None:
    for name, rules in (roles or {}).items():
        listed = rules if isinstance(rules, list | tuple) else [rules]
        if parse_role(name) == MANAGER and not all(_MEANS_SUPERUSER.search(" ".join(_words(r))) for r in listed):
            warn_of_manager(
                f"whoever gets it from the rows of {model.__name__} may do everything {reach}",
                "If you mean a superuser, declare a role with root = true and give that.",
            )


def _words(rule: object) -> Iterator[str]:
    """The names and texts in a rule, as in `User.is_admin` or `User.kind == "admin"`."""
    for part in visitors.iterate(rule) if isinstance(rule, ClauseElement) else [rule]:
        yield from (text for name in ("key", "value", "__name__") if isinstance(text := getattr(part, name, None), str))
