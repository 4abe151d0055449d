"""Who is known, what people and things are called, and what a mistyped name may have meant."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Final, NamedTuple

from sqlalchemy import ColumnElement, Executable, Table, or_, select, true, union

from acl_middleware.checks.checker import Checker
from acl_middleware.database.runners import Runner
from acl_middleware.engine.rules import roles_held
from acl_middleware.management.ordering import following, in_natural_order, natural
from acl_middleware.management.rows import find_rows, row_groups
from acl_middleware.names import CROWDS, ROOT, quoted
from acl_middleware.orm.bindings import Binding
from acl_middleware.orm.users import Users
from acl_middleware.store import instants
from acl_middleware.store.tables import action_grants, assignments, grants, members, objects
from acl_middleware.store.writing.sql import batches

_HOLDERS: Final = (grants.c.party, action_grants.c.party, members.c.party, members.c.group_name, assignments.c.party)
_COMPARED: Final = 20_000
"""Known names among which a similar one is looked for."""
_OFFERED: Final = 300
_GUESSED: Final = 20
"""Unknown names for which that is done. For the rest, only letter case and spaces are tried."""
_SEVERAL: Final = re.compile(r"[,;\s]+(?=(?:user|group|role):)")


class Unknown(NamedTuple):
    party: str
    nearest: str | None = None
    label: str | None = None
    """Of the nearest."""

    def __str__(self) -> str:
        text = f"{quoted(self.party)} is not a known {self.party.partition(':')[0]}."
        if _SEVERAL.search(self.party):
            text += " It looks like several names, and would count as one."
        if self.nearest:
            text += f" Did you mean {quoted(self.nearest)}{f' ({self.label})' if self.label else ''}?"
        return text


def current(table: Table) -> ColumnElement[bool]:
    """What has expired counts for nothing, so lists leave it out."""
    return or_(table.c.expires.is_(None), table.c.expires > instants.now())


def containing(column: ColumnElement[Any], text: str) -> ColumnElement[bool]:
    return column.icontains(text, autoescape=True) if text else true()


class Directory:
    def __init__(self, checker: Checker, runner: Runner) -> None:
        self.checker = checker
        self.runner = runner
        self.policy = checker.policy

    async def rows(self, query: Executable) -> Sequence[Any]:
        return await self.runner.io(self.checker.store.database.fetch, query, {}, None)

    async def find(self, source: Binding | Users, **conditions: Any) -> dict[str, str | None]:
        """`find_rows`, on a connection of ours."""
        work = partial(find_rows, model=self.checker.row_model, source=source, **conditions)
        return await self.runner.io(self.checker.store.database.read, work, None)

    async def labels(self, names: Iterable[str]) -> dict[str, str]:
        """Of those users and objects that have one."""
        bindings, wanted = self.checker.bindings, defaultdict(set)
        for name in names:
            # The users' model may be bound to a controller `user` too, and its objects are then spelled alike.
            for source in (bindings.for_object(name), bindings.users if name.startswith("user:") else None):
                if source and source.label is not None:
                    wanted[source].add(name)
        found: dict[str, str] = {}
        for source, among in wanted.items():
            rows = await self.find(source, among=among)
            found |= {name: _shortened(label) for name, label in rows.items() if label}
        return found

    async def matching(self, party: ColumnElement[Any], text: str) -> ColumnElement[bool]:
        """True for the parties that have the text in their name or label."""
        users = self.checker.bindings.users
        labelled = await self.find(users, text=text, limit=2000) if text and users and users.label is not None else {}
        return containing(party, text) | party.in_(labelled) if labelled else containing(party, text)

    async def choices(self) -> list[str]:
        """Groups and users to pick from, as many as a browser's list can take."""
        return [name for kind in ("group", "user") for name in await self.parties(kind, limit=_OFFERED)]

    async def parties(self, kind: str, text: str = "", after: str = "", limit: int | None = None) -> list[str]:
        """The known users or groups that have the text in their name or label."""
        if kind == "user" and (users := self.checker.bindings.users):
            return list(await self.find(users, text=text, after=after, limit=limit))
        # ";" follows ":", so this range of an index is every party of the kind.
        columns = [*_HOLDERS, *([objects.c.creator] if kind == "user" else [])]
        named = union(*(select(c.label("party")).where(c > f"{kind}:", c < f"{kind};") for c in columns)).subquery()
        query = select(named.c.party).where(containing(named.c.party, text))
        found = {row.party for row in await self.rows(in_natural_order(query, named.c.party, after).limit(limit))}
        if kind == "group":
            found.update(group for group in await self.row_groups() if text.casefold() in group.casefold())
        return following(found, after)[:limit]

    async def row_groups(self) -> set[str]:
        if (model := self.checker.row_model).groups is None:
            return set()
        return await self.runner.io(self.checker.store.database.read, partial(row_groups, model=model), None)

    async def roles_from_rows(self, user: str, limit: int | None = None) -> list[tuple[str, str, str]]:
        """The role, the object and the rule's text. `limit` is for each rule. Not the roles that everyone holds."""
        at_root = roles_held(await self.checker.facts(self.runner, user, ROOT)).values()
        found = [(each.role, ROOT, each.rule) for each in at_root if each.rule]
        for binding, rules in self.checker.row_model.rules.items():
            for rule in (each for each in rules if each.id_type):
                names = await self.find(binding, holding=(rule, user), after="", limit=limit)
                found += [(rule.role.name, name, rule.text) for name in names]
        return found

    async def unknown(self, parties: Iterable[str], among: Collection[str] | None = None) -> list[Unknown]:
        """The users and groups among these that nothing knows. With `among`, no stored name but those is known."""
        missing = {party for party in parties if party.startswith(("user:", "group:"))} - self._in_policy()
        users = self.checker.bindings.users
        of_rows = {party for party in missing if users and party.startswith("user:")}
        missing -= of_rows
        missing -= (
            await self.stored(missing) | await self.row_groups() if among is None and missing else set(among or ())
        )
        if users and of_rows:
            missing |= of_rows - (await self.find(users, among=of_rows)).keys()
        if not missing:
            return []
        if among is None:
            among = [name for kind in ("user", "group") for name in await self.parties(kind, limit=_COMPARED)]
        among = set(among) - missing
        for party in sorted(missing & of_rows)[:_GUESSED] if users else ():  # someone may have typed a whole label
            rows = await self.find(users, text=party.removeprefix("user:").strip(), limit=100)  # type: ignore[arg-type]
            among.update(name for name, label in rows.items() if label and _folded(label) == _folded(party))
        known = sorted({*among, *self._in_policy(), *CROWDS}, key=natural)
        labels = await self.labels(known)
        spellings = {_folded(label): name for name, label in labels.items()} | {_folded(name): name for name in known}
        by_kind = {(name.partition(":")[0], _folded(name)): name for name in known}
        found = []
        for position, party in enumerate(sorted(missing, key=natural)):
            nearest = _nearest(party, by_kind, spellings, guess=position < _GUESSED)
            found.append(Unknown(party, nearest, labels.get(nearest or "")))
        return found

    def _in_policy(self) -> set[str]:
        declarations = (each for c in self.policy.controllers.values() for each in c.declarations.values())
        return {party for each in declarations for party in each.allow}

    async def stored(self, parties: Collection[str]) -> set[str]:
        """Those that some stored row names."""
        found: set[str] = set()
        for column in (*_HOLDERS, objects.c.creator):
            for batch in batches(set(parties) - found):
                found.update(row[0] for row in await self.rows(select(column).where(column.in_(batch)).distinct()))
        return found


def _shortened(label: str) -> str:
    return label if len(label) <= 100 else f"{label[:99]}\N{HORIZONTAL ELLIPSIS}"


def _folded(name: str) -> str:
    return " ".join(re.sub("(?i)^(user|group|role):", "", name).casefold().split())


def _nearest(
    party: str, by_kind: Mapping[tuple[str, str], str], spellings: Mapping[str, str], guess: bool
) -> str | None:
    kind, _, name = _SEVERAL.split(party)[0].partition(":")
    typed = _folded(name)
    typed = typed.lstrip("0") or typed if typed.isdecimal() else typed
    if same := by_kind.get((kind, typed)) or spellings.get(typed):
        return same
    # One id is no nearer to another for sharing its digits.
    if guess and not typed.isdecimal() and (near := difflib.get_close_matches(typed, spellings, n=1, cutoff=0.75)):
        return by_kind.get((kind, near[0]), spellings[near[0]])
    tidy = f"{kind}:{name.strip()}"
    return tidy if tidy != party and name.strip() else None
