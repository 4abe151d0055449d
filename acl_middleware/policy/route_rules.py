"""The value of a route rule, which is also what `@guard` takes."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Final, Literal

from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE, quoted, split_action
from acl_middleware.policy import limits
from acl_middleware.policy.model import Action, Policy
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.report import Part, Report
from acl_middleware.policy.requests import Pattern, Placeholder, Rule
from acl_middleware.policy.suggestions import nearest, suggest

BRACES: Final = re.compile(r"\{([^{}]*+)\}")

_KEYS: Final = ("action", "object", "by", "resolver", "within", "restriction")
_OPEN: Final[Mapping[str, Literal["public", "authenticated"]]] = {"public": "public", "authenticated": "authenticated"}
_SOURCES: Final[Mapping[str, Literal["query", "form", "json"]]] = {"query": "query", "form": "form", "json": "json"}


def parse_rule(value: object, policy: Policy, *, path_parameters: Collection[str] | None, location: str) -> Rule:
    """Validate the value of one route rule. A key whose value is None counts as left out.

    `path_parameters` are the names that `{placeholders}` may use; None if they are not known.
    """
    if isinstance(value, Mapping):
        value = {key: item for key, item in value.items() if item is not None}
    report = Report()
    rule = read_rule(Node(value, Part(location), report), policy, path_parameters)
    if rule is None or report.mistakes:
        raise PolicyError(report.mistakes)
    report.log_warnings()
    return rule


def read_rule(node: Node, policy: Policy, path_parameters: Collection[str] | None) -> Rule | None:
    if not node.is_table:
        return _open_rule(node)
    fields = node.fields(_KEYS)
    if "action" not in fields and "restriction" not in fields:
        node.error("A route rule needs an 'action' or a 'restriction', unless it is \"public\" or \"authenticated\".")
    if "object" in fields and "resolver" in fields:
        fields["resolver"].error("'resolver' takes the place of 'object'. Keep one of the two.")
    targeted = "object" in fields or "resolver" in fields
    if "within" in fields and not targeted:
        fields["within"].error("'within' tests the target, so the rule needs an 'object' or a 'resolver'.")

    controller, target = _target(fields["object"], policy, path_parameters) if "object" in fields else (None, None)
    rule = Rule(
        "checked",
        action=fields["action"].text() if "action" in fields else None,
        object=target,
        resolver=fields["resolver"].text() if "resolver" in fields else None,
        within=_target(fields["within"], policy, path_parameters)[1] if "within" in fields else None,
        restriction=_restriction(fields["restriction"], path_parameters) if "restriction" in fields else None,
        by=fields["by"].text() if "by" in fields else None,
    )
    if "by" in fields and ("object" not in fields or controller == ANY_CONTROLLER):
        fields["by"].error("'by' names the column to look a key up in, so it needs an 'object' like 'user:{name}'.")
    elif rule.by and not rule.by.isidentifier():
        fields["by"].error(f"'by' is the name of one column of the bound model, not {quoted(rule.by)}.")
    if rule.action:
        try:
            if controller:
                policy.action(rule.action, controller)
            elif targeted:
                _check_for_any_target(rule.action, policy)
            else:
                _check_without_target(policy.action(rule.action), node, path_parameters)
        except InvalidInputError as error:
            fields["action"].error(str(error))
    return rule


def reads_body(rule: Rule) -> bool:
    pieces = (piece for pattern in (rule.object, rule.within, rule.restriction) for piece in pattern or ())
    return any(isinstance(piece, Placeholder) and piece.source in ("form", "json") for piece in pieces)


def _open_rule(node: Node) -> Rule | None:
    expected = '"public", "authenticated" or a table such as { action = "display", object = "article:{id}" }'
    if not isinstance(node.value, str):
        node.expected(expected)
    elif (text := node.value.strip()) in _OPEN:
        return Rule(_OPEN[text])
    else:
        node.error(f"Expected {expected}, not {quoted(text)}.{nearest(text, _OPEN)}")
    return None


def _check_for_any_target(action: str, policy: Policy) -> None:
    """The target's controller is not known yet, so it is enough that one controller has the action."""
    qualifier, name = split_action(action)
    base = policy.controller(ANY_CONTROLLER if qualifier is None else qualifier)
    if not policy.find_action(base.name, name) and base.name not in policy.declared_under.get(name, ()):
        below = (other for other, controllers in policy.declared_under.items() if base.name in controllers)
        known = policy.action_names(base.name).union(below)
        raise InvalidInputError(f"Action {quoted(action)} is not declared.{suggest(name, known)}")


