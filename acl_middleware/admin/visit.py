"""One administrator's request: what they sent, what they may see, and how they read and write."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Final, NamedTuple

from sqlalchemy import ColumnElement, Executable, select, true, union

from acl_middleware.acl import checker_of
from acl_middleware.admin.authority import managed, manages, refusal, rules
from acl_middleware.admin.delegation import BeyondAuthority, Delegation, Standing
from acl_middleware.admin.exchange import Fields, link
from acl_middleware.admin.queries import PAGE
from acl_middleware.checks.checker import Checker
from acl_middleware.checks.principal import Principal, state_of
from acl_middleware.database.runners import Runner
from acl_middleware.engine.facts import Facts
from acl_middleware.errors import UnknownObjectError
from acl_middleware.http.guards import AppGuard
from acl_middleware.names import ROOT, quoted
from acl_middleware.store.tables import ROOT_ID, assignments, grants, objects, roles
from acl_middleware.store.verbs import Change, Verbs
from acl_middleware.store.writing.writer import Writer

_FEW: Final = 2000


class View(NamedTuple):
    template: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Listing:
    """One page of a list."""

    rows: Sequence[Any]
    first: str | None = None
    """The address of the first page, unless this is it."""
    next: str | None = None


class Editor(Verbs[None]):
    """The write verbs, taking effect at once in the transaction that holds the write lock."""

    def __init__(self, checker: Checker, writer: Writer, delegation: Delegation) -> None:
        super().__init__(checker.bindings)
        self.writer = writer
        self.delegation = delegation

    def _submit(self, change: Change) -> None:
        self.writer.apply([change])


class Visit:
    def __init__(self, guard: AppGuard, runner: Runner, principal: Principal, at_root: Facts, page: str) -> None:
        self.guard = guard
        self.checker = checker_of(guard.acl)
        self.policy = self.checker.policy
        self.runner = runner
        self.principal = principal
        self.page = page
        self.permissions = at_root.permissions
        self.everywhere = rules(at_root)
        """Whether the caller holds a root role on ROOT. One held lower down must not change what applies everywhere."""
        self.query = Fields()
        self.form = Fields()
        """Set while a form is being saved, or shown again because it was not."""
        self._at_root = at_root

    def here(self, **changes: object) -> str:
        """This page's address, with some parameters changed."""
        return link(self.page, **{**dict(self.query.pairs), "saved": None, **changes})

    async def rows(self, query: Executable) -> Sequence[Any]:
        database = self.checker.store.database
        return await self.runner.io(database.fetch, query, {}, database.timeout)

    async def listing(self, query: Any, key: ColumnElement[str], cursor: str = "after") -> Listing:
        """A page of a query whose first column is `key`. The parameter named `cursor` says where it starts."""
        rows = await self.rows(query.where(key > self.query[cursor]).order_by(key).limit(PAGE + 1))
        return self.paged(rows, cursor)

    def paged(self, rows: Sequence[Any], cursor: str, key: Callable[[Any], object] = lambda row: row[0]) -> Listing:
        """`rows` has more than a page if another page follows."""
        first = self.here(**{cursor: None}) if self.query[cursor] else None
        return Listing(rows[:PAGE], first, self.here(**{cursor: key(rows[PAGE - 1])}) if len(rows) > PAGE else None)

    def sees(self, object_id: ColumnElement[Any]) -> ColumnElement[bool]:
        return (
            true() if self.everywhere else managed(self.checker.row_model, state_of(self.principal).claim(), object_id)
        )

    async def visible(self, query: Any, limit: int) -> Sequence[Any]:
        """The first rows that the caller may see, of a query that selects the objects' `name`."""
        if self.everywhere:
            return await self.rows(query.limit(limit))
        # A database tests every row before it sorts. Usually the first few suffice, so those are tried first.
        first = await self.rows(query.limit(2 * limit))
        found = [row for row, seen in zip(first, await self.sees_each([r.name for r in first]), strict=True) if seen]
        if len(found) >= limit or len(first) < 2 * limit:
            return found[:limit]
        # The caller manages only a small share, so it is probably quicker to start from that.
        share = [row.id for row in await self.rows(select(objects.c.id).where(self.sees(objects.c.id)).limit(_FEW))]
        seen = objects.c.id.in_(share) if len(share) < _FEW else self.sees(objects.c.id)
        return await self.rows(query.where(seen).limit(limit))

    async def sees_each(self, stored_names: Sequence[str]) -> list[bool]:
        cache, claim = self.checker.store.cache, state_of(self.principal).claim()
        return list(map(manages, await cache.facts(self.runner, claim, stored_names))) if stored_names else []

    def may_begin(self) -> ColumnElement[bool]:
        """True for few objects, among them each that the caller manages and whose parent they do not."""
        if self.everywhere:
            return objects.c.id == ROOT_ID
        parties = list(self._at_root.caller.parties)
        held = select(assignments.c.role).where(assignments.c.party.in_(parties))
        beginnings = union(
            select(grants.c.object_id).where(grants.c.party.in_([*parties, *self._at_root.caller.vouched_roles])),
            select(grants.c.object_id).where(grants.c.party.in_(held)),
            select(assignments.c.object_id).where(assignments.c.party.in_(parties)),
            select(roles.c.object_id),
        ).subquery()
        return objects.c.id == beginnings.c.object_id

    async def facts(self, name: str) -> Facts:
        return await self.checker.facts(self.runner, self.principal, name)

    async def managing(self, name: str) -> Facts:
        """The caller's facts on an object. One that they do not manage looks like one that does not exist."""
        facts = await self.facts(name)
        if not manages(facts):
            where = "" if self.everywhere else " among those that you manage"
            raise UnknownObjectError(f"There is no object {quoted(name)}{where}.")
        return facts

    async def write(
        self, work: Callable[[Editor], None], on: str = ROOT, need: Callable[[Facts], bool] = rules
    ) -> None:
        """All or nothing, if the caller meets `need` on the object both before and after."""
        claim = state_of(self.principal).claim()

        def guarded(writer: Writer) -> None:
            delegation = Delegation(writer, claim, on)
            if not need(delegation.facts):
                raise refusal(f"{self.principal.user} lacks the authority for this change on {on}.")
            work(Editor(self.checker, writer, delegation))
            if not need(Standing(writer, claim, [on]).facts()[0]):
                raise BeyondAuthority(
                    "This would lock you out. Keep your own access in the same change, or ask another administrator."
                )

        await self.checker.store.write(self.runner, guarded, self.principal.user)
