"""Making the objects agree with the rows."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from sqlalchemy import select

from acl_middleware.errors import ConflictError
from acl_middleware.names import ROOT, quoted
from acl_middleware.store.orm.bindings import Binding, Bindings
from acl_middleware.store.orm.rows import Places
from acl_middleware.store.tables import objects
from acl_middleware.store.writing.sql import BATCH
from acl_middleware.store.writing.tree import Stored
from acl_middleware.store.writing.writer import Writer


@dataclass(frozen=True, slots=True)
class SyncReport:
    """How many objects `sync` had to change. Truthy if any. The history names each one."""

    added: int
    moved: int
    removed: int

    def __bool__(self) -> bool:
        return bool(self.added or self.moved or self.removed)


class Placer:
    def __init__(self, writer: Writer, bindings: Bindings) -> None:
        self._writer = writer
        self._tree = writer.tree
        self._bindings = bindings
        self._places = Places(bindings, writer.sql.connection)
        self._blocked: dict[str, str] = {}
        """Moves that would make a cycle until another move is made."""
        self._added = self._moved = self._removed = 0

    def inserted(self, places: Mapping[str, str]) -> None:
        """An object that has a new row's key is left over from a deleted row, and must pass nothing on."""
        self._tree.load(places)
        stored = [obj for name in places if (obj := self._tree.find(name))]
        ours = {obj.name for obj in stored if self._tree.is_new(obj) and obj.name not in self._writer.provisional}
        orphans = self._remove(obj for obj in stored if obj.name not in ours)
        new = {name: parent for name, parent in places.items() if name not in ours}
        self._place(new)
        self._writer.provisional.update((name, self._names_parent(name)) for name in new)
        self.moved(orphans)

    def moved(self, places: Mapping[str, str]) -> None:
        self._place(places)
        self._settle()

    def deleted(self, names: Collection[str]) -> None:
        self._tree.load(names)
        self.moved(self._remove(obj for name in names if (obj := self._tree.find(name))))

    def sync(self) -> SyncReport:
        for binding in self._bindings:
            for page in self._places.pages(binding, BATCH):
                self._place(page)
                self._writer.flush()
        for binding in self._bindings:
            self._remove_rowless(binding)
        self._settle()
        return SyncReport(self._added, self._moved, self._removed)

    def _names_parent(self, name: str) -> bool:
        binding = self._bindings.for_object(name)
        return binding is not None and binding.parent is not None

    def _place(self, places: Mapping[str, str]) -> None:
        wanted = self._with_unknown_ancestors(places)
        for name in self._parents_first({n: parent for n, parent in wanted.items() if not self._tree.find(n)}):
            self._writer.add_object(name, wanted[name], True, None, None)
            self._added += 1
        for name, parent in wanted.items():
            # A row that names no parent says nothing against where the application has put its object.
            if self._names_parent(name):
                self._move(name, parent)

    def _move(self, name: str, parent: str) -> None:
        obj, above = self._tree.get(name), self._tree.get(parent)
        self._blocked.pop(name, None)
        if obj.parent_id == above.id:
            return
        if self._tree.holds(obj, above):
            self._blocked[name] = parent
        else:
            self._writer.move(name, parent)
            self._moved += 1

    def _settle(self) -> None:
        while blocked := {n: p for n, p in self._blocked.items() if self._tree.find(n) and self._tree.find(p)}:
            for name, parent in blocked.items():
                self._move(name, parent)
            if blocked.keys() <= self._blocked.keys():
                raise _cycle(next(iter(blocked)))

    def _with_unknown_ancestors(self, places: Mapping[str, str]) -> dict[str, str]:
        """A parent's row may be older than tracking, or come later in a sync."""
        wanted, latest = dict(places), places
        while latest:
            self._tree.load([*latest, *latest.values()])
            unknown = {p for p in latest.values() if p not in wanted and not self._tree.find(p)}
            found = self._places.of(unknown, latest=True)
            gone = {parent for parent in unknown if parent not in found and self._bindings.covers(parent)}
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
            raise _cycle(min(places.keys() - set(ordered)))
        return ordered

    def _remove(self, stored: Iterable[Stored]) -> dict[str, str]:
        """Remove objects and all below them, but for rows that live on. Returns where those now belong.

        The database may have deleted or re-parented children by itself, so each child's row is looked up.
        """
        doomed = {obj.name: obj for obj in stored}
        level, orphans = list(doomed.values()), {}
        while level:
            children = [child for child in self._tree.children(level) if child.name not in doomed]
            alive = self._places.of((child.name for child in children), latest=True)
            orphans |= alive
            level = [child for child in children if child.name not in alive]
            doomed.update((child.name, child) for child in level)
        for name in orphans:
            self._move(name, ROOT)
        if doomed:
            self._writer.remove_objects(list(doomed.values()))
            self._removed += len(doomed)
        return orphans

    def _remove_rowless(self, binding: Binding) -> None:
        last, name = f"{binding.controller}:", objects.c.name
        page = select(name).where(name < f"{binding.controller};").order_by(name).limit(BATCH)
        while names := [row[0] for row in self._writer.sql.rows(page.where(name > last))]:
            last = names[-1]
            alive = self._places.of(names, latest=True)
            # A key that no row could have, such as `folder:top` beside integer keys, is the application's own.
            gone = [each for each in names if each not in alive and binding.key.read(each.partition(":")[2])]
            self._tree.load(gone)
            self._place(self._remove(obj for each in gone if (obj := self._tree.find(each))))
            self._writer.flush()


def _cycle(name: str) -> ConflictError:
    return ConflictError(f"The parents of the row {quoted(name)} form a cycle.")
