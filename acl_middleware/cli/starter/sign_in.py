"""Whom a view already admits, judged by the names of its decorators and dependencies."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum
from types import FunctionType
from typing import Any, Final

from acl_middleware.http.routing.routes import AppRoute

_PRIVILEGE: Final = re.compile(r"admin|super_?user|staff|role|permission", re.I)
_SIGN_IN: Final = re.compile(
    r"login|logged_?in|signed_?in|auth(?!or(?!i[sz]))|jwt|token|api_?key|current_\w*user|"
    r"require|only|owner|check|verify|ensure|protect",  # some check, so not for anyone
    re.I,
)
_OPTIONAL: Final = re.compile(r"optional|or_none|maybe", re.I)
_ADMIN_PACKAGES: Final = ("flask_admin", "sqladmin", "starlette_admin")
_WRAPPERS: Final = 50


class Admits(IntEnum):
    ANYONE = 0
    """As far as can be seen. The view's own code may check."""
    SIGNED_IN = 1
    ADMINISTRATORS = 2


def admits(route: AppRoute, method: str, run_before: Iterable[object]) -> Admits:
    views = [route.view, getattr(route.view_class, method.lower(), None)]
    found = [_of_function(wrapper) for view in views for wrapper in _layers(view)[:-1]]
    found += [_of_function(each) for each in getattr(route.view_class, "method_decorators", ())]
    found += _of_dependencies(list(run_before))
    segments = "".join(piece if isinstance(piece, str) else "*" for piece in route.path).split("/")
    if ("admin" in segments or package_of(route.view) in _ADMIN_PACKAGES) and "login" not in segments:
        found.append(Admits.ADMINISTRATORS)
    return max(found, default=Admits.ANYONE)


def package_of(view: object) -> str:
    return str(getattr(view, "__module__", "")).partition(".")[0]


def innermost(view: object) -> Any:
    return _layers(view)[-1]


def _layers(view: Any) -> list[Any]:
    layers = [getattr(view, "__func__", view)]
    while len(layers) < _WRAPPERS and (inner := getattr(layers[-1], "__wrapped__", None)) is not None:
        layers.append(inner)
    return layers


def _of_dependencies(dependencies: list[Any]) -> Iterator[Admits]:
    for each in dependencies:
        if hasattr(each, "scheme_name"):  # one of FastAPI's security schemes
            yield Admits.SIGNED_IN if getattr(each, "auto_error", True) else Admits.ANYONE
        elif not isinstance(each, type):  # a class only gathers parameters, as OAuth2PasswordRequestForm does
            yield from map(_of_function, _layers(each))


def _of_function(function: Any) -> Admits:
    if not isinstance(function, FunctionType):
        return _of_name(type(function).__name__)
    # `wraps` leaves the code's own name, which has the decorator's in it: `login_required.<locals>.decorated_view`.
    found = _of_name(function.__code__.co_qualname)
    settings = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            settings[name] = cell.cell_contents
    if found and settings.get("optional") is True:
        return Admits.ANYONE
    if found and (settings.get("superuser") is True or isinstance(settings.get("role"), str | list | tuple)):
        return Admits.ADMINISTRATORS
    return found


def _of_name(name: str) -> Admits:
    if _OPTIONAL.search(name):
        return Admits.ANYONE
    return Admits.ADMINISTRATORS if _PRIVILEGE.search(name) else Admits(bool(_SIGN_IN.search(name)))
