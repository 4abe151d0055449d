"""The `[controllers]` table: which controller extends which, and what each inherits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from acl_middleware.names import ANY_CONTROLLER, quoted
from acl_middleware.policy import limits
from acl_middleware.policy.graphs import cycle_text, walk
from acl_middleware.policy.model import Controller
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.restrictions import read_segments
from acl_middleware.policy.suggestions import suggest

_KEYS = ("actions", "extends", "module", "hide", "missing")


def read_controllers(tables: Iterable[Node]) -> tuple[dict[str, Controller], list[tuple[str, Node]]]:
    """The controllers, still without declarations, and each `actions` table with its controller."""
    settings: dict[str, dict[str, Node]] = {}
    action_tables = []
    for table in tables:
        for name, node in table.children().items():
            if name == ANY_CONTROLLER:
                node.error("The * controller is built in. Declare its actions in the top-level [actions] table.")
            elif node.accepts_name("a controller", name, forbidden=":/{}"):
                stated = settings.setdefault(name, {})
                for key, field in node.fields(_KEYS).items():
                    if key == "actions":
                        action_tables.append((name, field))
                    else:
                        field.declares(stated, key, f"{key!r} of the controller {quoted(name)}")
            node.stop_above(limits.CONTROLLERS, len(settings), "controllers")

    bases = _bases(settings)
    modules = {name: _module(stated["module"]) for name, stated in settings.items() if "module" in stated}
    hidden = {name: bool(stated["hide"].flag()) for name, stated in settings.items() if "hide" in stated}
    missing = {name: read_missing(stated["missing"]) for name, stated in settings.items() if "missing" in stated}
    controllers = {ANY_CONTROLLER: Controller(ANY_CONTROLLER, (ANY_CONTROLLER,))}
    for name in settings:
        chain = [name]
        while chain[-1] in bases and bases[chain[-1]] not in chain and len(chain) < limits.EXTENDS_DEPTH:
            chain.append(bases[chain[-1]])
        controllers[name] = Controller(
            name,
            (*chain, ANY_CONTROLLER),
            module=next((modules[link] for link in chain if link in modules), None),
            hide=next((hidden[link] for link in chain if link in hidden), False),
            missing=next((missing[link] for link in chain if link in missing), None),
        )
    return controllers, action_tables


def read_missing(node: Node) -> int:
    if type(node.value) is int and node.value in (403, 404):
        return node.value
    node.expected("404 or 403, without quotes")
    return 403


def _bases(settings: Mapping[str, Mapping[str, Node]]) -> dict[str, str]:
    bases = {}
    for name, stated in settings.items():
        base = stated["extends"].text() if "extends" in stated else None
        if base and base in settings:
            bases[name] = base
        elif base and base != ANY_CONTROLLER:
            stated["extends"].error(
                f"Controller {quoted(base)} is not declared.{suggest(base, settings.keys() - {name})}"
            )
    cycles, depths = walk({name: [base] for name, base in bases.items()})
    for cycle in cycles:
        settings[cycle[0]]["extends"].error(
            f"Controllers extend one another in a cycle: {cycle_text(cycle)}. Remove one 'extends'."
        )
    for name, depth in depths.items():
        if depth == limits.EXTENDS_DEPTH:
            settings[name]["extends"].error(
                f"This makes a chain of more than {limits.EXTENDS_DEPTH} controllers, which is the limit."
            )
    return bases


def _module(node: Node) -> str | None:
    text = node.text()
    segments = read_segments(text, node) if text else None
    return "/".join(segments) if segments else None
