"""Reading what a decision needs. It is always one statement, so the rows and their revision belong together.

A result without rows about a caller would read as "no groups, no denies". A pooler, or a connection that two
processes share, can deliver such a result: the answer to somebody else's question. So each statement repeats its
own checksum and its parameters, and `parse` accepts no other answer.
"""

from __future__ import annotations

import json
import math
import zlib
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from sys import intern
from typing import Any, Final, NamedTuple

from sqlalchemy import TextClause, text

from acl_middleware.database.dialects import Dialect, dialect_named
from acl_middleware.engine.facts import (
    Assignment,
    Caller,
    Claim,
    Entry,
    Node,
    claimed_parties,
    claimed_roles,
    make_caller,
)
from acl_middleware.errors import StoreError
from acl_middleware.store import instants
from acl_middleware.store.schema import check_format
from acl_middleware.store.tables import VERSION_TABLE

# The first column says what a row is. Two texts and three numbers follow.
STATE, LOG, OBJECT, ENTRY, ASSIGNMENT, DEFINED_ROLE, MEMBER, PARTY, ACTION, ACCESS_TYPE, LANES = range(11)
_TYPES: Final = ("INTEGER", "TEXT", "TEXT", "BIGINT", "BIGINT", "BIGINT")

_NOTHING: Final[Mapping[str, Any]] = {}


@dataclass(slots=True)
class CachedNode(Node):
    parent: str | None = None
    known: bool = True
    weight: int = 1
    until: float = math.inf
    """The instant at which the first of its entries expires."""
    held: bool = False
    """Whether the cache holds it, and so would notice a change to it."""


@dataclass(slots=True)
class CachedCaller(Caller):
    depends_on: Collection[str] = ()
    """The parties whose memberships, assignments and action entries went into it."""
    weight: int = 1
    until: float = math.inf
    held: bool = False


class LogRow(NamedTuple):
    revision: int
    previous_token: int
    touched: list[list[str]] | None


@dataclass(slots=True)
class Snapshot:
    revision: int
    token: int
    lease: float
    log: list[LogRow] = field(default_factory=list)
    nodes: dict[str, CachedNode] = field(default_factory=dict)
    access_types: dict[str, list[str]] = field(default_factory=dict)
    groups_of: dict[str, list[str]] = field(default_factory=dict)
    actions: dict[str, list[Entry]] = field(default_factory=dict)
    parties: list[str] = field(default_factory=list)
    parties_until: float = math.inf
    stamps: int | None = None
    """Changes with every transaction in a lane, which leaves the revision as it is."""
    unsettled: Sequence[str] = ()
    """The nodes that were created in a lane since that revision."""

    def caller(self, claim: Claim) -> CachedCaller:
        if not set(self.parties).issuperset(seeds(claim)):
            raise wrong_answer()
        found = make_caller(claim, self.groups_of, self.actions)
        weight = 3 + len(self.parties) // 2 + sum(map(len, self.actions.values()))
        return CachedCaller(
            found.user, found.parties, found.token_roles, found.actions, self.parties, weight, self.parties_until
        )


def seeds(claim: Claim) -> tuple[str, ...]:
    """The parties from which a query for a caller starts."""
    return claimed_parties(claim) + claimed_roles(claim)


class Query(NamedTuple):
    statement: TextClause
    checksum: str
    repeats: tuple[str, ...]
    """The parameters that the answer repeats after the checksum."""


