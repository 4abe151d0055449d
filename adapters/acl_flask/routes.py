"""Flask's URL rules as the library's routes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Final, Literal

from flask import Flask
from werkzeug.routing import BaseConverter, IntegerConverter, Rule, UUIDConverter

from acl_middleware.http.routes import AppRoute, joined, parameter_names
from acl_middleware.policy.requests import PathParameter

_PARAMETER: Final = re.compile(r"<(?:\w+(?:\(.*?\))?:)?(\w+)>")


def app_routes(app: Flask) -> list[AppRoute]:
    return [route for _, route in described_rules(app)]


def described_rules(app: Flask) -> Iterator[tuple[Rule, AppRoute]]:
    """The rules that lead to a view."""
    for rule in app.url_map.iter_rules():
        if rule.build_only or rule.redirect_to is not None:
            continue
        view = app.view_functions.get(rule.endpoint)
        pieces = _PARAMETER.split(re.sub("/{2,}", "/", rule.rule) if rule.merge_slashes else rule.rule)
        path = joined(PathParameter(p, _kind(rule._converters[p])) if n % 2 else p for n, p in enumerate(pieces))
        route = AppRoute(
            path,
            _methods(rule),
            view,
            str(rule.endpoint),
            websocket=rule.websocket,
            view_class=getattr(view, "view_class", None),
            host=(rule.host if app.url_map.host_matching else rule.subdomain) or "",
            other_parameters=tuple(sorted(rule.arguments - set(parameter_names(path)))),
            opaque=str(rule.endpoint).rpartition(".")[2] == "static" and rule.rule.endswith("/<path:filename>"),
        )
        yield rule, route


def answers_options(rule: Rule) -> bool:
    """Whether Flask answers OPTIONS by itself, without calling the view."""
    return bool(getattr(rule, "provide_automatic_options", False))


def _methods(rule: Rule) -> frozenset[str] | None:
    if rule.websocket:
        return frozenset()
    if rule.methods is None:
        return None
    return frozenset(rule.methods - {"OPTIONS"} if answers_options(rule) else rule.methods)


def _kind(converter: BaseConverter) -> Literal["str", "int", "uuid", "path"]:
    if isinstance(converter, IntegerConverter):
        return "int"
    if isinstance(converter, UUIDConverter):
        return "uuid"
    return "str" if converter.part_isolating else "path"
