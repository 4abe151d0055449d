"""Templates and the style sheet."""

from __future__ import annotations

import hashlib
from datetime import datetime
from importlib.resources import files
from typing import Final

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from acl_middleware.admin.exchange import carried, link
from acl_middleware.names import printable
from acl_middleware.store import instants

STYLE_PAGE: Final = "admin.css"
STYLE: Final = (files("acl_middleware.admin") / "static" / STYLE_PAGE).read_bytes()


def _shown(value: object) -> object:
    """Besides being escaped as HTML, a name shows its control characters, with which it could pass for another."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _moment(value: int | datetime) -> str:
    return f"{instants.to_datetime(value) if isinstance(value, int) else value:%Y-%m-%d %H:%M}"


TEMPLATES: Final = Environment(
    loader=PackageLoader("acl_middleware.admin"),
    autoescape=True,
    finalize=_shown,
    undefined=StrictUndefined,
    auto_reload=False,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.globals |= {"link": link, "carried": carried}
TEMPLATES.globals |= {"style": link(STYLE_PAGE, v=hashlib.sha256(STYLE).hexdigest()[:12])}
TEMPLATES.filters["moment"] = _moment
