"""The caller, as handlers and hooks see them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Final, Protocol
from uuid import UUID

from acl_middleware.database.runners import Runner, finish
from acl_middleware.engine.decision import AccessDenied, Decision
from acl_middleware.engine.facts import Claim, Facts, FromToken, user_of
from acl_middleware.engine.rules import permissions_held, roles_held
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.limits import KEY_LENGTH
from acl_middleware.names import ANONYMOUS, SITE, key_problem, quoted
from acl_middleware.policy.manager import warn_of_manager

UserId = str | int | UUID
Options = Mapping[str, Any]

UNLOADED: Final[Any] = object()
_TARGET: Final[Any] = type("Target", (), {"__repr__": lambda self: "<the request's target>"})()


def _bare_name(value: object, what: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | UUID):
        raise InvalidInputError(f"{what} must be a non-empty string, an int or a UUID, not {quoted(value)}.")
    if isinstance(value, int) and abs(value) >= 10**KEY_LENGTH:
        raise InvalidInputError(f"{what} must have at most {KEY_LENGTH} digits.")
    name = str.__str__(value) if isinstance(value, str) else str(int(value) if isinstance(value, int) else value)
    if problem := key_problem(name):
        raise InvalidInputError(f"{what} {problem}.")
    return name


def _token_names(kind: str, names: Iterable[UserId]) -> tuple[str, ...]:
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise InvalidInputError(f"An Identity's {kind}s must be a list of names, not {quoted(names)}.")
    return tuple(sorted({_bare_name(name, f"An Identity's {kind}") for name in names}))


@dataclass(frozen=True, init=False)
class Identity:
    """A user's id, with the groups and roles from a verified token. Return it from `identify`, or pass it as a user.

    Its roles count on every object. A role is ignored if it is unknown, a root role (such as the built-in superuser
    `manager`), or one that rows give. To make superusers through a token, assign the role to a group from the token.
    """

    id: UserId
    """A text, an int or a UUID, without `user:`."""
    groups: tuple[str, ...]
    """Names without `group:`, as in `["editors"]`."""
    roles: tuple[str, ...]
    """Names without `role:`, as in `["reviewer"]`."""

    def __init__(self, id: UserId, groups: Iterable[UserId] = (), roles: Iterable[str] = ()) -> None:
        _bare_name(id, "A user id")
        object.__setattr__(self, "id", id)
        object.__setattr__(self, "groups", _token_names("group", groups))
        object.__setattr__(self, "roles", _token_names("role", roles))
        if "manager" in self.roles:
            warn_of_manager("an Identity cannot give it, and its role 'manager' is ignored")

    def __acl_party__(self) -> str:
        return "user:" + _bare_name(self.id, "A user id")


def claim_of(identity: object) -> Claim:
    """What `identify` returned, checked and spelled as parties."""
    if identity is None:
        return None
    if type(identity) is str and 0 < len(identity) <= KEY_LENGTH and identity.isprintable():
        return f"user:{identity}"
    if type(identity) is int and identity.bit_length() < 64:
        return f"user:{identity}"
    if not isinstance(identity, Identity):
        return "user:" + _bare_name(identity, "The user id that identify returns (None for an anonymous caller)")
    user = "user:" + _bare_name(identity.id, "A user id")
    if not identity.groups and not identity.roles:
        return user
    return FromToken(user, tuple(f"group:{g}" for g in identity.groups), tuple(f"role:{r}" for r in identity.roles))


class Answering(Protocol):
    """What a principal asks of the checker, which itself makes principals."""

    @property
    def loop_runner(self) -> Runner: ...
    def blocking(self, instead: str) -> Runner: ...
    def user_id(self, user: object) -> object: ...
    def has_row(self, name: str) -> bool: ...
    async def check(self, runner: Runner, user: object, action: str, obj: object, options: Any) -> Decision: ...
    async def actions(self, runner: Runner, user: object, obj: object, options: Any) -> set[str]: ...
    async def facts(self, runner: Runner, user: object, obj: object) -> Facts: ...
    async def load_rows(self, runner: Runner, names: Sequence[str]) -> dict[str, Any]: ...


@dataclass(slots=True)
class PrincipalState:
    """What the library knows of a principal beyond its public members. `state_of` gives it."""

    checker: Answering
    identify: Callable[[Any], object]
    request: Any
    """None outside a request."""
    identity: Any = UNLOADED
    claimed: Claim = UNLOADED
    object: Any = UNLOADED
    answers: dict[tuple[str, str, str], bool | None] | None = None
    """Hooks' answers. The pipeline sets a dict for the length of one HTTP request; None remembers nothing."""
    facts: Facts | None = None
    """What the request's decision saw. The pipeline leaves it unset on a WebSocket, which lives too long."""
    denial: Decision | None = None
    """The last refusal that `require` raised. Django and others turn it into a 500 before a middleware sees it."""
    many_rows: bool = False
    """In a hook's `where`, which has no one target."""

    def claim(self) -> Claim:
        if self.claimed is UNLOADED:
            self.identified(self.identify(self.request))
        return self.claimed

    def identified(self, identity: Any) -> None:
        identity = self.checker.user_id(identity)
        self.identity, self.claimed = identity, claim_of(identity)


