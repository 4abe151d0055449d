"""A rule for each route. Where the application shows nothing, the guess is the closed one."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Final

from acl_middleware.cli.starter.models import Target, singular, snake
from acl_middleware.cli.starter.sign_in import Admits, package_of
from acl_middleware.http.routing.routes import WEBSOCKET, AppRoute
from acl_middleware.names import ANY_CONTROLLER
from acl_middleware.policy import Policy

ADMINISTER: Final = "administer"

_READING: Final = ("GET", "HEAD", "OPTIONS", WEBSOCKET)
_FRAMEWORKS: Final = ("apiflask", "fastapi", "flasgger", "flask_restx", "flask_smorest")
_ENTRANCES: Final = re.compile(r"(?:^|_)(?:log_?in|log_?out|sign_?in|sign_?up|register|health|healthz)$")
_PERMISSIONS: Final = {
    "delete": {"delete", "destroy", "remove"},
    "write": {"edit", "modify", "update"},
    # These send a form, but leave the object as it is.
    "read": {"comment", "follow", "like", "message", "subscribe", "unfollow", "unlike", "unsubscribe", "vote"},
}
_PLAIN_ACTIONS: Final = {"read": "show", "write": "edit", "delete": "delete"}
_PLAIN_WORDS: Final = {"by", "detail", "get", "id", "patch", "put", "read", "show", "view"}


@dataclass(frozen=True)
class Sighting:
    """What the application shows of one route and method."""

    method: str
    route: AppRoute
    admits: Admits
    target: Target | None


@dataclass(frozen=True)
class Guess:
    word: str
    """`public`, `authenticated`, or the name of an action."""
    target: Target | None = None
    doubt: str = ""


@dataclass(frozen=True)
class NewAction:
    requires: str | None = None
    allow: str | None = None


class Guesser:
    def __init__(self, policy: Policy, shows_sign_in: bool) -> None:
        self._policy = policy
        self._shows_sign_in = shows_sign_in
        self.actions: dict[str, dict[str, NewAction]] = defaultdict(dict)
        """By controller: those that the guesses name and the policy lacks."""
        self._views: dict[tuple[str, str], object] = {}
        """The view that an action is for alone, since nothing says that another does the same."""

    def guess(self, seen: Sighting) -> Guess:
        route, target = seen.route, seen.target
        name = snake(route.name.rpartition(".")[2]) or "use"
        if route.opaque and name != "static":  # a mount, whose view's name says little
            name = snake(str(route.path[0])) or name
        if seen.admits is Admits.ADMINISTRATORS:
            return Guess(self._declare(ANY_CONTROLLER, [ADMINISTER], NewAction()))
        if seen.admits is Admits.ANYONE:
            if (route.opaque and name == "static") or package_of(route.view) in _FRAMEWORKS or _ENTRANCES.search(name):
                return Guess("public")
            # What a visitor finds a row by, as in /reset_password/{token}, is not a row that they hold rights on.
            if self._shows_sign_in and not route.opaque and not (target and target.named):
                return Guess("public", doubt="no sign-in check was seen")
        if target:
            return self._on_object(seen, target, name)
        if seen.admits is Admits.SIGNED_IN:
            return Guess("authenticated", doubt="no object is checked" if route.parameters else "")
        return Guess(self._declare(ANY_CONTROLLER, [name, snake(route.name)], NewAction(), own=route.view))

    def _on_object(self, seen: Sighting, target: Target, name: str) -> Guess:
        nouns = snake(f"{target.controller} {target.model.name if target.model else ''}").split("_")
        words = [word for word in name.split("_") if singular(word) not in nouns and word not in nouns]
        by_method = "read" if seen.method in _READING else "delete" if seen.method == "DELETE" else "write"
        requires = next((key for key, verbs in _PERMISSIONS.items() if verbs.intersection(words)), by_method)
        if requires == "read" and seen.method not in (*_READING, "POST"):
            requires = by_method
        plain = _PLAIN_ACTIONS[requires]
        telling = [word for word in words if word not in _PLAIN_WORDS]
        if seen.route.view_class or set(telling) <= _PERMISSIONS["delete"] | _PERMISSIONS["write"]:
            stem = plain
        else:
            stem = "_".join(telling)
        anyone = self._shows_sign_in and seen.admits is Admits.ANYONE and seen.method in _READING and requires == "read"
        action = NewAction(requires, "everyone" if anyone else "authenticated")
        names = [stem, f"{plain}_{stem}" if stem != plain else snake(seen.route.name)]
        doubt = "" if target.model else f"no model was found for {target.controller}"
        return Guess(self._declare(target.controller, names, action), target, doubt)

    def _declare(self, controller: str, names: list[str], action: NewAction, own: object = None) -> str:
        """The first of the names that is free, or that already means the same."""
        candidates = (*names, *(f"{names[0]}_{number}" for number in range(2, 100_000)))
        return next(name for name in candidates if self._take(controller, name, action, own))

    def _take(self, controller: str, name: str, action: NewAction, own: object) -> bool:
        declared = controller in self._policy.controllers and self._policy.find_action(controller, name)
        if declared:
            return own is None and tuple(declared.requires or ()) == ((action.requires,) if action.requires else ())
        # A controller's action inherits the grants of the one of its name in `*`.
        related = [each for each in self.actions if each != controller and ANY_CONTROLLER in (each, controller)]
        if name in ("", "public", "authenticated") or any(name in self.actions[each] for each in related):
            return False
        if name in self._policy.declared_under and controller == ANY_CONTROLLER:
            return False
        if self._views.setdefault((controller, name), own) != own:
            return False
        return self.actions[controller].setdefault(name, action) == action
