"""The `[restrictions]` table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Final, Literal

from acl_middleware.names import quoted
from acl_middleware.policy import limits
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.requests import Condition, Restriction

NOT_SET: Final = "not_set"
CONDITION_TYPES: Final[tuple[Literal["string", "int", "float"], ...]] = ("string", "int", "float")
_SOURCES: Final[tuple[Literal["query", "form", "json"], ...]] = ("query", "form", "json")
RULE_KEYS: Final = ("actions", "operator", "parameters")
CONDITION_KEYS: Final = ("value", "type", "source")

_INT = re.compile(r"[+-]?[0-9]{1,200}")
_FLOAT = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


def read_restrictions(tables: Iterable[Node]) -> tuple[dict[Node, Restriction], list[tuple[str, Node]]]:
    """The rules, shortest path first, and each action that they name."""
    rules: dict[Node, Restriction] = {}
    named: list[tuple[str, Node]] = []
    declared: dict[tuple[tuple[str, ...], str], Node] = {}
    for table in tables:
        for path, group in table.children().items():
            segments = tuple(segment.casefold() for segment in read_segments(path, group))
            for name, node in group.children().items():
                if name in RULE_KEYS and not _is_rule(node):
                    node.error(f"A rule needs a name of its own, as in [restrictions.{quoted(path)}.default].")
                    continue
                fields = node.fields(RULE_KEYS, '{ actions = ["use the editor"] }')
                if node.is_table and "actions" not in fields:
                    node.error("A rule needs 'actions', the list of what the caller must be allowed.")
                actions = fields["actions"].texts() if "actions" in fields else {}
                named += actions.items()
                parameters = fields["parameters"].children() if "parameters" in fields else {}
                kind = parameters.pop("type") if "type" in parameters and not parameters["type"].is_table else None
                rules[node] = Restriction(
                    name,
                    path,
                    segments,
                    tuple(actions),
                    operator=_operator(fields["operator"]) if "operator" in fields else "AND",
                    conditions=tuple(c for key, value in parameters.items() if (c := _condition(key, value))),
                    type=kind.text() if kind else None,
                    location=node.location,
                    from_conf=node.part.is_conf,
                )
                node.stop_above(limits.RESTRICTIONS, len(rules), "restriction rules")
                # To CollectiveAccess, paths that differ in letter case are two paths. Here the rules of both apply.
                other = declared.get((segments, name))
                if segments and not (other and other.part is node.part and node.part.is_conf):
                    node.declares(declared, (segments, name), f"The rule {quoted(name)} on {quoted(path)}")
    return dict(sorted(rules.items(), key=lambda rule: len(rule[1].segments))), named


def split_path(path: str) -> list[str]:
    """The segments of a module or of a rule's path; none if no request could have that path."""
    segments = [segment.strip() for segment in path.removeprefix("/").removesuffix("/").split("/")]
    return segments if {"", ".", ".."}.isdisjoint(segments) else []


def read_segments(path: str, node: Node) -> list[str]:
    if not (segments := split_path(path)):
        node.error(f"The path {quoted(path)} has an empty, '.' or '..' segment. Write it like 'editor/news'.")
    node.stop_above(limits.PATH_SEGMENTS, len(segments), "segments in one path")
    return segments


def _is_rule(node: Node) -> bool:
    return node.is_table and "actions" in node.children()


def _operator(node: Node) -> Literal["AND", "OR"]:
    if isinstance(node.value, str):
        node = replace(node, value=node.value.upper())
    return "OR" if node.choice(("AND", "OR")) == "OR" else "AND"


def _condition(parameter: str, node: Node) -> Condition | None:
    fields = node.fields(CONDITION_KEYS) if node.is_table else {"value": node}
    kind = fields["type"].choice(CONDITION_TYPES) if "type" in fields else "string"
    source = fields["source"].choice(_SOURCES) if "source" in fields else None
    if not node.accepts_name("a parameter", parameter):
        return None
    if "value" not in fields:
        node.error('A condition needs a \'value\', such as 0, "!0" or "not_set".')
        return None
    text = _value_text(fields["value"])
    if text is None or kind is None:
        return None
    negated = text.startswith("!")
    text = text.removeprefix("!").strip()
    if text == NOT_SET:
        return Condition(parameter, "int", 0, negated, source)
    if kind == "string":
        return Condition(parameter, kind, text, negated, source)
    if kind == "int" and _INT.fullmatch(text):
        return Condition(parameter, kind, int(text), negated, source)
    if kind == "float" and _FLOAT.fullmatch(text) and math.isfinite(float(text)):
        return Condition(parameter, kind, float(text), negated, source)
    fields["value"].error(f"{quoted(text)} is not of type {kind}. Write a number, '!' and a number, or 'not_set'.")
    return None


def _value_text(node: Node) -> str | None:
    value = node.value
    if isinstance(value, str):
        return node.text() if value.strip() else ""
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 10**200:
        return str(value)
    node.expected("a text, or a number of at most 200 digits")
    return None