class Principal:
    """Who is calling, and what the guard decided about the request. Made by the library, never by an application.

    `groups`, `roles` and `permissions` are as the request's decision saw them. `can`, `require` and `actions`
    ask afresh.
    """

    decision: Decision
    """The guard's decision on the request."""

    def __init__(self, state: PrincipalState) -> None:
        self.action: str | None = None
        """The route's action."""
        self.target: str | None = None
        """The route's target, such as `article:7`."""
        self._state = state

    @property
    def user(self) -> str | None:
        """`user:alice`, or None for an anonymous caller."""
        return user_of(self._state.claim())

    @property
    def id(self) -> UserId | None:
        """The user's id as `identify` gave it, or None for an anonymous caller."""
        self._state.claim()
        identity: Identity | UserId | None = self._state.identity
        return identity.id if isinstance(identity, Identity) else identity

    @property
    def identity(self) -> Identity | None:
        """The caller as a plain value that pickles, for a background job. None for an anonymous caller."""
        self._state.claim()
        identity = self._state.identity
        return identity if identity is None or isinstance(identity, Identity) else Identity(identity)

    @property
    def groups(self) -> frozenset[str]:
        """Every group that contains the caller, as `group:editors`."""
        return _groups(self._known_facts("groups"))

    @property
    def roles(self) -> frozenset[str]:
        """The roles held at the target (at SITE if there is none), as `role:reviewer`."""
        self._at_target("roles")
        return frozenset(roles_held(self._known_facts("roles")))

    @property
    def permissions(self) -> frozenset[str]:
        """The permissions held on the target (on SITE if there is none)."""
        self._at_target("permissions")
        return frozenset(permissions_held(self._known_facts("permissions")))

    @property
    def object(self) -> Any:
        """The instance that the resolver returned, or the target's row if its model is bound, or None."""
        state = self._state
        if state.object is UNLOADED:
            if self.target is None or not state.checker.has_row(self.target):
                return None
            finish(self._load_object(state.checker.blocking("principal.aio.object")))
        return state.object

    def can(self, action: str, obj: Any = _TARGET, *, options: Options | None = None) -> Decision:
        """Check an action on an object, by default on the request's target."""
        return finish(self._check(self._state.checker.blocking("principal.aio.can"), action, obj, options))

    def require(self, action: str, obj: Any = _TARGET, *, options: Options | None = None) -> Decision:
        """As `can`, but a refusal raises `AccessDenied`, which the guard turns into its usual answer."""
        runner = self._state.checker.blocking("principal.aio.require")
        return required(finish(self._check(runner, action, obj, options)), self)

    def actions(self, obj: Any = _TARGET, *, options: Options | None = None) -> set[str]:
        """The names of the actions allowed on an object, by default on the request's target."""
        return finish(self._actions(self._state.checker.blocking("principal.aio.actions"), obj, options))

    @property
    def aio(self) -> AsyncPrincipal:
        """The async versions of whatever may read the database."""
        return AsyncPrincipal(self)

    def __repr__(self) -> str:
        return "<Principal, not yet identified>" if self._state.claimed is UNLOADED else f"<Principal {self.user!r}>"

    def __acl_party__(self) -> str | None:
        return self.user

    def _at_target(self, member: str) -> None:
        if self._state.many_rows:
            raise PolicyError(
                f"A where function speaks of many rows, so principal.{member} has no one answer there. "
                "Name the object, as in acl.permissions(context.principal, SITE), or let the policy test the role."
            )

    def _or_target(self, obj: Any) -> Any:
        if obj is not _TARGET:
            return obj
        self._at_target("can() without an object")
        return self.target

    async def _check(self, runner: Runner, action: str, obj: Any, options: Options | None) -> Decision:
        return await self._state.checker.check(runner, self, action, self._or_target(obj), options)

    async def _actions(self, runner: Runner, obj: Any, options: Options | None) -> set[str]:
        return await self._state.checker.actions(runner, self, self._or_target(obj), options)

    def _known_facts(self, name: str) -> Facts:
        return self._state.facts or finish(self._read_facts(self._state.checker.blocking(f"principal.aio.{name}")))

    async def _read_facts(self, runner: Runner) -> Facts:
        return self._state.facts or await self._state.checker.facts(runner, self, self.target or SITE)

    async def _load_object(self, runner: Runner) -> Any:
        state = self._state
        if state.object is UNLOADED:
            if self.target is None:
                return None
            state.object = (await state.checker.load_rows(runner, [self.target])).get(self.target)
        return state.object


