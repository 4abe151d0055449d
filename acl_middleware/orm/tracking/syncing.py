"""Making the objects agree with the rows."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sqlalchemy import ColumnElement, and_, func, select

from acl_middleware.errors import ConflictError
from acl_middleware.names import ROOT, quoted
from acl_middleware.orm import live_writes, tenants
from acl_middleware.orm.bindings import Binding, Bindings
from acl_middleware.orm.loading import Places, unseen_parent
from acl_middleware.orm.users import Users
from acl_middleware.store.tables import ROOT_ID, action_grants, assignments, grants, members, objects
from acl_middleware.store.verbs import DEFAULT_PARENT, Change
from acl_middleware.store.writing.sql import BATCH
from acl_middleware.store.writing.tree import Stored
from acl_middleware.store.writing.writer import Writer


@dataclass(frozen=True)
class SyncReport:
    """How many objects `sync` had to change. Truthy if any. The history names each one."""

    added: int
    """Objects added for rows that had none."""
    moved: int
    """Objects whose row names another parent."""
    removed: int
    """Objects whose row is gone."""

    @cached_property  # not a field, so that astuple and asdict give the three counts
    def missing_users(self) -> list[str]:
        """The users that the store names and that have no row. They are removed only with `remove_users=True`."""
        return []

    def __bool__(self) -> bool:
        return bool(self.added or self.moved or self.removed)


@dataclass(slots=True)
class Additions:
    """The objects of bound rows that one transaction has added."""

    provisional: dict[str, bool] = field(default_factory=dict)
    """By tracking. See `Writer.provisional`."""
    staged: set[str] = field(default_factory=set)
    """By `add_object` alone."""


class Syncer:
    def __init__(self, writer: Writer, bindings: Bindings, additions: Additions, doomed: Collection[str] = ()) -> None:
        live_writes.attach(writer, bindings, doomed)
        self._writer = writer
        self._tree = writer.tree
        self._bindings = bindings
        self._places = Places(bindings, writer.sql.connection)
        self._provisional = writer.provisional = additions.provisional
        self._staged = additions.staged
        self._parked: set[str] = set()
        """Objects that wait under ROOT, because their move makes a cycle until another is made."""
        self._added = self._moved = self._removed = 0

    def staged(self, changes: Sequence[Change]) -> None:
        added = [c.arguments for c in changes if c.verb == "add_object" and self._is_tracked(c.arguments[0])]
        self._staged.update(name for name, *_ in added if name not in self._provisional)
        parents = self._own_parents({name for name, parent, *_ in added if parent is DEFAULT_PARENT})
        self._writer.apply(_with_parent(change, parents) for change in changes)

    def inserted(self, rows: Iterable[tuple[str, str]]) -> None:
        """An object that has a new row's key is left over from a deleted row, and must pass nothing on."""
        places = dict(rows)
        self._tree.load([*places, *places.values()])
        leftovers = [obj for name in places if (obj := self._tree.find(name))]
        if early := [obj.name for obj in leftovers if obj.name in self._staged]:
            raise ConflictError(
                f"add_object({quoted(early[0])}) took effect before its row was inserted. "
                "Add the row to the session first."
            )
        orphans = self._remove(leftovers)
        self._follow(places)
        self._follow(orphans)

    def moved(self, rows: Iterable[tuple[str, str]]) -> None:
        self._follow(dict(rows))

    def deleted(self, names: Collection[str]) -> None:
        self._tree.load(names)
        self._follow(self._remove(obj for name in names if (obj := self._tree.find(name))))

    def settle(self) -> None:
        """After the last move. What still cannot go to its place is in a real cycle."""
        parked, self._parked = self._parked, set()
        self._place(self._places.of(parked))
        if self._parked:
            raise _cycle(min(self._parked))

    def sync(self, bindings: Bindings | None = None, *, remove_users: bool = False) -> SyncReport:
        """`bindings` are one ACL's own, where several share the transaction."""
        bindings = bindings or self._bindings
        tenants.locate(self._writer.sql.connection, {table for each in bindings for table in each.mapper.tables})
        self._added = self._moved = self._removed = 0
        rows = {binding: 0 for binding in bindings if not binding.live}
        for binding in rows:
            for page in self._places.pages(binding, BATCH):
                rows[binding] += len(page)
                self._place(page)
                self._writer.flush()
        for binding in rows:
            # Every row now has its object, so if the numbers agree, every object has its row.
            if self._writer.sql.rows(select(func.count()).where(_objects_of(binding)))[0][0] != rows[binding]:
                self._remove_rowless(binding)
        for binding in bindings:
            if binding.live:
                self._remove_rowless(binding)
                self._detach(binding)
        self.settle()
        missing = self._missing_users(bindings.users) if bindings.users else []
        for party in missing if remove_users else ():
            self._writer.remove_party(party)
        report = SyncReport(self._added, self._moved, self._removed)
        report.missing_users.extend(missing)
        return report

    def _detach(self, binding: Binding) -> None:
        """For a model that was tracked before it was made live: its objects no longer have a stored parent."""
        query = select(objects.c.name).where(_objects_of(binding), objects.c.parent_id != ROOT_ID).limit(BATCH)
        while names := [row[0] for row in self._writer.sql.rows(query)]:
            self._tree.load(names)
            for name in names:
                self._move(name, ROOT)
            self._writer.flush()

    def _missing_users(self, users: Users) -> list[str]:
        if self._places.may_hide(users.mapper):
            logging.getLogger("acl_middleware").warning(
                "sync has not looked for users without a row, because row-level security or a view may be hiding some."
            )
            return []
        self._writer.flush()
        sql = self._writer.sql
        columns = [*(table.c.party for table in (grants, action_grants, members, assignments)), objects.c.creator]
        stored = {row[0] for c in columns for row in sql.rows(select(c).distinct().where(c > "user:", c < "user;"))}
        ids = sql.rows(select(getattr(users.mapper.class_, users.attribute)))
        return sorted(stored - {f"user:{users.key.spell(row)}" for row in ids if row[0] is not None})

    def _is_tracked(self, name: str) -> bool:
        return self._bindings.covers(name) and not self._bindings.is_live(name)

    def _own_parents(self, names: set[str]) -> dict[str, str]:
        """Where these rows belong. SITE, the usual default, could open a row of a private folder to all."""
        tracked = names & self._provisional.keys()
        places = self._places.of(names - tracked)
        self._tree.load([*tracked, *places])
        self._follow({name: parent for name, parent in places.items() if not self._tree.find(name)})
        ids = {name: self._tree.get(name).parent_id for name in (*tracked, *places)}
        parents = {id_: self._tree.name_of(id_) for id_ in set(ids.values())}
        return {name: parents[id_] for name, id_ in ids.items()}

    def _follow(self, places: Mapping[str, str]) -> None:
        self._provisional.update(dict.fromkeys(self._place(places), True))

    def _place(self, places: Mapping[str, str]) -> list[str]:
        """Returns the objects that had to be added."""
        is_live = self._bindings.is_live
        wanted = self._with_unknown_ancestors({name: parent for name, parent in places.items() if not is_live(name)})
        new = {name: parent for name, parent in wanted.items() if not self._tree.find(name)}
        for name in self._parents_first(new):
            self._writer.add_object(name, new[name], True, None, None)
        self._added += len(new)
        for name, parent in wanted.items():
            # A row that names no parent says nothing against where the application has put its object.
            if name not in new and (binding := self._bindings.for_object(name)) and binding.parent is not None:
                self._move(name, parent)
        return list(new)

    def _move(self, name: str, parent: str) -> None:
        obj, above = self._tree.get(name), self._tree.get(parent)
        self._parked.discard(name)
        if obj.parent_id == above.id:
            return
        if self._tree.holds(obj, above):
            self._parked.add(name)
            self._writer.move(name, ROOT)
        else:
            self._writer.move(name, parent)
            self._moved += 1

    def _with_unknown_ancestors(self, places: Mapping[str, str]) -> dict[str, str]:
        """A parent's row may be older than tracking, or come later in a sync."""
        wanted, latest = dict(places), places
        while latest:
            self._tree.load([*latest, *latest.values()])
            unknown = {p for p in latest.values() if p not in wanted and not self._tree.find(p)}
            found = self._places.of(unknown)
            gone = {parent for parent in unknown if parent not in found and self._bindings.covers(parent)}
            if unseen := [name for name, parent in latest.items() if parent in gone and self._may_hide(parent)]:
                raise unseen_parent(unseen[0])
            wanted |= {name: ROOT for name, parent in latest.items() if parent in gone} | found
            latest = found
        return wanted

    def _parents_first(self, places: Mapping[str, str]) -> list[str]:
        children: dict[str, list[str]] = {}
        for name, parent in places.items():
            children.setdefault(parent, []).append(name)
        ordered = [name for name, parent in places.items() if parent not in places]
        for name in ordered:
            ordered += children.get(name, ())
        if len(ordered) < len(places):
            name = min(places.keys() - set(ordered))
            for _ in places:  # it may only hang below the cycle
                name = places[name]
            raise _cycle(name)
        return ordered

    def _remove(self, stored: Iterable[Stored]) -> dict[str, str]:
        """Remove objects and all below them, but for rows that live on. Returns where those now belong.

        The database may have deleted or re-parented children by itself, so each child's row is looked up.
        """
        doomed = {obj.name: obj for obj in stored}
        level = list(doomed.values())
        orphans: dict[str, str] = {}
        while level:
            children = [child for child in self._tree.children(level) if child.name not in doomed]
            alive = self._places.of(child.name for child in children)
            orphans |= alive
            missing = [child for child in children if child.name not in alive]
            orphans |= {child.name: ROOT for child in missing if self._may_live_unseen(child.name)}
            level = [child for child in missing if child.name not in orphans]
            doomed.update((child.name, child) for child in level)
        for name in orphans:
            self._move(name, ROOT)
        if doomed:
            self._writer.remove_objects(list(doomed.values()))
            self._removed += len(doomed)
            self._staged.difference_update(doomed)
        return orphans

    def _may_hide(self, name: str) -> bool:
        return (binding := self._bindings.for_object(name)) is not None and self._places.may_hide(binding.mapper)

    def _may_live_unseen(self, child: str) -> bool:
        binding = self._bindings.for_object(child)
        return not (binding and binding.link and binding.link.dies_with_parent) and self._may_hide(child)

    def _remove_rowless(self, binding: Binding) -> None:
        if self._places.may_hide(binding.mapper):
            logging.getLogger("acl_middleware").warning(
                "sync has kept the %s objects whose rows it cannot find, because row-level security or a view may be "
                "hiding those. Run it as a role that sees the whole table, or remove them with acl.remove_object.",
                binding.controller,
            )
            return
        last, page = "", select(objects.c.name).order_by(objects.c.name).limit(BATCH)
        while names := [row[0] for row in self._writer.sql.rows(page.where(_objects_of(binding, last)))]:
            last = names[-1]
            alive = self._places.of(names)
            # A key that no row could have, such as `folder:top` beside integer keys, is the application's own.
            gone = [each for each in names if each not in alive and binding.key.read(each.partition(":")[2])]
            self._tree.load(gone)
            self._place(self._remove(obj for each in gone if (obj := self._tree.find(each))))
            self._writer.flush()


def _objects_of(binding: Binding, after: str = "") -> ColumnElement[bool]:
    return and_(objects.c.name > (after or f"{binding.controller}:"), objects.c.name < f"{binding.controller};")


def _with_parent(change: Change, parents: Mapping[str, str]) -> Change:
    if change.verb != "add_object":
        return change
    name, parent, *rest = change.arguments
    return change._replace(arguments=(name, parents.get(name, parent), *rest)) if parent is DEFAULT_PARENT else change


def _cycle(name: str) -> ConflictError:
    return ConflictError(f"The parents of the row {quoted(name)} form a cycle.")
