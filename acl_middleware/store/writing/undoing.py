"""Putting back what changes replaced. The steps are ordinary changes, so an undo can be undone too.

A change is undone only while what it made is still stored as it left it, and its names still mean the same:
a key or an id that was removed since may belong to something else by now.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Final, NamedTuple

from sqlalchemy import select

from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.names import quoted
from acl_middleware.store.history import Recorded, Step, recorded
from acl_middleware.store.tables import grants, history, roles
from acl_middleware.store.verbs import Change
from acl_middleware.store.writing import removed
from acl_middleware.store.writing.pruning import newest_change
from acl_middleware.store.writing.writer import Writer

_ON_OBJECTS: Final = ("grant", "deny", "revoke")
_ON_ACTIONS: Final = ("grant_action", "deny_action", "revoke_action")
_OF_ROWS: Final = ("add_object", "move", "remove_object")
_FINAL: Final = {
    "set_lease": "Set the lease again.",
    "prune_history": "The changes are gone.",
    "set_creator": "It brought back a removed user: remove them again.",
}


def can_be_undone(change: Recorded, has_row: Callable[[str], bool]) -> bool:
    return _obstacle(change, has_row) is None and change.verb != "apply_template"


def undo(writer: Writer, changes: Sequence[Recorded], has_row: Callable[[str], bool]) -> None:
    """`changes` are in the order in which they were made. `has_row` tells the objects of bound models."""
    # The object that came with a row stays for as long as the row does.
    wanted = [c for c in changes if not (c.verb == "add_object" and has_row(str(c.object)))] or changes
    for change in wanted:
        if obstacle := _obstacle(change, has_row):
            raise InvalidInputError(f"Change {change.id} cannot be undone. {obstacle}")
    undoer = _Undoer(writer, wanted)
    for change in reversed(wanted):
        try:
            undoer.undo(change)
        except (ConflictError, InvalidInputError, UnknownObjectError) as error:
            raise ConflictError(f"Change {change.id} cannot be undone. {error}") from None
    writer.flush()


def _obstacle(change: Recorded, has_row: Callable[[str], bool]) -> str | None:
    if change.verb in _FINAL:
        return _FINAL[change.verb]
    if change.before is None:
        return "The history does not say what it replaced: release 0.1.0 did not keep that, or it was too large."
    if change.verb in _OF_ROWS and has_row(str(change.object)):
        return f"{quoted(change.object)} follows its row, so change the row."
    if change.verb.startswith("rename_") and not change.before:
        return "Both names were in use, and what they held can no longer be told apart."
    return None


class _End(NamedTuple):
    """The change with which a name stopped meaning what it had."""

    id: int
    verb: str
    how: str


class _Undoer:
    def __init__(self, writer: Writer, changes: Sequence[Recorded]) -> None:
        self._writer = writer
        writer.flush()
        self._own = {change.id for change in changes}
        self._newest = newest_change(writer)
        names = {name for change in changes for name in _names(change)}
        line, rows_where_in = history.c, writer.sql.rows_where_in
        later = select(line.id, line.verb).where(line.id > min(self._own))
        ends = [
            (name, _End(id_, verb, how))
            for kind, column, how in (
                ("remove_object", line.object, "removed"),
                ("remove_party", line.party, "removed"),
                ("rename_party", line.party, "renamed"),
                ("rename_party", line.other_party, "given to another"),
            )
            for id_, verb, name in rows_where_in(later.add_columns(column).where(line.verb == kind), column, names)
        ]
        for each in self._lines(line.id > min(self._own), line.verb == "rename_action"):
            ends.append((each.details["action"], _End(each.id, each.verb, "renamed")))
        self._ended: dict[str | None, _End] = {name: end for name, end in sorted(ends) if end.id not in self._own}
        """The last one of each name."""

    def _lines(self, *conditions: Any) -> list[Recorded]:
        """Without the changes that are being undone, and those that undo them."""
        rows = self._writer.sql.rows(select(history).where(history.c.id <= self._newest, *conditions))
        return [recorded(row) for row in rows if row.id not in self._own]

    def undo(self, change: Recorded) -> None:
        before = change.before or ()
        if change.verb in ("remove_party", "remove_object"):
            self._check_names(change, [change.party, change.object])
            self._bring_back(change, before)
            self._bring_back_denies(change)
            return
        self._check_names(change, _names(change))
        if change.verb.startswith("rename_"):
            self._check_unused(change)
        stored, made, removal = self._states(change)
        if stored != made:
            done = stored == (before[0] if before else None)
            raise ConflictError("It has been undone already." if done else "A later change has replaced what it made.")
        for step in before or filter(None, [removal]):
            self._take(step)

    def _states(self, change: Recorded) -> tuple[Step | None, Step | None, Step | None]:
        """What is stored in the change's place, what the change left there, and the step that empties the place."""
        writer, verb, party, name, details = self._writer, change.verb, change.party, str(change.object), change.details
        key: tuple[Any, ...]
        if verb in _ON_OBJECTS:
            key, obj = (party, details["permission"], name), writer.tree.find(name)
            row, verbs = obj and writer.grants.get((obj.id, *key[:2])), _ON_OBJECTS
        elif verb in _ON_ACTIONS:
            key = party, details["action"]
            row, verbs = writer.action_grants.get(key), _ON_ACTIONS
        elif verb in ("assign", "unassign"):
            key, obj = (party, details["role"], name), writer.tree.find(name)
            row, verbs = obj and writer.assignments.get((obj.id, *key[:2])), ("assign", "", "unassign")
        elif verb in ("add_member", "remove_member"):
            key = details["group"], party
            row, verbs = writer.members.get(key[::-1]), ("add_member", "", "remove_member")
        else:
            return self._other_states(change)
        stored = (verbs[len(row) == 2 and row[0]], *key, row[-1]) if row else None
        return stored, None if verb == verbs[2] else (verb, *key, change.expires), (verbs[2], *key)

    def _other_states(self, change: Recorded) -> tuple[Step | None, Step | None, Step | None]:
        writer, verb, name, details = self._writer, change.verb, str(change.object), change.details
        if verb == "move":
            return (
                (verb, name, writer.tree.name_of(writer.tree.get(name).parent_id)),
                (verb, name, details["parent"]),
                None,
            )
        if verb == "set_inherit":
            return (verb, name, writer.tree.get(name).inherit), (verb, name, details["inherit"]), None
        if verb == "set_template":
            action = details["action"]
            stored, made = (
                (verb, action, t) if t else None for t in (writer.vocabulary.own_template(action), details["template"])
            )
            return stored, made, (verb, action, {})
        if verb == "define_access_type":  # a type is never removed, so a new one is left including nothing
            kind = details["name"]
            writer.flush()
            if not change.before and (
                any(kind in parts for parts in writer.vocabulary.access_types.values())
                or writer.sql.rows(select(grants.c.party).where(grants.c.permission == kind).limit(1))
            ):
                raise ConflictError(f"{quoted(kind)} has been used since.")
            return (
                (verb, kind, writer.vocabulary.access_types.get(kind)),
                (verb, kind, details["permissions"]),
                (verb, kind, []),
            )
        writer.flush()
        if verb == "define_role":
            made = verb, change.party, name
            if (held := removed.of_party(writer.sql, str(change.party)))[1:]:
                raise ConflictError(f"{quoted(change.party)} has been used since.")
            return held[0] if held else None, made, ("remove_party", change.party)
        if verb == "add_object":
            obj = writer.tree.get(name)
            defines = writer.sql.rows(select(roles.c.role).where(roles.c.object_id == obj.id).limit(1))
            if defines or writer.tree.children([obj], limit=1) or removed.of_objects(writer.sql, [obj])[obj.id][1:]:
                raise ConflictError(f"{quoted(name)} has children, grants, denies or roles, which would go with it.")
            return None, None, ("remove_object", name, False)
        return None, None, None

    def _bring_back(self, change: Recorded, before: Sequence[Step]) -> None:
        writer = self._writer
        writer.flush()
        if writer.tree.find(change.object) if change.object else removed.of_party(writer.sql, str(change.party)):
            raise ConflictError(f"{quoted(change.object or change.party)} is in use again.")
        for position, step in enumerate(before):
            ends = {name: end for name in _step_names(step) if (end := self._ended.get(name)) and end.id > change.id}
            if step[0] in ("add_object", "define_role") and not position:  # all the rest depends on it
                self._check_names(change, _step_names(step)[:2])
                self._take((*step[:5], None) if ends else step)
                continue
            # What has been removed since would have taken this row with it. But to leave out a deny, or a membership
            # that brings one, would widen access if that name is in use again, or lives on as another.
            others = [name for name, end in ends.items() if end.verb != "remove_object"]
            living = (name for name in others if ends[name].how != "removed" or removed.of_party(writer.sql, name))
            self._check_names(change, list(living))
            if not ends or (step[0] == "deny" and not others):
                with suppress(UnknownObjectError):  # it is gone
                    self._take(step)

    def _bring_back_denies(self, change: Recorded) -> None:
        """Those that an earlier removal took, and that its undo left out because this party or object was gone."""
        writer, line = self._writer, history.c
        verb, place = ("remove_party", 3) if change.object else ("remove_object", 1)
        for earlier in self._lines(line.id < change.id, line.verb == verb, line.details.contains('["deny",')):
            denies = [s for s in earlier.before or () if s[0] == "deny" and s[place] == (change.object or change.party)]
            if not denies:
                continue
            name = str(earlier.object or earlier.party)
            about = line.object == name if earlier.object else (line.party == name) | (line.other_party == name)
            # If it was back before this removal, the deny was too, and has been lifted or is among this one's steps.
            between = select(line.id).where(about, line.id > earlier.id, line.id < change.id).limit(1)
            is_back = writer.tree.find(name) if earlier.object else removed.of_party(writer.sql, name)
            if is_back and not writer.sql.rows(between):
                for step in denies:
                    self._take(step)

    def _check_unused(self, rename: Recorded) -> None:
        """Renaming back would also move what has been stored for the new name since, or merge it with the old one's."""
        names, line = {rename.party or rename.details["action"], rename.details["to"]}, history.c
        about = line.party.in_(names) | line.other_party.in_(names) | line.verb.in_((*_ON_ACTIONS, "set_template"))
        for later in self._lines(line.id > rename.id, about | (line.verb == "rename_action")):
            if used := names & {*_names(later), *later.details.get("template", ()), later.details.get("to")}:
                raise ConflictError(
                    f"{quoted(min(used))} has been used since, by change {later.id}. "
                    "To take that along, rename it back instead."
                )

    def _check_names(self, change: Recorded, names: Sequence[str | None]) -> None:
        for name in names:
            if (end := self._ended.get(name)) and end.id > change.id:
                raise ConflictError(f"{quoted(name)} was {end.how} later, by change {end.id}.")

    def _take(self, step: Step) -> None:
        writer = self._writer
        match step:
            case ("add_object", name, parent, inherit, via, creator):
                # Not through `via`, whose template would be handed out again.
                writer.apply([Change("add_object", (name, parent, inherit, None, creator))])
                if via:
                    writer.tree.set_origin(writer.tree.get(name), creator, via)
            case ("set_creator", name, creator):
                obj = writer.tree.get(name)
                if obj.creator is None:
                    writer.tree.set_origin(obj, creator, obj.via)
                    writer.ledger.touch_object(name)
                    writer.ledger.record("set_creator", creator, name)
            case ("add_to_template", action, party, permissions):
                writer.put_template(action, writer.vocabulary.own_template(action) | {party: permissions})
            case (verb, *arguments):
                writer.apply([Change(verb, tuple(arguments))])


def _names(change: Recorded) -> list[str]:
    """The parties, objects and actions that undoing a change would write about."""
    if change.verb.startswith("rename_"):
        return [change.details["to"]]
    named = (change.party, change.object, *map(change.details.get, ("group", "role", "action")))
    return [*filter(None, named), *(name for step in change.before or () for name in _step_names(step))]


def _step_names(step: Step) -> list[str]:
    """Its permission is among them, and matches nothing."""
    return [*step[2]] if step[0] == "set_template" else [value for value in step[1:] if isinstance(value, str)]
