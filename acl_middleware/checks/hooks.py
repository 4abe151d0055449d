"""Application code that takes part in the action tier."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from acl_middleware.checks.principal import Principal, state_of
from acl_middleware.database.runners import is_async
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.names import quoted, split_action, suggest
from acl_middleware.policy.model import Policy

F = TypeVar("F", bound=Callable[..., Any])


class Context:
    """What a hook is asked about. Made by the library, never by an application."""

    def __init__(
        self, principal: Principal, action: str, target: str | None, options: Mapping[str, Any], load: Callable[[], Any]
    ) -> None:
        self.principal = principal
        """The caller. Its roles and permissions are those at this target."""
        self.action = action
        """The action, qualified by the target's controller, as in `account::transfer`."""
        self.target = target
        """The object's name. None in a `where` function, which speaks of many rows."""
        self.options = options
        """The `options=` of the call, or an empty dict."""
        self._load = load

    @property
    def request(self) -> Any:
        """The request, if the hook runs for one. Otherwise None."""
        return state_of(self.principal).request

    @property
    def object(self) -> Any:
        """The instance that was passed or resolved, or the target's row if its model is bound, or None."""
        return self._load()

    def __repr__(self) -> str:
        return f"<Context {self.action!r} on {self.target!r}>"


@dataclass(frozen=True, slots=True)
class Hook:
    function: Callable[[Context], Any]
    where: Callable[[Context, Any], Any] | None


class Hooks:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._registered: dict[str, Hook] = {}

    def register(self, action: str, where: Callable[[Context, Any], Any] | None) -> Callable[[F], F]:
        if not isinstance(action, str):
            raise InvalidInputError(f"Name the action, as in @acl.hook('account::transfer'), not {quoted(action)}.")
        qualifier, name = split_action(action)
        qualified = f"{qualifier or '*'}::{name}"
        declarations = (d for controller in self._policy.controllers.values() for d in controller.declarations.values())
        declared = [declaration.qualified for declaration in declarations if declaration.hook]
        if qualified not in declared:
            raise PolicyError(f"{quoted(qualified)} is not declared with hook = true.{suggest(qualified, declared)}")

        def decorate(function: F) -> F:
            if qualified in self._registered:
                raise PolicyError(f"{qualified!r} already has a hook.")
            self._registered[qualified] = Hook(function, where)
            return function

        return decorate

    def get(self, name: str) -> Hook:
        if name not in self._registered:
            raise PolicyError(f"{name!r} is declared with hook = true, but has no hook. Add one: @acl.hook({name!r}).")
        return self._registered[name]

    def any_is_async(self) -> bool:
        return any(is_async(hook.function) for hook in self._registered.values())
