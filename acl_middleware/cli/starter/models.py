"""The application's models, and which row a path's parameter stands for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Final
from uuid import UUID

from sqlalchemy import Column, inspect
from sqlalchemy.orm import Mapper

from acl_middleware.cli.starter.sign_in import innermost
from acl_middleware.http.routing.routes import AppRoute
from acl_middleware.names import ROOT, SITE
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.mappers import unique_attributes
from acl_middleware.policy.requests import PathParameter

_KEY_NAME: Final = re.compile(r"(?:(\w+)_)?(?:id|pk|key|uuid)")


@dataclass(frozen=True)
class Model:
    mapper: Mapper[Any]
    controller: str
    bound: bool

    @property
    def name(self) -> str:
        return self.mapper.class_.__name__

    @property
    def columns(self) -> dict[str, Column[Any]]:
        return {name: column for name, column in self.mapper.columns.items() if isinstance(column, Column)}

    @property
    def keys(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.primary_key]

    @property
    def key_kind(self) -> str | None:
        """`int` or `uuid`, where the key is one such column."""
        if len(self.keys) != 1:
            return None
        try:
            return kind_of(self.columns[self.keys[0]].type.python_type)
        except NotImplementedError:
            return None

    @property
    def unique(self) -> list[str]:
        """The other columns that tell one row from the rest."""
        return [name for name in unique_attributes(self.mapper) if name not in self.keys]

    def goes_by(self, noun: str) -> bool:
        names = (self.controller, snake(self.name), getattr(self.mapper.local_table, "name", ""))
        return any(noun in (name, f"{name}s", f"{name}es") or singular(noun) == singular(name) for name in names)


@dataclass(frozen=True)
class Target:
    controller: str
    parameter: str
    model: Model | None = None
    by: str | None = None
    named: bool = True
    """Whether the path says what it is. If not, the guess rests on a column's name or on the view's code."""


def find_models(routes: Iterable[AppRoute], bindings: Iterable[Binding]) -> list[Model]:
    """The bound models, those that the views' modules import, and all that share a base with either."""
    bound = {binding.mapper: binding.controller for binding in bindings}
    spaces = {id(space): space for route in routes if (space := getattr(_code_of(route), "__globals__", None))}
    values = [value for space in spaces.values() for value in space.values()]
    values += [inner for value in values if type(value) is ModuleType for inner in vars(value).values()]
    # Not isinstance, which a proxy such as Flask's `request` answers by raising.
    seen = (inspect(value, raiseerr=False) for value in values if issubclass(type(value), type))
    registries = {mapper.registry for mapper in (*bound, *seen) if isinstance(mapper, Mapper)}
    mappers = sorted((m for each in registries for m in each.mappers), key=lambda m: (m not in bound, str(m)))
    return [Model(m, bound.get(m) or _controller(snake(m.class_.__name__)), m in bound) for m in mappers]


def kinds_of(route: AppRoute, types: Mapping[str, object]) -> dict[str, str]:
    """Each path parameter's converter, or the one that its annotation amounts to."""
    parameters = (piece for piece in route.path if isinstance(piece, PathParameter))
    return {piece.name: kind_of(types.get(piece.name)) or piece.converter for piece in parameters}


def kind_of(annotation: object) -> str | None:
    return "int" if annotation is int else "uuid" if annotation is UUID else None


def find_target(route: AppRoute, kinds: Mapping[str, str], models: list[Model]) -> Target | None:
    """The last parameter that stands for something: `/folders/{id}/articles/{page}` is about a folder."""
    names = getattr(getattr(_code_of(route), "__code__", None), "co_names", ())
    in_view = [model for model in models if model.name in names]
    for before, piece in reversed(list(zip(route.path, route.path[1:], strict=False))):
        if isinstance(piece, PathParameter) and isinstance(before, str) and not route.opaque:
            noun = snake(before.strip("/").rpartition("/")[2])
            if found := _target(piece.name, kinds[piece.name], noun, models, in_view):
                return found
    return None


def _target(parameter: str, kind: str, noun: str, models: list[Model], in_view: list[Model]) -> Target | None:
    name = snake(parameter)
    like_key = _KEY_NAME.fullmatch(name)
    stem = like_key[1] if like_key else name.rpartition("_")[0]
    named = [model for word in (stem, noun, name) if word for model in models if model.goes_by(word)]
    for model in named[:1]:
        column = next((c for c in (name, name.removeprefix(f"{stem}_")) if c in (*model.keys, *model.unique)), None)
        if column is None and not like_key and kind == "str" and model.key_kind:
            column = _only([c for c in model.unique if c.endswith(name) or c in ("slug", "username", "name")])
        if column or like_key or kind != "str" or name not in model.columns:
            return Target(model.controller, parameter, model, column if column in model.unique else None)
        return None  # a column that many rows share
    if "page" in (name, noun):
        return None
    used = _only([model for model in in_view if kind in (model.key_kind, "str")])
    if used and (like_key or kind in ("int", "uuid")) and not stem:
        return Target(used.controller, parameter, used)
    if like_key or noun != singular(noun):
        return Target(_controller(stem if like_key and stem else singular(noun)), parameter)
    for candidates in (in_view, models):
        if holder := _only([model for model in candidates if name in model.unique]):
            return Target(holder.controller, parameter, holder, name, named=False)
    return None


def snake(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "_", re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", text).lower()).strip("_")[:100]


def singular(noun: str) -> str:
    return re.sub(r"(?<=[^su])(?<!new)s$", "", re.sub("ies$", "y", noun))


def _controller(noun: str) -> str:
    return noun if noun not in ("", SITE, ROOT) else f"{noun}_item".lstrip("_")


def _only(candidates: list[Any]) -> Any:
    return candidates[0] if len(candidates) == 1 else None


def _code_of(route: AppRoute) -> Any:
    methods = (getattr(route.view_class, name, None) for name in ("get", "post", "put", "patch", "delete"))
    return innermost(next(filter(None, methods), route.view))
