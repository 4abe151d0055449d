"""Which permission includes which."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from graphlib import TopologicalSorter
from typing import Final

FULL: Final = "full"
DEFAULT: Final = "default"
BUILT_IN: Final[Mapping[str, tuple[str, ...]]] = {
    "read": (),
    "write": (),
    "create": (),
    "delete": (),
    DEFAULT: (),
    "admin": ("read", "write", "create", "delete", DEFAULT),
    FULL: (),
}


class Permissions:
    """The transitive closure of inclusion. Raises `graphlib.CycleError` if a permission includes itself."""

    def __init__(self, direct: Mapping[str, Collection[str]]) -> None:
        self.direct: Mapping[str, Collection[str]] = direct
        edges = {name: [part for part in parts if part in direct] for name, parts in direct.items()}
        edges[FULL] = [name for name in direct if name != FULL]
        self.includes: dict[str, frozenset[str]] = {}
        """Each permission with all that it includes, itself too."""
        for name in TopologicalSorter(edges).static_order():
            self.includes[name] = frozenset({name}.union(*(self.includes[part] for part in edges[name])))
        wholes: dict[str, set[str]] = {name: set() for name in edges}
        for whole, parts in self.includes.items():
            for part in parts:
                wholes[part].add(whole)
        self.given_by = {name: frozenset(found) for name, found in wholes.items()}
        """The permissions whose grant gives this one."""
        self.blocked_by = {name: self.given_by[name] | self.includes[name] for name in edges}
        """The permissions whose deny takes this one away."""

    def __contains__(self, name: object) -> bool:
        return name in self.includes

    def with_access_types(self, access_types: Mapping[str, Collection[str]]) -> Permissions:
        """These and the types of access made at run time. Where a name is both, the declared one stands."""
        return Permissions({**access_types, **self.direct}) if access_types else self
