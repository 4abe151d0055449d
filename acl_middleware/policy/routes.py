"""The `[routes]` table and the syntax of its keys."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from http import HTTPMethod
from typing import Final, Literal

from acl_middleware.names import quoted
from acl_middleware.policy import limits
from acl_middleware.policy.model import Policy
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.requests import PathParameter, Route
from acl_middleware.policy.route_rules import BRACES, read_rule, reads_body
from acl_middleware.policy.suggestions import nearest, suggest

_WEBDAV: Final = "ACL COPY LOCK MKCALENDAR MKCOL MOVE PROPFIND PROPPATCH REPORT SEARCH UNLOCK"
_METHODS: Final = frozenset({*HTTPMethod.__members__, *_WEBDAV.split(), "LINK", "PURGE", "QUERY", "UNLINK", "WS", "*"})
_CONVERTERS: Final[Mapping[str, Literal["str", "int", "uuid", "path"]]] = {
    "str": "str",
    "int": "int",
    "uuid": "uuid",
    "path": "path",
}
_FLASK_PARAMETER = re.compile(r"<\s*+(?:(\w++)(?:\([^<>()]*+\))?\s*+:)?\s*+(\w++)\s*+>")

Path = tuple[str | PathParameter, ...]


def read_routes(tables: Iterable[Node], policy: Policy) -> dict[Node, Route]:
    routes = {}
    declared: dict[tuple[str, tuple[str | bool, ...]], Node] = {}
    for table in tables:
        for key, node in table.children().items():
            methods, path = _read_key(key, node)
            names = None if path is None else [piece.name for piece in path if isinstance(piece, PathParameter)]
            rule = read_rule(node, policy, names)
            if rule and "WS" in methods and reads_body(rule):
                node.error("A WebSocket has no body to read {form.…} or {json.…} from. Use the path or {query.…}.")
            if path is None:
                continue
            # A rule binds to the application's route whatever the names and types of its parameters.
            shape = tuple(piece if isinstance(piece, str) else piece.converter == "path" for piece in path)
            for method in sorted(methods):
                node.declares(declared, (method, shape), f"The {method} route of this shape")
            if rule:
                routes[node] = Route(key, methods, path, rule, node.location)
                node.stop_above(limits.ROUTES, len(routes), "routes")
    return routes


def _read_key(key: str, node: Node) -> tuple[frozenset[str], Path | None]:
    written, slash, rest = key.partition("/")
    methods = set(written.upper().replace(",", " ").split())
    if not slash or not methods or (not written[-1].isspace() and written.split()[-1].upper() not in _METHODS):
        example = f"GET {key}" if key.startswith("/") else "GET,POST /articles/{id}"
        node.error(f"A route key is methods, a space, and a path that starts with '/', as in {quoted(example)}.")
        return frozenset(), None
    for method in sorted(methods - _METHODS):
        hint = {"WEBSOCKET": " Did you mean 'WS'?", "ANY": "", "ALL": ""}.get(method, nearest(method, _METHODS))
        node.error(f"Unknown method {quoted(method)}.{hint or ' Separate methods with commas, or write * for all.'}")
    if "HEAD" in methods and methods.isdisjoint({"GET", "*"}):
        node.error("HEAD is checked as GET, so it has no rule of its own. Did you mean 'GET'?")
    return frozenset(methods - {"HEAD"}), _read_path(slash + rest, node)


def _read_path(text: str, node: Node) -> Path | None:
    if _FLASK_PARAMETER.search(text):
        ours = _FLASK_PARAMETER.sub(_our_spelling, text)
        node.error(f"Parameters are written in braces. Did you mean {quoted(ours)}?")
        return None
    pieces = BRACES.split(text)
    literals, parameters = pieces[::2], [_parameter(inside, node) for inside in pieces[1::2]]
    names = [parameter.name for parameter in parameters if parameter]
    if stray := re.search(r"[{}<>]", "".join(literals)):
        node.error(f"The path has a stray {stray[0]!r}. A parameter is written {{name}} or {{name:int}}.")
    elif "?" in "".join(literals):
        node.error("A route key has no query string. Read a query parameter in 'object', as {query.id}.")
    elif "" in literals[1:-1]:
        node.error("Two parameters touch, so nothing shows where the first ends. Put text between them.")
    elif len(set(names)) < len(names):
        node.error("The path has two parameters of one name. Rename one.")
    elif None not in parameters:
        pairs = zip(literals, [*parameters, None], strict=True)
        return tuple(piece for pair in pairs for piece in pair if piece)
    return None


def _our_spelling(flask: re.Match[str]) -> str:
    return f"{{{flask[2]}:{flask[1]}}}" if flask[1] in _CONVERTERS else f"{{{flask[2]}}}"


def _parameter(inside: str, node: Node) -> PathParameter | None:
    name, colon, converter = (piece.strip() for piece in inside.partition(":"))
    if not name.isidentifier():
        node.error(f"{quoted(name)} cannot name a parameter. Use letters, digits and '_', as in {{article_id}}.")
    elif not colon or converter in _CONVERTERS:
        return PathParameter(name, _CONVERTERS.get(converter, "str"))
    elif name in _CONVERTERS:
        node.error(f"The name comes before the converter. Did you mean '{{{converter}:{name}}}'?")
    else:
        node.error(f"Unknown converter {quoted(converter)}.{suggest(converter, _CONVERTERS)}")
    return None
