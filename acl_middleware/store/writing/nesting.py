"""Groups within groups: no cycle, and no chain over the limit."""

from __future__ import annotations

from collections.abc import Iterable

from sqlalchemy import select

from acl_middleware.errors import ConflictError, InvalidInputError
from acl_middleware.limits import GROUP_NESTING
from acl_middleware.names import quoted
from acl_middleware.store import instants
from acl_middleware.store.tables import members
from acl_middleware.store.writing.sql import Sql

# ";" follows ":", so this range of the index is every party that starts with "group:".
_NESTED = select(members).where(members.c.party > "group:", members.c.party < "group;")


class _Direction:
    """Edges that lead one way, read level by level as a walk needs them."""

    def __init__(self, sql: Sql, start: str, end: str) -> None:
        self._sql = sql
        self._start, self._end = start, end
        self._stored: dict[str, dict[str, int | None]] = {}
        self.changed: dict[str, dict[str, int | None]] = {}
        """Edges that may not have been written yet, with their expiry. A removed one has expired."""

    def load(self, groups: Iterable[str]) -> None:
        wanted = [group for group in groups if group not in self._stored]
        self._stored.update((group, {}) for group in wanted)
        for row in self._sql.rows_where_in(_NESTED, members.c[self._start], wanted):
            self._stored[getattr(row, self._start)][getattr(row, self._end)] = row.expires

    def levels(self, group: str, now: int) -> list[set[str]]:
        """The groups at each distance by any path, so that the number of levels is the longest chain."""
        found = [{group}]
        while found[-1] and len(found) <= GROUP_NESTING + 1:
            self.load(found[-1])
            edges = (self._stored[near] | self.changed.get(near, {}) for near in found[-1])
            found.append({far for ends in edges for far, expires in ends.items() if expires is None or expires > now})
        return found[:-1]


class Nesting:
    def __init__(self, sql: Sql) -> None:
        self._up = _Direction(sql, "party", "group_name")
        self._down = _Direction(sql, "group_name", "party")

    def load(self, pairs: Iterable[tuple[str, str]]) -> None:
        pairs = list(pairs)
        self._up.load({group for group, _ in pairs})
        self._down.load({member for _, member in pairs})

    def add(self, group: str, member: str, expires: int | None) -> None:
        now = instants.now()
        above = self._up.levels(group, now)
        if any(member in level for level in above):
            raise ConflictError(f"{quoted(member)} cannot be a member of {quoted(group)}: that would make a cycle.")
        if len(above) + len(self._down.levels(member, now)) > GROUP_NESTING:
            raise InvalidInputError(
                f"With {quoted(member)} in {quoted(group)}, groups would nest over the limit of {GROUP_NESTING} deep."
            )
        self._set(group, member, expires)

    def remove(self, group: str, member: str) -> None:
        self._set(group, member, 0)

    def _set(self, group: str, member: str, expires: int | None) -> None:
        self._up.changed.setdefault(member, {})[group] = expires
        self._down.changed.setdefault(group, {})[member] = expires
