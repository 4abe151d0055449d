"""From the text of `--app` to the application, and to its routes."""

from __future__ import annotations

import importlib
import os
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Final, Protocol

from acl_middleware.cli.failures import Failure, unexpected
from acl_middleware.errors import ACLError
from acl_middleware.http.guards import layers
from acl_middleware.http.inspection import find_guard, sees_routes
from acl_middleware.http.routing.routes import AppRoute
from acl_middleware.names import quoted, suggest

_SPELLING: Final = re.compile(r"(?P<module>.+\.py|\w+(?:\.\w+)*)(?::(?P<attribute>\w+(?:\.\w+)*)(?P<call>\(\))?)?")
_ADAPTERS: Final = {"flask": "acl_flask", "starlette": "acl_starlette"}


class Views(Protocol):
    """What a framework knows of its routes beyond their paths."""

    def run_before(self, route: AppRoute) -> list[object]: ...

    def parameter_types(self, route: AppRoute) -> dict[str, object]: ...


def load_application(spelling: str) -> object:
    parts = _SPELLING.fullmatch(spelling)
    if parts is None:
        raise Failure(f"Expected an application such as 'blog:app' or 'blog:create_app()', not {quoted(spelling)}.")
    try:
        with redirect_stdout(sys.stderr):  # what it prints must not end up in an export
            found = _attribute(_module(parts["module"]), parts["attribute"] or "app")
            return found() if parts["call"] else found  # type: ignore[operator]
    except (Failure, ACLError):
        raise
    except (Exception, SystemExit) as error:
        raise Failure(f"Cannot load {quoted(spelling)}. {unexpected(error)}") from error


def framework_of(app: object) -> str | None:
    packages = (base.__module__.partition(".")[0] for base in type(app).__mro__)
    # Quart's application has a base class in Flask, but not its `wsgi_app`.
    return next(
        (name for name in packages if name == "starlette" or (name == "flask" and hasattr(app, "wsgi_app"))), None
    )


def routes_of(app: object) -> Sequence[AppRoute] | None:
    """None if they cannot be seen, as behind a generic middleware."""
    if guard := find_guard(app):
        return guard.routes() if sees_routes(guard) else None
    if framework := framework_of(app):
        # By name, because only the adapter of the framework in use can be imported.
        routes: Sequence[AppRoute] = importlib.import_module(f"{_ADAPTERS[framework]}.routes").app_routes(app)
        return routes
    return None


def views_of(app: object) -> Views:
    """For an application whose routes can be seen."""
    inner, framework = next((layer, name) for layer in layers(app) if (name := framework_of(layer)))
    views: Views = importlib.import_module(f"{_ADAPTERS[framework]}.views").Views(inner)
    return views


def _module(name: str) -> ModuleType:
    folder = Path.cwd()
    if name.endswith(".py"):
        file = Path(name).resolve()
        if not file.is_file():
            raise Failure(f"There is no file {quoted(name)}.")
        top = file
        while (top.parent / "__init__.py").is_file() and top.parent != top.parent.parent:
            top = top.parent
        folder = top.parent
        name = ".".join(file.with_suffix("").relative_to(folder).parts).removesuffix(".__init__")
    if os.fspath(folder) not in sys.path:
        sys.path.insert(0, os.fspath(folder))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise Failure(f"There is no module {quoted(name)} in {folder} or on Python's path.") from None
        raise


def _attribute(module: ModuleType, path: str) -> object:
    found: object = module
    for name in path.split("."):
        if not hasattr(found, name):
            public = [each for each in dir(found) if not each.startswith("_")]
            raise Failure(f"The module {module.__name__!r} has no {quoted(path)}.{suggest(name, public)}")
        found = getattr(found, name)
    return found
