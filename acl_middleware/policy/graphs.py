"""Cycles and depths in what a policy declares. `graphlib` stops at the first cycle; a load reports them all."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple


class Walk(NamedTuple):
    cycles: list[list[str]]
    """Each ends with the name that it starts with. No two share a name."""
    depths: dict[str, int]
    """Edges on the longest way down from each name, leaving out those that close a cycle."""


def walk(edges: Mapping[str, Iterable[str]]) -> Walk:
    """Depth first, in linear time and without recursion. A name that is no key of `edges` is a leaf."""
    cycles: list[list[str]] = []
    depths: dict[str, int] = {}
    for start in edges:
        if start in depths:
            continue
        path, pending, positions = [start], [iter(edges[start])], {start: 0}
        unreported = 0  # No name on the path from this position on is in a cycle found so far.
        while path:
            name = next(pending[-1], None)
            if name is None:
                done = path.pop()
                pending.pop()
                del positions[done]
                unreported = min(unreported, len(path))
                depths[done] = max((depths[below] + 1 for below in edges.get(done, ()) if below in depths), default=0)
            elif name in positions:
                if positions[name] >= unreported:
                    cycles.append([*path[positions[name] :], name])
                    unreported = len(path)
            elif name not in depths:
                positions[name] = len(path)
                path.append(name)
                pending.append(iter(edges.get(name, ())))
    return Walk(cycles, depths)


def cycle_text(cycle: Sequence[str]) -> str:
    return " -> ".join(cycle if len(cycle) <= 12 else [*cycle[:10], "...", cycle[-1]])
