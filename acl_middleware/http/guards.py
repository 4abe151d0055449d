"""What ties an ACL to one application.

`AppGuard` is what the adapters extend, and what the admin pages, the command and the test helpers use. An application
sees only `Guard`.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Final

from acl_middleware.acl import ACL, checker_of
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.http.by_columns import unfit_columns
from acl_middleware.http.pipeline import Identify, Outcome, Pipeline, Settings, logger
from acl_middleware.http.request.incoming import Incoming, Trial, overriding_methods
from acl_middleware.http.routing.decorator import GUARD_ATTRIBUTE as GUARD_ATTRIBUTE
from acl_middleware.http.routing.pairing import Pairing
from acl_middleware.http.routing.plans import OVERRIDDEN, Plan
from acl_middleware.http.routing.prefixes import reads_as_prefix
from acl_middleware.http.routing.route_map import RouteMap
from acl_middleware.http.routing.routes import AppRoute
from acl_middleware.names import printable

_LINKS: Final = ("app", "application", "wsgi_app", "asgi_app", "__self__", "__wrapped__")
"""The attributes in which middlewares customarily keep what they wrap."""

_LAYERS: Final = 100


@dataclass(frozen=True)
class Audit:
    """Where an application's routes and its route rules disagree. `str()` gives a report."""

    unmapped: list[str]
    """The routes that have no rule and so are refused, as `GET /articles/{id:int}`."""
    unused: list[str]
    """The keys of the route rules that fit no route."""

    @cached_property  # not a field, so that astuple and asdict give what they gave in 0.1.0
    def covered(self) -> dict[str, list[str]]:
        """For the key of each prefix rule, such as `* /admin/**`, the routes that it decides."""
        return {}

    def __str__(self) -> str:
        covered = [printable(f"The prefix {key} covers {', '.join(routes)}.") for key, routes in self.covered.items()]
        findings = _findings(self.unmapped, self.unused) or ["Every route is mapped, and every rule fits a route."]
        return "\n".join([*covered, *findings])


class Guard:
    """What `protect` and `FlaskACL.init_app` return. Made by the library, never by an application."""

    def __init__(self, guard: AppGuard) -> None:
        self._acl_guard = guard

    def audit(self) -> Audit:
        """Compare the application's routes, as they are now, with the route rules.

        Raises:
            PolicyError: A rule cannot be applied, as when it fits two routes.
        """
        return self._acl_guard.audit()


class AppGuard:
    asynchronous: ClassVar[bool]
    """Whether it serves ASGI."""

    def __init__(self, app: Any, acl: ACL, settings: Settings) -> None:
        self.app = app
        self.acl = acl
        self.pipeline = Pipeline(checker_of(acl), settings, asynchronous=self.asynchronous)
        self._logged: set[str] = set()

    def routes(self) -> Sequence[AppRoute]:
        """The application's routes, as they are now."""
        raise NotImplementedError

    def rehearse(self, trial: Trial, identity: object) -> Outcome | None:
        """None if the framework would answer by itself, with a 404, a 405, a redirect or a list of methods.

        A WSGI guard implements this, and an ASGI guard the async version.
        """
        return asyncio.run(self.rehearse_async(trial, identity))

    async def rehearse_async(self, trial: Trial, identity: object) -> Outcome | None:
        return self.rehearse(trial, identity)

    def stand_in(self, identity: object) -> Identify:
        """What takes the place of `identify` while a test acts as this caller."""
        return lambda request: identity

    def install(self) -> None:
        """Put the check in front of the application's handlers."""
        raise NotImplementedError

    def protect(self) -> Guard:
        """Check the routes so far, and install the check."""
        if hasattr(self.app, GUARD_ATTRIBUTE):
            raise InvalidInputError("The application is already protected.")
        # A rule that fits no route yet is not reported, because its route may still be added.
        pairing = self._pairing(self.routes(), complete=False)
        if pairing.problems:
            raise PolicyError(pairing.problems)
        self._log_once(logging.WARNING, [*pairing.warnings, *_findings(audit_of(pairing).unmapped, [])])
        self.install()
        setattr(self.app, GUARD_ATTRIBUTE, self)
        return Guard(self)

    def audit(self) -> Audit:
        pairing = self._pairing(self.routes())
        if pairing.problems:
            raise PolicyError(pairing.problems)
        return audit_of(pairing)

    def pair(self, routes: Sequence[AppRoute]) -> Pairing:
        """Pair the routes that are about to be served with their rules, and log what is amiss."""
        pairing = self._pairing(routes)
        audit = audit_of(pairing)
        self._log_once(logging.ERROR, pairing.problems)
        self._log_once(logging.WARNING, [*pairing.warnings, *_findings(audit.unmapped, audit.unused)])
        return pairing

    def _pairing(self, routes: Sequence[AppRoute], *, complete: bool = True) -> Pairing:
        pairing = Pairing(self.acl.policy, routes, complete=complete)
        rules = [*(line.rule for line in self.acl.policy.routes), *(line.rule for line in pairing.coverage())]
        pairing.problems += unfit_columns(rules, checker_of(self.acl).bindings, all_bound=False)
        return pairing

    def _log_once(self, level: int, lines: Sequence[str]) -> None:
        for line in lines:
            if line not in self._logged:
                self._logged.add(line)
                logger.log(level, "%s", line)


