"""A loaded policy: plain, validated values, and the look-ups along the controller chain."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE, key_problem, quoted, split_action
from acl_middleware.policy.permissions import DEFAULT, Permissions
from acl_middleware.policy.requests import Restriction, Route
from acl_middleware.policy.suggestions import suggest


@dataclass(frozen=True, slots=True)
class BeforeRule:
    kind: Literal["allow_if_any", "allow_if_all", "deny_if_any", "deny_if_all"]
    actions: tuple[str, ...]
    """As written; `Policy.listed_action` resolves each."""

    @property
    def allows(self) -> bool:
        return self.kind.startswith("allow")

    @property
    def needs_all(self) -> bool:
        return self.kind.endswith("all")


@dataclass(frozen=True, slots=True)
class Declaration:
    """What one controller says about one action. None means "not stated here"."""

    controller: str
    name: str
    requires: tuple[str, ...] | None = None
    template: bool | None = None
    title: str | None = None
    allow: tuple[str, ...] = ()
    before: tuple[BeforeRule, ...] = ()
    hook: bool = False
    cache: bool | None = None

    @property
    def qualified(self) -> str:
        return f"{self.controller}::{self.name}"


@dataclass(frozen=True, slots=True)
class Controller:
    name: str
    chain: tuple[str, ...]
    """Itself, each controller that it extends, and `*`."""
    declarations: Mapping[str, Declaration] = field(default_factory=dict)
    module: str | None = None
    """From the nearest controller on the chain that states it, as are `hide` and `missing`."""
    hide: bool = False
    missing: int | None = None


@dataclass(frozen=True, slots=True)
class Role:
    name: str
    """As a party: `role:editor`."""
    title: str | None = None
    root: bool = False
    grants: tuple[str, ...] = ()
    """Permissions that count as granted, as `denies` count as denied, on each object where the role is held."""
    denies: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Action:
    """An action as one controller sees it: its declarations merged up the chain."""

    controller: str
    name: str
    qualified: str
    spellings: tuple[str, ...]
    """`controller::name` for each controller on the chain: the names that a grant, deny or template may use."""
    declarations: tuple[Declaration, ...]
    """Nearest first."""
    requires: tuple[str, ...] | None
    template: bool
    title: str
    cache: bool

    def required_on(self, target: str) -> tuple[str, ...]:
        if self.requires is not None:
            return self.requires
        return () if target in (SITE, ROOT) else (DEFAULT,)


@dataclass(frozen=True, eq=False)
class Policy:
    permissions: Permissions
    controllers: Mapping[str, Controller]
    """Always has `*`."""
    roles: Mapping[str, Role]
    """By party name. Always has `role:manager`."""
    routes: tuple[Route, ...] = ()
    restrictions: tuple[Restriction, ...] = ()
    """Shortest path first."""
    mode: Literal["enforce", "report"] = "enforce"
    unrestricted: Literal["refuse", "allow"] = "refuse"
    enforce_restrictions: bool = True
    missing: int = 403
    """The status for an unknown object, where its controller states none."""
    warnings: list[str] = field(default_factory=list)
    ungrantable: Mapping[str, str] = field(default_factory=dict)
    """Why an action cannot be granted, under each `controller::name` that could spell it."""
    _actions: dict[tuple[str, str], Action] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def declared_under(self) -> Mapping[str, set[str]]:
        """For each bare action name, the controllers that declare it and all that those extend."""
        found: dict[str, set[str]] = {}
        for controller in self.controllers.values():
            for name in controller.declarations:
                found.setdefault(name, set()).update(controller.chain)
        return found

    @cached_property
    def carrying_roles(self) -> Mapping[str, Role]:
        return {name: role for name, role in self.roles.items() if role.grants or role.denies}

    def controller(self, name: object) -> Controller:
        if not isinstance(name, str) or name not in self.controllers:
            known = self.controllers.keys() - {ANY_CONTROLLER}
            raise InvalidInputError(f"Controller {quoted(name)} is not declared.{suggest(str(name), known)}")
        return self.controllers[name]

    def family(self, controller: str) -> list[str]:
        """A controller and all that extend it, leaving out `*`, which has no objects."""
        return [c.name for c in self.controllers.values() if controller in c.chain and c.name != ANY_CONTROLLER]

    def controller_of(self, obj: str) -> str:
        """The controller of a well-formed object; `*` for SITE and ROOT."""
        controller, colon, key = obj.partition(":")
        if not colon:
            if obj in (SITE, ROOT):
                return ANY_CONTROLLER
            raise InvalidInputError(
                f"{quoted(obj)} is not an object: expected '<controller>:<key>', SITE ('site') or ROOT ('root')."
            )
        if controller == ANY_CONTROLLER:
            raise InvalidInputError(f"{quoted(obj)} is not an object: the * controller has no objects of its own.")
        self.controller(controller)
        if problem := key_problem(key):
            raise InvalidInputError(f"The key of {quoted(obj)} {problem}.")
        return controller

    def action_names(self, controller: str) -> set[str]:
        return {name for link in self.controllers[controller].chain for name in self.controllers[link].declarations}

    def find_action(self, controller: str, name: str) -> Action | None:
        """The action of that bare name on a declared controller's chain."""
        if found := self._actions.get((controller, name)):
            return found
        chain = self.controllers[controller].chain
        declarations = tuple(d for link in chain if (d := self.controllers[link].declarations.get(name)))
        if not declarations:
            return None
        found = Action(
            controller=controller,
            name=name,
            qualified=f"{controller}::{name}",
            spellings=tuple(f"{link}::{name}" for link in chain),
            declarations=declarations,
            requires=next((d.requires for d in declarations if d.requires is not None), None),
            template=next((d.template for d in declarations if d.template is not None), False),
            title=next((d.title for d in declarations if d.title is not None), name),
            cache=next((d.cache for d in declarations if d.cache is not None), True),
        )
        return self._actions.setdefault((controller, name), found)

    def action(self, action: object, controller: str = ANY_CONTROLLER) -> Action:
        """An action asked of a controller's object. For `*` (SITE, ROOT, no object) it starts at the qualifier."""
        if not isinstance(action, str):
            raise InvalidInputError(f"An action is named by a text such as 'article::edit', not {quoted(action)}.")
        qualifier, name = split_action(action)
        if qualifier is not None:
            self.controller(qualifier)
            chain = self.controllers[controller].chain
            if controller == ANY_CONTROLLER:
                controller = qualifier
            elif qualifier not in chain:
                raise InvalidInputError(
                    f"Action {quoted(action)} cannot be asked of controller {controller!r}, "
                    f"whose chain is {', '.join(chain)}."
                )
        if found := self.find_action(controller, name):
            return found
        elsewhere = [f"{c.name}::{name}" for c in self.controllers.values() if name in c.declarations]
        hint = suggest(name, self.action_names(controller))
        if elsewhere:
            hint = f" Did you mean {' or '.join(map(repr, elsewhere[:3]))}?"
        raise InvalidInputError(f"Action {quoted(name)} is not declared for controller {controller!r}.{hint}")

    def listed_action(self, action: str, controller: str) -> Action:
        """An action that a `before` rule or a restriction lists, while deciding for that controller.

        It is looked up from that controller, as `check` would, unless its qualifier is off that chain.
        """
        qualifier, _ = split_action(action)
        on_chain = qualifier is None or qualifier in self.controllers[controller].chain
        return self.action(action, controller if on_chain else ANY_CONTROLLER)

    def consulted(self, action: Action) -> list[Action]:
        """An action and every action that its `before` rules list, directly or not."""
        found, seen = [action], {action}
        for current in found:
            for name in (name for d in current.declarations for rule in d.before for name in rule.actions):
                if (listed := self.listed_action(name, current.controller)) not in seen:
                    seen.add(listed)
                    found.append(listed)
        return found
