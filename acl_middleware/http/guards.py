"""`Guard`: what ties an ACL to one application."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Final

from acl_middleware.acl import ACL, checker_of
from acl_middleware.errors import PolicyError
from acl_middleware.http.pipeline import Outcome, Pipeline, Settings, logger
from acl_middleware.http.routing.decorator import GUARD_ATTRIBUTE as GUARD_ATTRIBUTE
from acl_middleware.http.routing.pairing import Pairing
from acl_middleware.http.routing.routes import AppRoute
from acl_middleware.names import printable

GUARD_KEY: Final = "acl_middleware.guard"
"""Where the environ or the scope of a request has its guard."""


@dataclass(frozen=True)
class Audit:
    """Where an application and its route map disagree. `str()` gives a report."""

    unmapped: list[str]
    """The routes that have no entry and so are refused, as `GET /articles/{id:int}`."""
    unused: list[str]
    """The keys of the entries that fit no route."""

    def __str__(self) -> str:
        return "\n".join(self._findings()) or "Every route is mapped, and every entry fits a route."

    def _findings(self) -> list[str]:
        return [
            *(f"The route {printable(route)} is not mapped." for route in self.unmapped),
            *(f"The entry {printable(key)} fits no route." for key in self.unused),
        ]


@dataclass(frozen=True)
class Trial:
    """A made-up request, to be decided without running a handler."""

    method: str
    """Upper case, or `WS`."""
    path: str
    """Percent-encoded, below the application's root."""
    query: str = ""
    host: str = "localhost"
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


class Guard:
    """Returned by `protect`. Made by the library, never by an application."""

    def __init__(self, acl: ACL, settings: Settings, *, asynchronous: bool) -> None:
        self._acl = acl
        self._pipeline = Pipeline(checker_of(acl), settings, asynchronous=asynchronous)
        self._logged: set[str] = set()

    def audit(self) -> Audit:
        """Compare the application's routes, as they are now, with the map. Raises `PolicyError` for a mistake."""
        pairing = Pairing(self._acl.policy, self._routes())
        if pairing.problems:
            raise PolicyError(pairing.problems)
        return _audit(pairing)

    def _routes(self) -> Sequence[AppRoute]:
        raise NotImplementedError

    def _rehearse(self, trial: Trial, identity: object) -> Outcome | None:
        """None if the framework would answer by itself, with a 404, a 405, a redirect or a list of methods."""
        raise NotImplementedError

    def _check_routes_so_far(self) -> None:
        """An entry that fits no route yet is not reported, because its route may still be added."""
        pairing = Pairing(self._acl.policy, self._routes(), complete=False)
        if pairing.problems:
            raise PolicyError(pairing.problems)
        self._log_once(logging.WARNING, [*pairing.warnings, *Audit(_audit(pairing).unmapped, [])._findings()])

    def _bind(self, routes: Sequence[AppRoute]) -> Pairing:
        """Bind the routes that are about to be served."""
        pairing = Pairing(self._acl.policy, routes)
        self._log_once(logging.ERROR, pairing.problems)
        self._log_once(logging.WARNING, [*pairing.warnings, *_audit(pairing)._findings()])
        return pairing

    def _log_once(self, level: int, lines: Sequence[str]) -> None:
        for line in lines:
            if line not in self._logged:
                self._logged.add(line)
                logger.log(level, "%s", line)


def _audit(pairing: Pairing) -> Audit:
    unmapped = [
        f"{line.method} {line.path}" + (f" on {line.route.host}" if line.route and line.route.host else "")
        for line in pairing.coverage()
        if line.rule is None
    ]
    return Audit(list(dict.fromkeys(unmapped)), [entry.key for entry in pairing.unused()])
