"""Starlette's and FastAPI's routers as a tree of the library's routes."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from http import HTTPMethod
from typing import Any, Final, Literal

from starlette.applications import Starlette
from starlette.convertors import Convertor, IntegerConvertor, UUIDConvertor
from starlette.endpoints import HTTPEndpoint
from starlette.routing import Host, Mount, Route, Router, WebSocketRoute
from starlette.staticfiles import StaticFiles

from acl_middleware.http.guards import GUARD_ATTRIBUTE
from acl_middleware.http.routing import unused_guards
from acl_middleware.http.routing.decorator import Stray, own_mark, view_name
from acl_middleware.http.routing.routes import AppRoute, Path, joined
from acl_middleware.policy.requests import PathParameter
from acl_starlette import internals
from acl_starlette.aliases import inputs_of, inputs_of_any
from acl_starlette.conversion import PathFields, path_fields
from acl_starlette.gates import DEFAULT, FRONTEND, Gate, has_own_default, routes_by_itself

REST: Final = "rest"

_BELOW: Final[Path] = ("/", PathParameter(REST, "path"))
_INCLUDED: Final = "an included APIRouter"
_MIDDLEWARE_DEPTH: Final = 50


@dataclass
class Leaf:
    """Where routing ends and application code begins."""

    route: AppRoute
    source: object
    """Kept, so that the id under which the leaf is filed is not reused."""
    allowed: frozenset[str] | None = None
    """Any other method gets 405."""
    fields: PathFields = field(default_factory=dict)
    wrapped: bool = False
    """Whether code between the gate and the handler could change the request's method."""
    prefix_length: int = 0
    """Of a frontend's path, which the scope does not count into `root_path` as it does a mount's."""
    body_limit: int | None = None
    operation: object = None
    """What FastAPI knows of the handler's parameters and dependencies."""


@dataclass
class Branch:
    """A router: the application's, a mount's or an included one."""

    source: Any
    """The route that leads here; for the application's own router, None."""
    router: Router | None
    """None for an included router."""
    mount: AppRoute | None = None
    children: dict[Hashable, Leaf | Branch] = field(default_factory=dict)
    stamp: Any = None

    def routes(self) -> Iterator[AppRoute]:
        if self.mount:
            yield self.mount
        for child in self.children.values():
            yield from child.routes() if isinstance(child, Branch) else [child.route]


@dataclass(frozen=True)
class _Place:
    """What a router's routes take over from the mounts above it."""

    prefix: Path = ()
    host: str = ""
    host_parameters: tuple[str, ...] = ()
    inside: AppRoute | None = None
    routers: tuple[Router, ...] = ()
    strays: tuple[Stray, ...] = ()

    def under(self, container: object, what: str) -> _Place:
        return replace(self, strays=(*self.strays, *unused_guards.on_container(container, what)))

    def route(self, path: Path, methods: frozenset[str] | None, view: object, **details: Any) -> AppRoute:
        name = details.pop("name", None) or view_name(view)
        where: dict[str, Any] = {"host": self.host, "other_parameters": self.host_parameters, "inside": self.inside}
        details["strays"] = (*self.strays, *details.get("strays", ()))
        return AppRoute(joined([*self.prefix, *path]), methods, view, name, **where, **details)


def app_routes(app: Starlette) -> list[AppRoute]:
    return list(Scanner().scan(app).routes())


