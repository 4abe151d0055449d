"""One snapshot from which every user's decision on one object can be made."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial

from acl_middleware.database.database import Database
from acl_middleware.database.dialects import Dialect, packed
from acl_middleware.engine.facts import Caller, Claim, Entry, make_caller
from acl_middleware.policy.model import Action, Policy
from acl_middleware.store import snapshots
from acl_middleware.store.cache import ROUNDS, Rider, lineage_in, unsettled
from acl_middleware.store.snapshots import ACTION, MEMBER, PARTY, Query, Statement, flag


class Audience:
    """With `everybody`, `users` is every user that the store knows; otherwise, those that an entry could concern."""

    def __init__(
        self, database: Database, policy: Policy, action: Action, target: str, everybody: bool, rider: Rider | None
    ) -> None:
        consulted = policy.consulted(action)
        parameters = {
            "actions": packed({spelling for each in consulted for spelling in each.spellings}),
            "parties": packed({party for each in consulted for d in each.declarations for party in d.allow}),
        }
        query = _statement(database.dialect, everybody)
        fetch = partial(database.fetch, seconds=None)
        for _ in range(ROUNDS):
            names = list(dict.fromkeys([target, *(rider.names if rider else ())]))
            parameters["objects"] = packed(names)
            rows = rider.fetch(fetch, query.statement, parameters) if rider else fetch(query.statement, parameters)
            if not rider or set(rider.names).issubset(names):
                break
        else:
            raise unsettled()
        self._snapshot = snapshots.parse(rows, query, parameters, names)
        self.permissions = policy.permissions.with_access_types(self._snapshot.access_types)
        self.lineages = {name: lineage_in(self._snapshot, name) for name in names}
        self._entries_of: dict[str, list[Entry]] = {}
        for entries in self._snapshot.actions.values():
            for entry in entries:
                self._entries_of.setdefault(entry.party, []).append(entry)
        self._roles = [party for party in self._entries_of if party.startswith("role:")]
        self.users = sorted({party for party in self._snapshot.parties if party.startswith("user:")})
        named = (*self._snapshot.parties, *(group for groups in self._snapshot.groups_of.values() for group in groups))
        self.groups = sorted({party for party in named if party.startswith("group:")})

    def caller(self, claim: Claim) -> Caller:
        actions: dict[str, list[Entry]] = {}
        caller = make_caller(claim, self._snapshot.groups_of, actions)
        for entry in self._entries(*caller.parties, *self._roles):
            actions.setdefault(entry.name, []).append(entry)
        return caller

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
        statement.ctes.append(f"acl_all(party) AS ({' UNION '.join(named)})")
        memberships = "acl_members x"
    else:
        attached = (dialect.follow(table, "x", "x.object_id = n.id") for table in ("acl_grants", "acl_assignments"))
        named += [
            f"SELECT x.party FROM {source}" for source in (entries, *(f"acl_nodes n {join}" for join in attached))
        ]
        memberships = f"acl_all d {dialect.follow('acl_members', 'x', 'x.group_name = d.party')}"
        statement.ctes.append(f"acl_named(party) AS ({' UNION '.join(named)})")
        statement.ctes.append(
            f"acl_all(party) AS (SELECT party FROM acl_named UNION SELECT x.party FROM {memberships})"
        )
    statement.rows(MEMBER, ["x.party", "x.group_name"], ["x.expires"], memberships)
    statement.rows(PARTY, ["party"], [], "acl_all")
    return statement.finish()