def _check_without_target(action: Action, node: Node, path_parameters: Collection[str] | None) -> None:
    controller = action.controller
    example = "site" if controller == ANY_CONTROLLER else f"{controller}:{{{min(path_parameters or ['id'])}}}"
    if action.requires:
        node.error(
            f"Action {quoted(action.qualified)} requires {', '.join(action.requires)} on an object, but the rule "
            f"names none. Add object = \"{example}\", or a 'resolver'."
        )
    elif path_parameters and controller != ANY_CONTROLLER:
        node.warn(
            f"The route has path parameters and an action of {quoted(controller)} but no target, so no object's "
            f'permissions are checked. Add object = "{example}", or object = "site" if that is meant.'
        )


def _target(node: Node, policy: Policy, path_parameters: Collection[str] | None) -> tuple[str | None, Pattern | None]:
    """The controller and the pattern of an `object` or a `within`."""
    pattern = _pattern(node, path_parameters)
    if pattern is None:
        return None, None
    head = pattern[0] if isinstance(pattern[0], str) else ""
    controller, colon, key = head.partition(":")
    if not colon and pattern != (head,):
        node.error("The controller must be written out, as in 'article:{id}'. Where it varies, use a 'resolver'.")
    elif controller != controller.strip() or key != key.lstrip():
        node.error("Remove the space beside the colon, as in 'article:{id}'.")
    elif not colon and head in policy.controllers and head not in (SITE, ROOT):
        node.error(f"{quoted(head)} is a controller, not an object. Did you mean '{head}:{{id}}'?")
    else:
        if pattern == (head,) and key.lstrip(":$") in (path_parameters or ()):
            node.warn(f"This is always the same object. Did you mean '{controller}:{{{key.lstrip(':$')}}}'?")
        try:
            return policy.controller_of(_shortest_text(pattern)), pattern
        except InvalidInputError as error:
            node.error(str(error))
    return None, None


def _restriction(node: Node, path_parameters: Collection[str] | None) -> Pattern | None:
    pattern = _pattern(node, path_parameters)
    if pattern is None:
        return None
    segments = _shortest_text(pattern).removeprefix("/").split("/")
    node.stop_above(limits.PATH_SEGMENTS, len(segments), "segments in one path")
    if not {"", ".", ".."}.isdisjoint(segments):
        node.error("The path has an empty, '.' or '..' segment, so every request would get 400. Remove that segment.")
    elif any(segment != segment.strip() for segment in segments):
        node.error("The path has a space beside a slash, so no rule would match it. Remove the space.")
    return pattern


def _shortest_text(pattern: Pattern) -> str:
    return "".join(piece if isinstance(piece, str) else "_" for piece in pattern)


def _pattern(node: Node, path_parameters: Collection[str] | None) -> Pattern | None:
    if (text := node.text()) is None:
        return None
    if flask := re.search(r"<(?:\w++:)?(\w++)>", text):
        node.error(
            f"Placeholders are written in braces. Did you mean {quoted(text.replace(flask[0], '{' + flask[1] + '}'))}?"
        )
        return None
    pieces = BRACES.split(text)
    if stray := re.search(r"[{}]", "".join(pieces[::2])):
        node.error(f"There is a stray {stray[0]!r}. A placeholder is written {{id}} or {{query.id}}.")
        return None
    read = (_placeholder(piece, node, path_parameters) if n % 2 else piece for n, piece in enumerate(pieces))
    return tuple(piece for piece in read if piece)


def _placeholder(inside: str, node: Node, path_parameters: Collection[str] | None) -> Placeholder:
    source, dot, name = (piece.strip() for piece in inside.partition("."))
    if dot and source in _SOURCES and name:
        return Placeholder(_SOURCES[source], name)
    if dot:
        node.error(
            f"{quoted(inside)} is no placeholder: write {{id}} for the path, or {{query.id}}, {{form.id}} or "
            f"{{json.id}}.{nearest(source, _SOURCES)}"
        )
    elif ":" in source:
        node.error(f"A converter belongs in the route's path. Did you mean '{{{source.partition(':')[0]}}}'?")
    elif not source.isidentifier():
        node.error(f"{quoted(source)} cannot name a path parameter. Write a placeholder like {{id}}.")
    elif path_parameters is not None and source not in path_parameters:
        hint = suggest(source, path_parameters) or f" For a query parameter, write {{query.{source}}}."
        node.error(f"The path has no parameter {quoted(source)}.{hint}")
    return Placeholder("path", source)