class Statement:
    """Builds the one statement from parts. Its names begin with `acl_`, or they could hide an application's table."""

    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.ctes: list[str] = []
        self._branches: list[str] = []
        self._lists: dict[str, None] = {}

    def unpacked(self, parameter: str) -> str:
        self._lists[parameter] = None
        return self.dialect.unpacked(f":{parameter}")

    def rows(self, kind: int, texts: Sequence[str], numbers: Sequence[str], source: str) -> None:
        columns = [*[*texts, *[self.dialect.no_text] * 2][:2], *[*numbers, *[self.dialect.no_number] * 3][:3]]
        self._branches.append(f"SELECT {kind}, {', '.join(columns)} FROM {source}")

    def log(self) -> None:
        self.rows(LOG, ["touched"], ["revision", "previous_token"], "acl_log WHERE revision > :since")
        if self.dialect is dialect_named("postgresql"):
            self.rows(LANES, [], ["settled_id", "(SELECT CAST(SUM(stamp) AS BIGINT) FROM acl_lanes)"], "acl_state")

    def access_types(self) -> None:
        self.rows(ACCESS_TYPE, ["name", "part"], [], "acl_access_types")

    def lineages(self, *, skipping: bool = False) -> None:
        """`:objects` and their ancestors, without the entries of those in `:skipped`."""
        follow = self.dialect.follow
        self.ctes.append(
            f"acl_nodes(id) AS (SELECT DISTINCT l.ancestor_id FROM ({self.unpacked('objects')}) t "
            f"{follow('acl_objects', 'o', 'o.name = t.value')} {follow('acl_lineage', 'l', 'l.object_id = o.id')})"
        )
        named = f"acl_nodes n {follow('acl_objects', 'o', 'o.id = n.id')}"
        self.rows(OBJECT, ["o.name"], ["o.id", "o.parent_id", flag("o.inherit")], named)
        source = "acl_nodes"
        if skipping:
            skipped = self.unpacked("skipped")
            self.ctes.append(f"acl_read(id) AS (SELECT DISTINCT o.id FROM {named} WHERE o.name NOT IN ({skipped}))")
            source = "acl_read"

        def attached(table: str) -> str:
            return f"{source} {follow(table, 'x', f'x.object_id = {source}.id')}"

        numbers = ["x.object_id", "x.expires"]
        self.rows(ENTRY, ["x.party", "x.permission"], [*numbers, flag("x.denied")], attached("acl_grants"))
        self.rows(ASSIGNMENT, ["x.party", "x.role"], numbers, attached("acl_assignments"))
        self.rows(DEFINED_ROLE, ["x.role"], ["x.object_id"], attached("acl_roles"))

    def caller(self) -> None:
        """The groups of `:parties`, the roles that any of them holds anywhere, and the action entries of all."""

        def of(parties: str, table: str) -> str:
            return f"{parties} {self.dialect.follow(table, 'x', f'x.party = {parties}.party')}"

        start = self.unpacked("parties")
        self.ctes.append(f"acl_p(party) AS ({start} UNION SELECT x.group_name FROM {of('acl_p', 'acl_members')})")
        self.ctes.append(
            f"acl_q(party) AS (SELECT party FROM acl_p UNION SELECT x.role FROM {of('acl_p', 'acl_assignments')})"
        )
        self.rows(MEMBER, ["x.party", "x.group_name"], ["x.expires"], of("acl_p", "acl_members"))
        self.rows(PARTY, ["party"], [], "acl_q")
        self.rows(ACTION, ["x.party", "x.action"], ["x.expires", flag("x.denied")], of("acl_q", "acl_action_grants"))

    def finish(self) -> Query:
        dialect = self.dialect
        checksum = f"{zlib.crc32(' '.join([*self.ctes, *self._branches]).encode()):08x}"
        version = dialect.joined([f"(SELECT MAX(version_num) FROM {VERSION_TABLE})"])
        question = dialect.joined([f"'{checksum}'", *(dialect.as_text(f":{name}") for name in self._lists)])
        self.rows(STATE, [version, question], ["revision", "token", "lease"], "acl_state")
        query = " UNION ALL ".join(self._branches)
        if self.ctes:
            query = dialect.result(f"WITH RECURSIVE {', '.join(self.ctes)} {query}", _TYPES)
        return Query(text(query), checksum, tuple(self._lists))


def flag(column: str) -> str:
    return f"CASE WHEN {column} THEN 1 ELSE 0 END"


@cache
def fill_statement(dialect: Dialect, caller: bool, objects: bool, skipping: bool, access_types: bool) -> Query:
    statement = Statement(dialect)
    statement.log()
    if caller:
        statement.caller()
    if objects:
        statement.lineages(skipping=skipping)
    if access_types:
        statement.access_types()
    return statement.finish()


def wrong_answer() -> StoreError:
    return StoreError(
        "The database answered another question than the one that was asked. A pooler may be mixing up prepared "
        "statements, or two processes may share one connection."
    )