class MapGuard(AppGuard):
    """The guard of a generic middleware, which knows only the policy's routes."""

    def __init__(self, app: object, acl: ACL, settings: Settings) -> None:
        super().__init__(app, acl, settings)
        self.map = RouteMap(acl.policy.routes)
        self.packages = {str(cls.__module__).partition(".")[0] for each in layers(app) for cls in type(each).__mro__}
        """Those that the application is made of, as far as its wrappers show."""
        for line in filter(reads_as_prefix, acl.policy.routes if app is not None else ()):
            logger.warning(
                "%s matches only that very path: WSGIMiddleware and ASGIMiddleware take no prefixes. "
                "Write {rest:path} for the stars.",
                printable(line.key),
            )

    def routes(self) -> Sequence[AppRoute]:
        raise InvalidInputError(
            "WSGIMiddleware and ASGIMiddleware cannot list an application's routes; only protect() can."
        )

    def locate(self, incoming: Incoming, path: str) -> Plan:
        """Find the plan for a path below the application's root, and give the request its path parameters."""
        incoming.reads_empty_parts = not self.packages.isdisjoint(("django", "flask", "quart"))
        plan, incoming.values = self.map.find(incoming.method, incoming.websocket, path)
        if plan.rule is not None and not incoming.websocket:
            for method in overriding_methods(incoming):
                if self.map.find(method, False, path)[0] is not plan:
                    return OVERRIDDEN
        return plan


def layers(app: object) -> Iterator[object]:
    """An application and whatever it wraps, outermost first."""
    found = [app]
    for layer in found:
        yield layer
        inner = [getattr(layer, link, None) for link in _LINKS]
        if len(found) < _LAYERS:
            found += [each for each in inner if each is not None and not any(each is seen for seen in found)]


def audit_of(pairing: Pairing) -> Audit:
    unmapped: dict[str, None] = {}
    covered: dict[str, list[str]] = {}
    prefixes = pairing.prefix_keys()
    for line in pairing.coverage():
        route = f"{line.method} {line.path}" + (f" on {line.route.host}" if line.route and line.route.host else "")
        if line.rule is None:
            unmapped[route] = None
        elif line.origin in prefixes:
            covered.setdefault(line.origin, []).append(route)
    audit = Audit(list(unmapped), [line.key for line in pairing.unused()])
    audit.covered.update(covered)
    return audit


def _findings(unmapped: Sequence[str], unused: Sequence[str]) -> list[str]:
    return [
        *(f"The route {printable(route)} is not mapped." for route in unmapped),
        *(f"The route rule {printable(key)} fits no route." for key in unused),
    ]
