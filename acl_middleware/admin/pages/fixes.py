"""What "Why?" adds from the store: what has expired, and the changes that would turn a refusal round."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Final, NamedTuple

from sqlalchemy import Select, Table, select

from acl_middleware.admin.messages import link
from acl_middleware.admin.request import AdminRequest
from acl_middleware.engine.decision import Verdict
from acl_middleware.engine.facts import Entry, Facts
from acl_middleware.names import ANONYMOUS, CROWDS, split_action
from acl_middleware.policy.model import Action
from acl_middleware.store import instants
from acl_middleware.store.tables import action_grants, assignments, grants, members, objects

_SHOWN: Final = 10


class Expired(NamedTuple):
    what: str
    party: str
    object: str
    ended: int


class Fix(NamedTuple):
    """One cell of a matrix, sent to that matrix's page, where the usual limits apply."""

    denied: bool
    """Whether it lifts a deny, or else makes a grant."""
    name: str
    party: str
    object: str
    address: str
    cell: str


async def expired(
    request: AdminRequest, facts: Facts, action: Action, parties: Collection[str], visible: Collection[str]
) -> list[Expired]:
    if not request.everywhere:  # a group or a role would tell of a membership
        parties = [party for party in parties if party in (*CROWDS, facts.caller.user)]

    async def ended(table: Table, query: Select[Any]) -> Sequence[Any]:
        query = query.where(table.c.party.in_(parties), table.c.expires <= instants.now())
        return await request.rows(query.order_by(table.c.expires.desc()).limit(_SHOWN))

    def on_lineage(table: Table) -> Select[Any]:
        return select(table, objects.c.name).join_from(table, objects).where(objects.c.name.in_(visible))

    bearing = {name for needed in action.required_on(facts.target) for name in facts.permissions.blocked_by[needed]}
    found = [
        Expired(f"{'deny' if row.denied else 'grant'} of {row.permission}", row.party, row.name, row.expires)
        for row in await ended(grants, on_lineage(grants).where(grants.c.permission.in_(bearing)))
    ]
    for row in await ended(assignments, on_lineage(assignments)):
        found.append(Expired(f"assignment of {row.role}", row.party, row.name, row.expires))
    if request.everywhere:
        for row in await ended(
            action_grants, select(action_grants).where(action_grants.c.action.in_(action.spellings))
        ):
            found.append(Expired(f"{'deny' if row.denied else 'grant'} of {row.action}", row.party, "", row.expires))
        for row in await ended(members, select(members)):
            found.append(Expired(f"membership of {row.group_name}", row.party, "", row.expires))
    return sorted(found, key=lambda each: -each.ended)


async def for_permissions(
    request: AdminRequest, facts: Facts, missing: Iterable[str], denies: Iterable[Entry]
) -> list[Fix]:
    user, page = facts.caller.user or ANONYMOUS, link("object", name=facts.target)
    found = [Fix(False, name, user, facts.target, page, _cell(user, name)) for name in missing]
    for deny in dict.fromkeys(denies):  # one that a role carries is not stored, and gets no form
        query = (
            select(grants.c.expires).join_from(grants, objects).where(objects.c.name == deny.object, grants.c.denied)
        )
        for row in await request.rows(query.where(grants.c.party == deny.party, grants.c.permission == deny.name)):
            cell = _cell(deny.party, deny.name, "deny", row.expires)
            found.append(Fix(True, deny.name, deny.party, deny.object, link("object", name=deny.object), cell))
    return found


async def for_action(request: AdminRequest, facts: Facts, action: Action, verdict: Verdict) -> list[Fix]:
    user, source = facts.caller.user or ANONYMOUS, verdict[1]
    if source is None and action.qualified not in request.policy.ungrantable:
        page = link("actions", controller=action.controller)
        return [Fix(False, action.qualified, user, "", page, _cell(user, action.name))]
    if not (isinstance(source, Entry) and source.denied):
        return []
    (controller, name), stored = split_action(source.name), action_grants.c
    rows = await request.rows(select(stored.expires).where(stored.party == source.party, stored.action == source.name))
    page = link("actions", controller=controller)
    return [Fix(True, source.name, source.party, "", page, _cell(source.party, name, "deny", r.expires)) for r in rows]


def _cell(party: str, column: str, was: str = "", expires: int | None = None) -> str:
    return json.dumps([party, column, was, expires, "" if was else "grant"])
