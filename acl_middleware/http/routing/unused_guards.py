"""Finding each `@guard` that was put where it has no effect, so that nothing wider decides in its place."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any, Final

from acl_middleware.http.routing.decorator import GUARD_ATTRIBUTE, Stray, method_names, own_mark, view_name
from acl_middleware.http.routing.routes import AppRoute

_ENTRANCES: Final = ("dispatch_request", "dispatch", "__call__", "on_connect", "on_receive")
_MOST_LINKS: Final = 20_000


def on_container(container: object, what: str) -> tuple[Stray, ...]:
    mark = own_mark(container)
    return (Stray(mark, what, "Put it on each view, or map the routes in the policy."),) if mark else ()


def on_view(route: AppRoute, method: str | None, marked: bool) -> Iterator[Stray]:
    """`marked` says whether a mark covers that method."""
    view = route.view
    cls = route.view_class or (view if isinstance(view, type) else type(view))
    for name in method_names(method) if route.view_class else ():
        if own_mark(vars(cls).get(name)):
            return
        if base := next((base for base in cls.__mro__ if own_mark(vars(base).get(name))), None):
            advice = f"It is not inherited: define {name}() in {cls.__name__}, with a @guard."
            yield from _stray(vars(base)[name], f"{base.__name__}.{name}", advice, name in vars(cls))
    for base in cls.__mro__:
        for name in _ENTRANCES:
            yield from _stray(vars(base).get(name), f"{base.__name__}.{name}", "Put it on the class.")
    if not marked:
        advice = f"It is not inherited: give {cls.__name__} a @guard."
        for base in cls.__mro__[1:]:
            yield from _stray(base, base.__name__, advice, True)
        yield from _stray(view, view_name(view), advice, True)  # From the `decorators` of a base class.


def under_decorators(view: object) -> Iterator[Stray]:
    found = [view]
    for each in found:
        yield from _stray(each, view_name(each), "Put it above the decorator that hides it.", shared=True)
        found += [inner for inner in _enclosed(each) if isinstance(inner, FunctionType) and inner not in found]


def parts_of(app: object, skip: Iterable[object]) -> list[object]:
    """What can be found within an application that is guarded as a whole, down to any that has a guard of its own."""
    found, seen = [app], {id(app), *map(id, skip)}
    for each in found:
        attributes = attributes_of(each)
        for inner in () if GUARD_ATTRIBUTE in attributes else _links(each, attributes):
            if id(inner) not in seen and len(found) < _MOST_LINKS:
                seen.add(id(inner))
                found.append(inner)
    return [each for each in found if each is app or attributes_of(each)]


def on_parts(parts: Iterable[object]) -> tuple[Stray, ...]:
    advice = "Mount that application bare and add the middleware to it, or give it a protect() of its own."
    marked = filter(own_mark, parts)
    return tuple(stray for each in marked for stray in _stray(each, view_name(each), advice, shared=True))


def _links(holder: object, attributes: dict[str, Any]) -> Iterable[object]:
    if isinstance(holder, type):
        return [*holder.__mro__, *filter(own_mark, attributes.values())]
    if isinstance(views := attributes.get("view_functions"), dict):
        return views.values()
    if isinstance(routes := attributes.get("routes"), list):
        return routes
    for name in ("router", "endpoint", "view_class"):
        if name in attributes:
            return [attributes[name]]
    held = [*attributes.values(), *_enclosed(holder)]
    held += [value for table in held if type(table) is dict for value in table.values()]
    return [each for each in held if callable(each) and not issubclass(type(each), type)]


def _enclosed(function: object) -> Iterator[object]:
    if type(function) is partial:
        yield from (function.func, *function.args, *function.keywords.values())
    elif type(function) is MethodType:
        yield from (function.__self__, function.__func__)
    elif type(function) is FunctionType:
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # Not filled yet.
                yield cell.cell_contents


def attributes_of(holder: object) -> dict[str, Any]:
    # Proxies, such as Flask's `request`, may raise anything outside a request.
    with suppress(Exception):
        return dict(vars(holder))
    return {}


def _stray(holder: object, where: str, advice: str, overridable: bool = False, shared: bool = False) -> list[Stray]:
    mark = own_mark(holder)
    return [Stray(mark, where, advice, overridable, shared)] if mark else []
