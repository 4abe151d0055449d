"""The objects that an administrator manages, which are all that they may see."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

from sqlalchemy import select, union

from acl_middleware.admin.authority import ADMIN, at_ancestor, holds_root_role, manages, managing_action
from acl_middleware.checks.lists import allowed_names
from acl_middleware.checks.principal import Principal
from acl_middleware.engine.facts import Facts
from acl_middleware.errors import UnknownObjectError
from acl_middleware.management.catalog import FEW, Catalog, Selection
from acl_middleware.management.ordering import following
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE, quoted
from acl_middleware.store.tables import assignments, grants, objects, roles
from acl_middleware.store.writing.sql import batches


class Scope:
    def __init__(self, catalog: Catalog, principal: Principal, at_root: Facts) -> None:
        self._catalog = catalog
        self._principal = principal
        self._at_root = at_root
        self._all: set[str] | None = None
        self.everywhere = holds_root_role(at_root)
        """Whether the caller holds a root role on ROOT. One held lower down must not change what applies everywhere."""

    async def managing(self, name: str) -> Facts:
        """The caller's facts on an object. One that they do not manage looks like one that does not exist."""
        facts = await self._catalog.checker.facts(self._catalog.runner, self._principal, name)
        if not manages(facts):
            where = "" if self.everywhere else " among those that you manage"
            raise UnknownObjectError(f"There is no object {quoted(name)}{where}.")
        return facts

    async def sees(self, names: Sequence[str]) -> list[bool]:
        return [True] * len(names) if self.everywhere else list(map(manages, await self.facts(names)))

    async def names(self, selection: Selection, after: str, limit: int) -> list[str]:
        if self.everywhere:
            return await self._catalog.names(selection, after, limit)
        return await self._catalog.passing(selection, after, limit, self.sees, self.all)

    async def all(self) -> set[str]:
        if self._all is None:
            self._all = await self._managed(None)
        return self._all

    async def few(self) -> set[str] | None:
        """All of them, unless they are many."""
        if self.everywhere:
            return None
        found = await self._managed(FEW + 1) if self._all is None else self._all
        return found if len(found) <= FEW else None

    async def _managed(self, limit: int | None) -> set[str]:
        checker = self._catalog.checker
        found = set(compress((ROOT, SITE), await self.sees((ROOT, SITE))))
        for controller in checker.policy.controllers.keys() - {ANY_CONTROLLER}:
            _, query = allowed_names(
                checker, checker.claim(self._principal), managing_action(controller), controller, {}
            )
            found.update(row[0] for row in await self._catalog.rows(query.limit(limit)))
        return found

    async def has_any(self) -> bool:
        for chunk in batches(await self._beginnings(), 50):
            if any(await self.sees(chunk)):
                return True
        return False

    async def tops(self, after: str, limit: int) -> list[str]:
        """Those that the caller manages, and whose parent they do not."""
        if self.everywhere:
            return [ROOT]
        found: list[str] = []
        for chunk in batches(following(await self._beginnings(), after), 200):
            found += compress(chunk, map(_is_top, await self.facts(chunk)))
            if len(found) >= limit:
                break
        return found[:limit]

    async def _beginnings(self) -> set[str]:
        """The objects on which something gives the caller `admin`, or a role that may bring it."""
        catalog, caller, giving = self._catalog, self._at_root.caller, self._at_root.permissions.given_by[ADMIN]
        model, parties = catalog.checker.row_model, list(caller.parties)
        held = await catalog.rows(select(assignments.c.role).where(assignments.c.party.in_(parties)).distinct())
        holders = [*parties, *caller.token_roles, *model.roles, *(row.role for row in held)]
        query = select(objects.c.name, grants.c.party).join_from(grants, objects).where(grants.c.party.in_(holders))
        given = await catalog.rows(query.where(~grants.c.denied, grants.c.permission.in_(giving)))
        useful = {name for name, role in catalog.policy.roles.items() if role.root or giving.intersection(role.grants)}
        useful.update(row.party for row in given)

        found = {ROOT, *(row.name for row in given)}
        assigned = select(objects.c.name).join_from(assignments, objects).where(assignments.c.party.in_(parties))
        defined = select(objects.c.name).join_from(roles, objects).where(roles.c.role.in_(useful))
        found.update(
            row.name for row in await catalog.rows(union(assigned.where(assignments.c.role.in_(useful)), defined))
        )
        for binding, rules in model.rules.items():
            for rule in (each for each in rules if each.role.name in useful):
                found.update(await catalog.find(binding, holding=(rule, caller.user)))
        return found

    async def facts(self, names: Sequence[str]) -> Sequence[Facts]:
        checker = self._catalog.checker
        return await checker.read(self._catalog.runner, checker.claim(self._principal), names) if names else []


def _is_top(facts: Facts) -> bool:
    return manages(facts) and not (len(facts.lineage) > 1 and manages(at_ancestor(facts, 1)))
