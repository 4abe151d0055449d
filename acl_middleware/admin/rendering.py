"""Templates and the style sheet."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from typing import Any, Final

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from acl_middleware.admin.messages import carried, link
from acl_middleware.management.directory import Directory
from acl_middleware.management.wording import Wording
from acl_middleware.names import MANAGER, printable
from acl_middleware.store import instants

STYLE_PAGE: Final = "admin.css"
STYLE: Final = (files("acl_middleware.admin") / "static" / STYLE_PAGE).read_bytes()


def _shown(value: object) -> object:
    """Besides being escaped as HTML, a name shows its control characters, with which it could pass for another."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


_TEMPLATES: Final = Environment(
    loader=PackageLoader("acl_middleware.admin"),
    autoescape=True,
    finalize=_shown,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals |= {"link": link, "carried": carried, "MANAGER": MANAGER}
_TEMPLATES.globals |= {"style": link(STYLE_PAGE, v=hashlib.sha256(STYLE).hexdigest()[:12])}
_TEMPLATES.filters["moment"] = instants.spell
_TEMPLATES.filters["exact"] = escape  # for a value that is sent back, and never shown


class _Asked(dict[str, str]):
    """Has no labels, and notes which were looked for."""

    def __init__(self) -> None:
        self.names: set[str] = set()

    def __contains__(self, name: object) -> bool:
        if isinstance(name, str):
            self.names.add(name)
        return False


async def render(directory: Directory, wording: Wording, template: str, values: Mapping[str, Any]) -> bytes:
    """A first pass finds the names on the page, so that their labels are read together."""

    def drawn(labels: Mapping[str, str]) -> bytes:
        return _TEMPLATES.get_template(template).render(values, wording=replace(wording, labels=labels)).encode()

    asked = _Asked()
    html: bytes = await directory.runner.call(drawn, asked)
    if labels := await directory.labels(asked.names):
        html = await directory.runner.call(drawn, labels)
    return html