def parse(rows: Sequence[Any], query: Query, parameters: Mapping[str, Any], asked: Collection[str] = ()) -> Snapshot:
    """Rows as the engine's values, without what has expired. Each asked object gets a node, known or not."""
    by_kind: defaultdict[int, list[Any]] = defaultdict(list)
    for row in rows:
        if len(row) != len(_TYPES):
            raise wrong_answer()
        by_kind[row[0]].append(row)
    if not by_kind[STATE]:
        raise StoreError("The ACL tables are not set up. Run acl.migrate(), or the command `acl migrate`.")
    _, version, question, revision, token, lease = by_kind[STATE][0]
    if question != "".join([query.checksum, *(parameters[name] for name in query.repeats)]):
        raise wrong_answer()
    check_format(version)
    snapshot = Snapshot(revision, token, lease / 1e6)
    if LOG in by_kind:
        snapshot.log = sorted(LogRow(row[3], row[4], row[1] and json.loads(row[1])) for row in by_kind[LOG])
    for _, _, _, settled_id, snapshot.stamps, _ in by_kind[LANES]:
        snapshot.unsettled = [row[1] for row in by_kind[OBJECT] if row[3] > settled_id]
    if len(rows) == 1 + len(by_kind[LANES]) + len(snapshot.log) and not asked:
        return snapshot

    now = instants.now()
    _parse_nodes(snapshot.nodes, by_kind, now)
    for name in asked:
        if name not in snapshot.nodes:
            snapshot.nodes[name] = CachedNode(
                name, False, _NOTHING, _NOTHING, (), known=False, weight=1 + len(name) // 64
            )

    def current(expires: int) -> bool:
        if expires > now:
            snapshot.parties_until = min(snapshot.parties_until, expires)
        return expires > now

    for _, member, group, expires, _, _ in by_kind[MEMBER]:
        if expires is None or current(expires):
            snapshot.groups_of.setdefault(member, []).append(intern(group))
    for groups in snapshot.groups_of.values():
        groups.sort()
    for _, party, action, expires, denied, _ in by_kind[ACTION]:
        if expires is None or current(expires):
            snapshot.actions.setdefault(intern(action), []).append(Entry(_shared(party), intern(action), bool(denied)))
    snapshot.parties = [_shared(row[1]) for row in by_kind[PARTY]]
    for _, name, part, *_ in by_kind[ACCESS_TYPE]:
        snapshot.access_types.setdefault(name, []).extend([part] if part != name else [])
    return snapshot


def _parse_nodes(nodes: dict[str, CachedNode], by_kind: Mapping[int, list[Any]], now: int) -> None:
    by_id = {row[3]: CachedNode(row[1], bool(row[5]), _NOTHING, _NOTHING, ()) for row in by_kind[OBJECT]}
    for _, name, _, id_, parent_id, _ in by_kind[OBJECT]:
        if parent_id is not None:
            if parent_id not in by_id:
                raise StoreError(f"The stored lineage of {name!r} lacks its parent: the tables were changed by hand.")
            by_id[id_].parent = by_id[parent_id].name
        nodes[name] = by_id[id_]

    for kind, party, name, id_, expires, denied in by_kind[ENTRY] + by_kind[ASSIGNMENT]:
        node = by_id[id_]
        if expires is not None:
            if expires <= now:
                continue
            node.until = min(node.until, expires)
        node.weight += 1
        party = _shared(party)
        if kind == ENTRY:
            node.entries = _with(node.entries, party, Entry(party, intern(name), bool(denied), node.name))
        else:
            node.assignments = _with(node.assignments, party, Assignment(party, intern(name), node.name))
    for _, role, _, id_, _, _ in by_kind[DEFINED_ROLE]:
        node = by_id[id_]
        node.weight += 1
        node.defined_roles = [*node.defined_roles, role]


def _with(by_party: Any, party: str, item: object) -> Any:
    if by_party is _NOTHING:  # most objects have nothing attached, and share one empty mapping
        return {party: (item,)}
    by_party[party] = (*by_party.get(party, ()), item)
    return by_party


def _shared(name: str) -> str:
    # Users are countless and Python 3.12 never frees an interned text, so only the other names are shared.
    return name if name.startswith("user:") else intern(name)