class Scanner:
    """`prepare` is called for each branch before its routes are read, and what it returns is the branch's stamp."""

    def __init__(self, prepare: Callable[[Branch], object] = lambda branch: None) -> None:
        self._prepare = prepare

    def scan(self, app: Starlette, router: Router | None = None) -> Branch:
        router = app.router if router is None else router
        place = _Place().under(app, "the application").under(router, "the application's router")
        return self._router(Branch(None, router), router, place)

    def _router(self, branch: Branch, router: Router, place: _Place) -> Branch:
        branch.stamp = self._prepare(branch)
        place = replace(place, routers=(*place.routers, router))
        copied = list(filter(own_mark, internals.copied_routers(router)))
        for route in list(router.routes):
            here, endpoint = place, getattr(route, "endpoint", route)
            for other in copied:
                if any(getattr(each, "endpoint", None) is endpoint for each in other.routes):
                    here = here.under(other, _INCLUDED)
            branch.children[id(route)] = self._node(route, route, here)
        for prefix, frontend in internals.frontends(router):
            served = place.route((prefix, *_BELOW), frozenset({"GET", "HEAD"}), frontend, name="frontend", opaque=True)
            served = replace(served, folder=True)
            branch.children.setdefault((FRONTEND, prefix), Leaf(served, frontend, prefix_length=len(prefix)))
        if has_own_default(router):
            default = router.default.app if isinstance(router.default, Gate) else router.default
            branch.children[DEFAULT] = _opaque(default, default, place)
        return branch

    def _node(self, route: Any, details: Any, place: _Place) -> Leaf | Branch:
        """`details` has the path and the dependencies, which for an included route are those of its inclusion."""
        if internals.is_included_router(route):
            branch = Branch(route, None)
            branch.stamp = self._prepare(branch)
            place = place.under(internals.included_router(route), _INCLUDED)
            for candidate in getattr(route, internals.CANDIDATES)():
                inner = internals.route_that_runs(candidate)
                branch.children[id(inner)] = self._node(inner, internals.details_of(candidate), place)
            return branch
        if isinstance(route, Route):
            return _endpoint(route, details, place)
        if isinstance(route, WebSocketRoute):
            described = place.route(_path(details), frozenset(), route.endpoint, websocket=True, **_declared(details))
            return Leaf(described, route, fields=path_fields(details), operation=details)
        if isinstance(route, Mount):
            *prefix, slash, _ = _path(route)
            place = replace(place, prefix=joined([*place.prefix, *prefix, str(slash).removesuffix("/")]))
            return self._mount(route, internals.mounted_app(route), type(route).handle is Mount.handle, place)
        if isinstance(route, Host):
            place = replace(place, host=route.host, host_parameters=(*place.host_parameters, *route.param_convertors))
            return self._mount(route, route.app, type(route).handle is Host.handle, place)
        return Leaf(place.route(_BELOW, None, route, websocket=True, mappable=False), route, wrapped=True)

    def _mount(self, route: Mount | Host, app: object, plain: bool, place: _Place) -> Leaf | Branch:
        router = app.router if isinstance(app, Starlette) else app
        if (
            not (plain and isinstance(router, Router) and _leads_to(route.app, app))
            or routes_by_itself(router)
            or hasattr(router, GUARD_ATTRIBUTE)
            or any(router is above for above in place.routers)
        ):
            return _opaque(route, app, place)
        mount = place.route(_BELOW, None, app, websocket=True, group=True)
        if router is not app:
            place = place.under(router, "a mounted application's router")
        return self._router(Branch(route, router, mount), router, replace(place, inside=mount))


def _opaque(source: object, app: object, place: _Place) -> Leaf:
    parts = unused_guards.parts_of(app, skip=place.routers)
    guards = [unused_guards.attributes_of(each).get(GUARD_ATTRIBUTE) for each in parts]
    described = place.route(
        _BELOW,
        None,
        app,
        websocket=True,
        opaque=True,
        folder=isinstance(app, StaticFiles),
        strays=unused_guards.on_parts(parts[1:]),
        inner_policies=tuple(guard.acl.policy for guard in guards if guard),
        inputs=inputs_of_any([each for each in parts if issubclass(type(each), Route)]),
    )
    return Leaf(described, source, wrapped=True, body_limit=internals.body_limit(source))


def _endpoint(route: Route, details: Any, place: _Place) -> Leaf:
    endpoint = route.endpoint
    view_class = endpoint if isinstance(endpoint, type) and issubclass(endpoint, HTTPEndpoint) else None
    methods = frozenset(details.methods) if details.methods else None
    if methods is None and view_class and _dispatches_plainly(view_class):
        served = {name for name in (*HTTPMethod.__members__, "QUERY") if getattr(view_class, name.lower(), None)}
        methods = frozenset(served | {"HEAD"} if "GET" in served else served)
    described = place.route(_path(details), methods, endpoint, view_class=view_class, **_declared(details))
    # A middleware is an instance that keeps the next application; Starlette's own wrappers are functions.
    wrapped = methods is None or hasattr(route.app, "app")
    return Leaf(
        described,
        route,
        methods,
        path_fields(details),
        wrapped,
        body_limit=internals.body_limit(details),
        operation=details,
    )


def _declared(details: Any) -> dict[str, Any]:
    return {"spelling": details.path, "inputs": inputs_of(details), "strays": _dependency_marks(details)}


def _dispatches_plainly(view_class: type) -> bool:
    names = ("__await__", "dispatch", "method_not_allowed")
    return all(getattr(view_class, name) is getattr(HTTPEndpoint, name) for name in names)


def _leads_to(outer: object, app: object) -> bool:
    """Whether a mount's middlewares, if it has any, end in the application that it was made with."""
    for _ in range(_MIDDLEWARE_DEPTH):
        if outer is app:
            return True
        outer = getattr(outer, "app", None)
    return False


def _dependency_marks(details: object) -> tuple[Stray, ...]:
    marks = [(own_mark(each.call), view_name(each.call)) for each in internals.dependants(details)[1:]]
    return tuple(Stray(m, f"the dependency {name}", "Put it on the handler.", shared=True) for m, name in marks if m)


def _path(route: Any) -> Path:
    convertors = route.param_convertors
    pieces = re.split(r"\{(\w+)\}", route.path_format)
    return joined(PathParameter(piece, _kind(convertors[piece])) if n % 2 else piece for n, piece in enumerate(pieces))


def _kind(convertor: Convertor[Any]) -> Literal["str", "int", "uuid", "path"]:
    if isinstance(convertor, IntegerConvertor):
        return "int"
    if isinstance(convertor, UUIDConvertor):
        return "uuid"
    return "path" if re.fullmatch(convertor.regex, "a/b") else "str"
