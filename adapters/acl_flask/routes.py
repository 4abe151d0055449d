"""Flask's URL rules as the library's routes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from types import CellType, FunctionType
from typing import Any, Final, Literal

from flask import Flask
from werkzeug.routing import BaseConverter, IntegerConverter, Rule, UUIDConverter

from acl_middleware.http.routing.routes import AppRoute, joined, parameter_names
from acl_middleware.http.routing.unused_guards import on_container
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
        static = str(rule.endpoint).rpartition(".")[2] == "static" and rule.rule.endswith("/<path:filename>")
        preflight = not answers_options(rule) and cors_answer(app, view) is not None
        strays = on_container(app, "the application")
        for name, blueprint in app.blueprints.items():
            if str(rule.endpoint).startswith(f"{name}."):
                strays += on_container(blueprint, f"the Blueprint {name!r}")
        route = AppRoute(
            path,
            _methods(rule, preflight),
            view,
            str(rule.endpoint),
            websocket=rule.websocket,
            view_class=getattr(view, "view_class", None),
            host=(rule.host if app.url_map.host_matching else rule.subdomain) or "",
            other_parameters=tuple(sorted(rule.arguments - set(parameter_names(path)))),
            opaque=static,
            folder=static,
            spelling=rule.rule,
            preflight=preflight,
            strays=strays,
        )
        yield rule, route


def answers_options(rule: Rule) -> bool:
    """Whether Flask answers OPTIONS by itself, without calling the view."""
    return bool(getattr(rule, "provide_automatic_options", False))


def cors_answer(app: Flask, view: Any) -> Callable[[], Any] | None:
    """Flask-CORS's `@cross_origin` answers OPTIONS from a wrapper. This is that wrapper, with the view taken out."""
    if "OPTIONS" not in getattr(view, "required_methods", ()) or not app.config.get("CORS_AUTOMATIC_OPTIONS", True):
        return None
    while (inner := getattr(view, "__wrapped__", None)) is not None:
        if isinstance(view, FunctionType) and view.__globals__.get("__name__") == "flask_cors.decorator":
            cells = view.__closure__ or ()
            if any(cell.cell_contents is inner for cell in cells):
                stand_in = CellType(app.make_default_options_response)
                closure = tuple(stand_in if cell.cell_contents is inner else cell for cell in cells)
                return FunctionType(view.__code__, view.__globals__, closure=closure)
        view = inner
    return None


def _methods(rule: Rule, preflight: bool) -> frozenset[str] | None:
    if rule.websocket:
        return frozenset()
    if rule.methods is None:
        return None
    return frozenset(rule.methods - {"OPTIONS"} if preflight or answers_options(rule) else rule.methods)


def _kind(converter: BaseConverter) -> Literal["str", "int", "uuid", "path"]:
    if isinstance(converter, IntegerConverter):
        return "int"
    if isinstance(converter, UUIDConverter):
        return "uuid"
    return "str" if converter.part_isolating else "path"
