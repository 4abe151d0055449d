"""The write verbs on live objects.

The store holds nothing for a live object until something is written on it. It then gets a stored object directly
under ROOT, to which entries are attached. Only its row says where it really lies.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, Final, NoReturn

from acl_middleware.errors import ConflictError, UnknownObjectError
from acl_middleware.names import ROOT, quoted
from acl_middleware.orm.bindings import Bindings
from acl_middleware.orm.loading import Places
from acl_middleware.store.verbs import DEFAULT_PARENT
from acl_middleware.store.writing.tree import Stored
from acl_middleware.store.writing.writer import Writer, from_template

_TAKES_AWAY: Final = ("revoke", "unassign")


def attach(writer: Writer, bindings: Bindings, doomed: Collection[str] = ()) -> None:
    """`doomed` are the objects whose rows this transaction has deleted, but that its earlier changes may name."""
    if bindings.live_prefixes:
        live = _LiveWrites(writer, bindings, doomed)
        writer.intercept, writer.look_ahead, writer.tree.on_missing = live.intercept, live.look_ahead, live.store


class _LiveWrites:
    def __init__(self, writer: Writer, bindings: Bindings, doomed: Collection[str]) -> None:
        self._writer = writer
        self._tree = writer.tree
        self._is_live = bindings.is_live
        self._places = Places(bindings, writer.sql.connection)
        self._doomed = doomed
        self._parents: dict[str, str] = {}

    def look_ahead(self, names: Sequence[str]) -> None:
        self._parents = self._places.of(name for name in names if self._is_live(name) and not self._tree.find(name))

    def store(self, name: str) -> Stored | None:
        if not self._is_live(name):
            return None
        self._parent(name)
        self._writer.ledger.touch_object(name)
        obj = self._tree.add(name, self._tree.get(ROOT), True, None, None)
        self._writer.grants.start_empty(obj.id)
        self._writer.assignments.start_empty(obj.id)
        return obj

    def intercept(self, verb: str, arguments: tuple[Any, ...]) -> bool:
        """True if the change needs nothing more."""
        if verb in ("move", "remove_object") and self._is_live(arguments[0]):
            _change_the_row(arguments[0], "moved" if verb == "move" else "removed")
        if verb == "add_object" and self._is_live(arguments[0]):
            self._add(*arguments)
            return True
        if verb in ("add_object", "move") and self._is_live(arguments[1]):
            raise ConflictError(
                f"{quoted(arguments[0])} is stored, so it cannot lie under the live {quoted(arguments[1])}. "
                "Bind its model with live=True."
            )
        if verb in _TAKES_AWAY and self._has_nothing(arguments[2]):
            self._writer.vocabulary.check_party(arguments[0 if verb == "revoke" else 1])
            if verb == "revoke":
                self._writer.vocabulary.check_permission(arguments[1])
            return True
        return verb == "set_inherit" and arguments[1] and self._has_nothing(arguments[0])

    def _has_nothing(self, name: str) -> bool:
        return self._is_live(name) and not self._tree.find(name) and bool(self._parent(name))

    def _parent(self, name: str) -> str:
        parent = self._parents.get(name) or self._places.of([name]).get(name)
        if parent := parent or (ROOT if name in self._doomed else None):
            return parent
        raise UnknownObjectError(
            f"{quoted(name)} is an unknown object: no row has exactly that key. "
            "For a row that is not committed yet, write through acl.using(session)."
        )

    def _add(self, name: str, parent: str, inherit: bool, via: str | None, creator: str | None) -> None:
        writer, own = self._writer, self._parent(name)
        if parent is not DEFAULT_PARENT and parent != own:
            _change_the_row(name, f"put under {quoted(parent)}")
        action = None if via is None else writer.vocabulary.template_action(via, writer.policy.controller_of(own))
        via = action.qualified if action else None
        if via or creator:
            obj = self._tree.get(name)
            if (obj.via, obj.creator) == (via, creator):
                return
            if obj.via or obj.creator:
                raise ConflictError(
                    f"{quoted(name)} was added before with via={quoted(obj.via)}, creator={quoted(obj.creator)}."
                )
            self._tree.set_origin(obj, creator, via)
            writer.ledger.touch_object(name)
            writer.ledger.record(
                "add_object",
                creator,
                name,
                {"parent": own, "inherit": inherit and not via} | ({"via": via} if via else {}),
            )
            if action:
                template = writer.vocabulary.template(action)
                writer.hand_out(obj, from_template(template, creator) if template else self._reaching(own))
        if via or not inherit:
            writer.set_inherit(name, False)

    def _reaching(self, name: str) -> dict[tuple[str, str], int | None]:
        """The stored grants that reach an object, ROOT's aside, each with its latest expiry."""
        if not self._is_live(name):
            return self._writer.reaching(self._tree.get(name))
        obj = self._tree.find(name)
        found = self._writer.reaching(obj, own_only=True) if obj else {}
        if obj is None or obj.inherit:
            for key, expires in self._reaching(self._parent(name)).items():
                earlier = found.get(key, 0)
                found[key] = None if earlier is None or expires is None else max(earlier, expires)
        return found


def _change_the_row(name: str, done: str) -> NoReturn:
    raise ConflictError(f"{quoted(name)} is live, so it cannot be {done} here. Change its row instead.")
