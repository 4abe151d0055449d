"""From what a request holds to values that the newsroom can use."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from demo_app.models import BODY_LENGTH, TITLE_LENGTH
from demo_app.people import PEOPLE

Fields = Mapping[str, object]


class FormError(Exception):
    """Its text is shown to the user."""


class Story(NamedTuple):
    title: str
    body: str


def story(form: Fields) -> Story:
    title, body = _text(form, "title").strip(), _text(form, "body").replace("\r\n", "\n").strip()
    if not 0 < len(title) <= TITLE_LENGTH:
        raise FormError(f"The headline must have 1 to {TITLE_LENGTH} characters.")
    if len(body) > BODY_LENGTH:
        raise FormError(f"The story must have at most {BODY_LENGTH:,} characters.")
    return Story(title, body)


def breaking(form: Fields) -> bool:
    """The same field and value that the restriction in policy.toml tests."""
    return _text(form, "breaking") == "yes"


def page_number(query: Fields) -> int:
    text = _text(query, "page") or "1"
    if not re.fullmatch(r"[1-9][0-9]{0,8}", text):
        raise FormError("The page must be a number, 1 or more.")
    return int(text)


def person(form: Fields) -> str:
    """Empty for a visitor."""
    name = _text(form, "person")
    if name and name not in PEOPLE:
        raise FormError(f"The person must be one of {', '.join(PEOPLE)}.")
    return name


def way_back(form: Fields) -> str:
    """A path on this site, whatever the form says."""
    path = _text(form, "back")
    return path if re.fullmatch(r"(/[a-z0-9]+)+", path) else "/"


def _text(fields: Fields, name: str) -> str:
    value = fields.get(name, "")
    if not isinstance(value, str) or "\0" in value:
        raise FormError(f"The {name} must be plain text.")
    return value
