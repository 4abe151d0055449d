"""A stand-in for authentication, which is an application's own job.

Do not copy this module: it believes a plain cookie, so that anyone can be anyone with one click.
A real `identify` returns the user id from a signed session or a verified token.
"""

from collections.abc import Mapping
from typing import Protocol

COOKIE = "demo_user"

PEOPLE = {
    "wanda": "writer",
    "will": "writer",
    "edith": "editor",
    "dana": "duty editor",
    "sam": "Sport manager",
    "morgan": "editor in chief",
}


class Request(Protocol):
    """Flask's or Starlette's."""

    @property
    def cookies(self) -> Mapping[str, str]: ...


def identify(request: Request) -> str | None:
    """The caller's id, or None for a visitor."""
    name = request.cookies.get(COOKIE)
    return name if name in PEOPLE else None
