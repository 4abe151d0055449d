"""The write verbs, once, for `acl`, `acl.aio`, `acl.transaction()` and `acl.using(session)`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, Final, Generic, NamedTuple, Protocol, TypeVar

from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.names import (
    CREATOR,
    CROWDS,
    MANAGER,
    PARTY_KINDS,
    ROOT,
    SITE,
    key_problem,
    parse_party,
    parse_role,
    quoted,
)
from acl_middleware.policy.manager import warn_of_manager
from acl_middleware.store import instants


class Change(NamedTuple):
    verb: str
    """The name of the `Writer` method that makes it."""
    arguments: tuple[Any, ...]
    """Well formed. What depends on the stored data is checked under the lock."""
    origin: str | None = None
    """Where it came from, such as a row of a file, for error messages."""


class _DefaultParent(str):
    pass


DEFAULT_PARENT: Final[str] = _DefaultParent(SITE)
"""SITE, when the caller named no parent. A tracked row then stays under its own parent."""


_GIVING_VERBS: Final = frozenset({"grant", "deny", "grant_action", "deny_action", "set_access"})

R = TypeVar("R", covariant=True)


class Names(Protocol):
    """Spells what an application passes for an object or a party."""

    def name_of(self, obj: object) -> str: ...
    def party_of(self, party: object) -> object: ...


class Verbs(ABC, Generic[R]):
    """The write verbs of `acl`, `acl.aio`, `acl.transaction()` and `acl.using(session)`."""

    def __init__(self, names: Names) -> None:
        self._names = names

    def add_object(
        self,
        obj: object,
        *,
        parent: object = DEFAULT_PARENT,
        inherit: bool = True,
        via: str | None = None,
        creator: object = None,
    ) -> R:
        """Add an object to the tree.

        Args:
            parent: The object above it. `None` means `ROOT` alone.
            inherit: Whether grants on the parent reach it.
            via: An action of the parent. The object starts with that action's template, or with a copy of the grants
                that reach the parent if there is none, and does not inherit.
            creator: The user for whom `creator` stands in templates.

        Raises:
            ConflictError: The object exists, and was added with other arguments.
        """
        above = parent if parent is DEFAULT_PARENT else self._parent(parent)
        made_by = None if creator is None else self._party(creator, ("user",), "creator")
        via = None if via is None else _name(via, "An action")
        return self._change("add_object", self._ordinary(obj, "added"), above, _flag(inherit, "inherit"), via, made_by)

    def move(self, obj: object, parent: object) -> R:
        """Put an object, with all below it, under another parent. `None` means `ROOT` alone.

        Raises:
            ConflictError: The object would lie below itself.
        """
        return self._change("move", self._ordinary(obj, "moved"), self._parent(parent))

    def set_inherit(self, obj: object, flag: bool) -> R:
        """Choose whether grants on the parent reach this object. Denies and roles always do."""
        return self._change("set_inherit", self._ordinary(obj, "cut off"), _flag(flag, "flag"))

    def remove_object(self, obj: object, *, recursive: bool = False) -> R:
        """Remove an object with its grants, denies and roles, so that a reused key starts clean.

        Raises:
            ConflictError: It has children, and `recursive` is false.
        """
        return self._change("remove_object", self._ordinary(obj, "removed"), _flag(recursive, "recursive"))

    def add_member(self, group: str, *, member: object, expires: datetime | None = None) -> R:
        """Put a user or a group into a group: `add_member("group:editors", member="user:alice")`.

        Raises:
            ConflictError: A group would contain itself.
        """
        return self._change("add_member", *self._membership(group, member), _instant(expires))

    def remove_member(self, group: str, *, member: object) -> R:
        """Take a user or a group out of a group."""
        return self._change("remove_member", *self._membership(group, member))

    def assign(self, party: object, role: str, obj: object, *, expires: datetime | None = None) -> R:
        """Give a party a role on an object and all below it. On `ROOT`, it holds everywhere.

        `role:manager` is a built-in superuser: whoever holds it may do everything there.
        """
        assignment = self._assignment(party, role, obj)
        if role == "manager" and assignment[2] not in (ROOT, SITE):
            warn_of_manager(
                "whoever is assigned 'manager' on an object may do everything on it and below it",
                "If you mean the superuser, write 'role:manager'.",
            )
        return self._change("assign", *assignment, _instant(expires))

    def unassign(self, party: object, role: str, obj: object) -> R:
        """Take back a role that `assign` gave to this party on this object."""
        return self._change("unassign", *self._assignment(party, role, obj))

    def grant(self, party: object, permission: str, obj: object, *, expires: datetime | None = None) -> R:
        """Give a party a permission on an object, and on all below it that inherits.

        It replaces the same party's earlier grant **or deny** of that permission on that object.
        """
        return self._change("grant", *self._entry(party, permission, obj), _instant(expires))

    def deny(self, party: object, permission: str, obj: object, *, expires: datetime | None = None) -> R:
        """Take a permission away from a party on an object and all below it, whatever is granted.

        It replaces the same party's earlier grant of that permission on that object. It does not stop a superuser.
        """
        return self._change("deny", *self._entry(party, permission, obj), _instant(expires))

    def revoke(self, party: object, permission: str, obj: object) -> R:
        """Remove a party's grant or deny of a permission on this very object."""
        return self._change("revoke", *self._entry(party, permission, obj))

    def grant_action(self, party: object, action: str, *, expires: datetime | None = None) -> R:
        """Give a party the right to an action, such as `article::delete`, in place of its earlier grant or deny of it.

        The party still needs the permissions that the action requires on the object.
        """
        return self._change("grant_action", self._party(party), _name(action, "An action"), _instant(expires))

    def deny_action(self, party: object, action: str, *, expires: datetime | None = None) -> R:
        """Deny a party an action, in place of its earlier grant of it. It does not stop a superuser."""
        return self._change("deny_action", self._party(party), _name(action, "An action"), _instant(expires))

    def revoke_action(self, party: object, action: str) -> R:
        """Remove a party's grant or deny of an action."""
        return self._change("revoke_action", self._party(party), _name(action, "An action"))

    def set_access(self, party: object, permission: str, obj: object) -> R:
        """Grant a permission, and remove the party's other grants on the object."""
        return self._change("set_access", *self._entry(party, permission, obj))

    def define_access_type(self, name: str, permissions: Iterable[str]) -> R:
        """Make or change a type of access: a permission that includes the given ones."""
        if problem := key_problem(_name(name, "A type of access")):
            raise InvalidInputError(f"The name of a type of access {problem}.")
        if name != name.strip() or not name.isprintable():
            raise InvalidInputError(f"The name {quoted(name)} has control characters, or spaces at its ends.")
        return self._change("define_access_type", name, _permissions(permissions))

    def define_role(self, role: str, obj: object) -> R:
        """Make a role that the policy does not declare. It exists on the object and below, and is removed with it."""
        return self._change("define_role", parse_role(role), self._object(obj))

    def remove_party(self, party: object) -> R:
        """Remove a party with its grants, denies, roles and memberships.

        Call it when you delete a user, so that a reused id starts clean. With `bind_users`, an ORM delete does it.
        """
        return self._change("remove_party", self._party(party))

    def rename_party(self, party: object, to: object) -> R:
        """Give a user, group or role another name, in all that is stored but the history.

        Rename a declared role in the policy first.

        Raises:
            ConflictError: The new name is in use, and is not a declared role.
        """
        old = self._party(party, ("user", "group", "role"))
        new = self._party(to, (old.partition(":")[0],), "new name")
        if new == MANAGER:
            warn_of_manager("whoever holds a role that is renamed to it may do everything there")
        return self._change("rename_party", old, new)

    def rename_action(self, action: str, to: str) -> R:
        """After you rename an action in the policy, carry its grants, denies and template over to the new name.

        Raises:
            ConflictError: The two names have different data stored for one party, or different templates.
        """
        return self._change("rename_action", _name(action, "An action"), _name(to, "An action"))

    def set_template(self, action: str, template: Mapping[str, Iterable[str]]) -> R:
        """Set the grants that an action with `template = true` hands out through `add_object` and `apply_template`.

        Args:
            template: The permissions of each party, as in `{"creator": ["write"], "everyone": ["read"]}`. `creator`
                stands for the object's creator.
        """
        if not isinstance(template, Mapping):
            raise InvalidInputError(f"A template is a dict of parties and their permissions, not {quoted(template)}.")
        entries = {parse_party(p, (*PARTY_KINDS, CREATOR)): _permissions(given) for p, given in template.items()}
        return self._change("set_template", _name(action, "An action"), {p: g for p, g in entries.items() if g})

    def apply_template(self, obj: object, action: str) -> R:
        """Replace an object's own grants with an action's template, and turn inheritance off. Denies stay.

        Raises:
            ConflictError: The action has no template.
        """
        return self._change("apply_template", self._ordinary(obj, "given a template"), _name(action, "An action"))

    @abstractmethod
    def _submit(self, change: Change) -> R: ...

    def _change(self, verb: str, *arguments: Any) -> R:
        if (verb in _GIVING_VERBS and arguments[0] == MANAGER) or (verb == "set_template" and MANAGER in arguments[1]):
            warn_of_manager("a grant or a deny to it has no effect")
        return self._submit(Change(verb, arguments))

    def _object(self, obj: object) -> Any:
        return self._names.name_of(obj)

    def _ordinary(self, obj: object, done: str) -> Any:
        name = self._object(obj)
        if name in (SITE, ROOT):
            raise ConflictError(f"{name.upper()} is built in and cannot be {done}.")
        return name

    def _parent(self, parent: object) -> Any:
        return ROOT if parent is None else self._object(parent)

    def _party(self, party: object, kinds: tuple[str, ...] = PARTY_KINDS, what: str = "party") -> str:
        return parse_party(self._names.party_of(party), kinds, what=what)

    def _entry(self, party: object, permission: object, obj: object) -> tuple[str, str, Any]:
        return self._party(party), _name(permission, "A permission"), self._object(obj)

    def _membership(self, group: object, member: object) -> tuple[str, str]:
        return parse_party(group, ("group",), what="group"), self._party(member, ("user", "group"), "member")

    def _assignment(self, party: object, role: object, obj: object) -> tuple[str, str, Any]:
        return self._party(party, ("user", "group", *CROWDS), "holder of a role"), parse_role(role), self._object(obj)


def _name(value: object, what: str) -> str:
    if not isinstance(value, str) or not value:
        raise InvalidInputError(f"{what} is named by a non-empty text, not {quoted(value)}.")
    if not value.isprintable() and (problem := key_problem(value)):
        raise InvalidInputError(f"{what}'s name {problem}.")
    return str.__str__(value)


def _permissions(names: object) -> list[str]:
    if isinstance(names, str | bytes) or not isinstance(names, Iterable):
        raise InvalidInputError(f"Expected a list of permissions, such as ['read'], not {quoted(names)}.")
    return sorted({_name(name, "A permission") for name in names})


def _flag(value: object, what: str) -> bool:
    # The text "false" is truthy.
    if not isinstance(value, bool):
        raise InvalidInputError(f"{what} must be True or False, not {quoted(value)}.")
    return value


def _instant(expires: datetime | None) -> int | None:
    return None if expires is None else instants.from_datetime(expires)
