"""The `[permissions]` table."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from itertools import pairwise

from acl_middleware.names import quoted
from acl_middleware.policy import limits
from acl_middleware.policy.graphs import cycle_text, walk
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.permissions import BUILT_IN, FULL, Permissions
from acl_middleware.policy.suggestions import suggest


def read_permissions(tables: Iterable[Node]) -> Permissions:
    declared: dict[str, Node] = {}
    found = []
    for table in tables:
        for name, node in table.children().items():
            # Any number of parts may add to a built-in permission.
            if name in BUILT_IN or (
                node.accepts_name("a permission", name)
                and node.declares(declared, name, f"The permission {quoted(name)}")
            ):
                found.append((name, node))
            node.stop_above(limits.PERMISSIONS, len(declared), "permissions")

    direct = {name: dict.fromkeys(BUILT_IN.get(name, ())) for name in (*BUILT_IN, *declared)}
    written: dict[tuple[str, str], Node] = {}
    for name, node in found:
        for part, item in known_permissions(node, direct).items():
            if part == FULL:
                item.error(f"'full' includes every permission, so {quoted(name)} including it would be a cycle.")
            else:
                direct[name][part] = None
                written[name, part] = item

    cycles = walk(direct).cycles
    for cycle in cycles:
        item = next(written[edge] for edge in pairwise(cycle) if edge in written)
        item.error(f"Permissions include one another in a cycle: {cycle_text(cycle)}. Remove one of these.")
    # After a cycle the load fails, and the checks still to come need only the names.
    return Permissions({name: () if cycles else tuple(parts) for name, parts in direct.items()})


def known_permissions(node: Node, known: Collection[str]) -> dict[str, Node]:
    """The declared permissions in a list; the others are reported."""
    names = node.texts()
    for name, item in names.items():
        if name not in known:
            item.error(f"Permission {quoted(name)} is not declared.{suggest(name, known)}")
    return {name: item for name, item in names.items() if name in known}
