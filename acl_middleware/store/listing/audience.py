"""One snapshot from which every user's decision on one object can be made."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

from acl_middleware.database.database import Database
from acl_middleware.database.dialects import Dialect, packed
from acl_middleware.engine.facts import Claim, Entry, Facts, make_caller
from acl_middleware.policy.model import Action, Policy
from acl_middleware.store import snapshots
from acl_middleware.store.cache import lineage_in
from acl_middleware.store.snapshots import ACTION, MEMBER, PARTY, Query, Statement, flag


class Audience:
    """With `everybody`, `users` is every user that the store knows; otherwise, those that an entry could concern."""

    def __init__(self, database: Database, policy: Policy, action: Action, target: str, everybody: bool) -> None:
        consulted = policy.consulted(action)
        parameters = {
            "objects": packed([target]),
            "actions": packed({spelling for each in consulted for spelling in each.spellings}),
            "parties": packed({party for each in consulted for d in each.declarations for party in d.allow}),
        }
        query = _statement(database.dialect, everybody)
        self._snapshot = snapshots.parse(database.fetch(query.statement, parameters, None), query, parameters, [target])
        self._policy = policy
        self._permissions = policy.permissions.with_access_types(self._snapshot.access_types)
        self._target = target
        self._lineage = lineage_in(self._snapshot, target)
        self._entries_of: dict[str, list[Entry]] = {}
        for entries in self._snapshot.actions.values():
            for entry in entries:
                self._entries_of.setdefault(entry.party, []).append(entry)
        self._roles = [party for party in self._entries_of if party.startswith("role:")]
        self.users = sorted({party for party in self._snapshot.parties if party.startswith("user:")})

    def facts(self, claim: Claim) -> Facts:
        actions: dict[str, list[Entry]] = {}
        caller = make_caller(claim, self._snapshot.groups_of, actions)
        for entry in self._entries(*caller.parties, *self._roles):
            actions.setdefault(entry.name, []).append(entry)
        return Facts(self._policy, self._permissions, caller, self._target, self._lineage)

    def _entries(self, *parties: str) -> Iterator[Entry]:
        return (entry for party in parties for entry in self._entries_of.get(party, ()))


@cache
def _statement(dialect: Dialect, everybody: bool) -> Query:
    statement = Statement(dialect)
    statement.lineages()
    statement.access_types()
    entries = f"({statement.unpacked('actions')}) t {dialect.follow('acl_action_grants', 'x', 'x.action = t.value')}"
    statement.rows(ACTION, ["x.party", "x.action"], ["x.expires", flag("x.denied")], entries)
    named = [statement.unpacked("parties")]
    if everybody:
        holding = ("acl_grants", "acl_action_grants", "acl_members", "acl_assignments")
        named += [f"SELECT DISTINCT party FROM {table}" for table in holding]
        named.append("SELECT DISTINCT creator FROM acl_objects WHERE creator IS NOT NULL")
        statement.ctes.append(f"d(party) AS ({' UNION '.join(named)})")
        memberships = "acl_members x"
    else:
        attached = (dialect.follow(table, "x", "x.object_id = n.id") for table in ("acl_grants", "acl_assignments"))
        named += [f"SELECT x.party FROM {source}" for source in (entries, *(f"n {join}" for join in attached))]
        memberships = f"d {dialect.follow('acl_members', 'x', 'x.group_name = d.party')}"
        statement.ctes.append(f"r(party) AS ({' UNION '.join(named)})")
        statement.ctes.append(f"d(party) AS (SELECT party FROM r UNION SELECT x.party FROM {memberships})")
    statement.rows(MEMBER, ["x.party", "x.group_name"], ["x.expires"], memberships)
    statement.rows(PARTY, ["party"], [], "d")
    return statement.finish()