class AsyncPrincipal:
    """`principal.aio`: each method is the async version of the principal's member of the same name."""

    def __init__(self, principal: Principal) -> None:
        self._principal = principal
        self._runner = state_of(principal).checker.loop_runner

    async def groups(self) -> frozenset[str]:
        """The async version of `Principal.groups`."""
        return _groups(await self._principal._read_facts(self._runner))

    async def roles(self) -> frozenset[str]:
        """The async version of `Principal.roles`."""
        return frozenset(roles_held(await self._principal._read_facts(self._runner)))

    async def permissions(self) -> frozenset[str]:
        """The async version of `Principal.permissions`."""
        return frozenset(permissions_held(await self._principal._read_facts(self._runner)))

    async def object(self) -> Any:
        """The async version of `Principal.object`."""
        return await self._principal._load_object(self._runner)

    async def can(self, action: str, obj: Any = _TARGET, *, options: Options | None = None) -> Decision:
        """The async version of `Principal.can`."""
        return await self._principal._check(self._runner, action, obj, options)

    async def require(self, action: str, obj: Any = _TARGET, *, options: Options | None = None) -> Decision:
        """The async version of `Principal.require`."""
        return required(await self.can(action, obj, options=options), self._principal)

    async def actions(self, obj: Any = _TARGET, *, options: Options | None = None) -> set[str]:
        """The async version of `Principal.actions`."""
        return await self._principal._actions(self._runner, obj, options)


def state_of(principal: Principal) -> PrincipalState:
    return principal._state


def known_principal(checker: Answering, identity: object) -> Principal:
    """A principal for what `identify` would have returned."""
    return Principal(PrincipalState(checker, lambda _: identity, None))


def view_of(principal: Principal, target: str | None, **changes: Any) -> Principal:
    """The same caller at another target."""
    view = copy.copy(principal)
    view.target, view._state = target, replace(principal._state, **changes)
    return view


def _groups(facts: Facts) -> frozenset[str]:
    return frozenset(party for party in facts.caller.parties if party.startswith("group:"))


def required(decision: Decision, asker: object = None) -> Decision:
    if not decision:
        for principal in (asker, active_principal.get()):  # None is active in a thread of the handler's own.
            if isinstance(principal, Principal):
                state_of(principal).denial = decision
        raise AccessDenied(decision)
    return decision


active_principal: ContextVar[Principal | None] = ContextVar("acl_middleware.checks.principal", default=None)
"""The principal of the request being handled. The history names it as the actor of each change."""


def actor_of(given: object = None) -> str | None:
    """The actor that was given or, inside a guarded request, its caller."""
    actor = active_principal.get() if given is None else given
    if actor is None:
        return None
    if isinstance(actor, Principal):
        return actor.user or ANONYMOUS
    if not isinstance(actor, str) or key_problem(actor.removeprefix("user:")):
        raise InvalidInputError(f"An actor is a Principal, or a short text such as 'user:alice', not {quoted(actor)}.")
    return actor
