"""Where a change does less than its maker probably thinks."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from typing import Final

from sqlalchemy import select

from acl_middleware.engine.rules import permissions_held
from acl_middleware.management.catalog import of_controller
from acl_middleware.management.directory import Directory, current
from acl_middleware.management.ordering import natural
from acl_middleware.management.rows import may_be_under
from acl_middleware.management.wording import Wording, replaced
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE
from acl_middleware.policy.model import Action
from acl_middleware.policy.permissions import FULL, Permissions
from acl_middleware.store.history import Recorded
from acl_middleware.store.tables import lineage, members, objects

Sees = Callable[[Sequence[str]], Awaitable[list[bool]]]

EXAMINED: Final = 200
"""Of a larger write, so many different permissions on objects are looked at, and so many users."""
_NAMED: Final = 3


async def warnings_about(
    directory: Directory, changes: Sequence[Recorded], *, made: bool = True, sees: Sees | None = None
) -> list[str]:
    """`made` is false for changes that were rolled back. `sees` tells which objects may be named."""
    on_objects = [
        c for c in changes if c.verb in ("grant", "deny", "revoke") and _is_declared(directory, str(c.object))
    ]
    if not on_objects:
        return []
    permissions = (await directory.checker.facts(directory.runner, None, ROOT)).permissions
    on_objects = [change for change in on_objects if change.details["permission"] in permissions]
    found: list[str | None] = []
    written = dict.fromkeys((c.verb, c.details["permission"], str(c.object)) for c in on_objects if c.verb != "revoke")
    examined = list(written)[:EXAMINED]
    of_users = [change for change in on_objects if made and str(change.party).startswith("user:")][:EXAMINED]
    names = {name for _, _, name in examined} | {str(name) for c in of_users for name in (c.party, c.object)}
    wording = Wording(labels=await directory.labels(names))
    for verb, permission, name in examined:
        found.append(await _not_needed(directory, wording, permissions, verb, permission, name))
    for name in dict.fromkeys(name for verb, _, name in examined if verb == "grant"):
        found.append(await _not_reached(directory, wording, name, sees))
    for change in of_users:
        found.append(await _overruled(directory, wording, change))
    return list(dict.fromkeys(filter(None, found)))


async def left_by_rows(directory: Directory, party: str) -> str | None:
    """What a user holds that removing their party does not take."""
    if not (party.startswith("user:") and directory.checker.row_model.in_use):
        return None
    roles = await directory.roles_from_rows(party, _NAMED + 1)
    parties = (await directory.checker.facts(directory.runner, party, ROOT)).caller.parties
    stored = await directory.rows(select(members.c.group_name).where(members.c.party == party, current(members)))
    direct = {name for name, member in parties.items() if member == party and name.startswith("group:")}
    groups = sorted(direct - {row[0] for row in stored}, key=natural)
    wording = Wording(labels=await directory.labels({party, *(name for _, name, _ in roles[:_NAMED])}))
    if not (held := [*(f"{role} on {wording.name(name)}, from {rule}" for role, name, rule in roles), *groups]):
        return None
    listed = "; ".join(held[:_NAMED]) + ("; and more" if held[_NAMED:] else "")
    return f"The application's rows give {wording.name(party)} {listed}. Only a change in the application ends that."


def _is_declared(directory: Directory, name: str) -> bool:
    return name in (SITE, ROOT) or name.partition(":")[0] in directory.policy.controllers


async def _not_needed(
    directory: Directory, wording: Wording, permissions: Permissions, verb: str, permission: str, name: str
) -> str | None:
    policy, own = directory.policy, directory.policy.controller_of(name)
    related = permissions.given_by if verb == "grant" else permissions.blocked_by

    def is_affected(action: Action) -> bool:
        return any(permission in related[needed] for needed in action.required_on(f"{action.controller}:"))

    # Whoever holds these manages the object, whatever its actions need.
    if "admin" in permissions.includes[permission] or permission == FULL:
        return None
    namesake = policy.find_action(own, permission)
    if namesake and not is_affected(namesake):
        needs = " and ".join(namesake.required_on(name)) or "no permission"
        effect = "allow" if verb == "grant" else "stop"
        return f"A {verb} of {permission} does not {effect} the action {namesake.qualified}, which needs {needs}."
    needing = [c for c in policy.controllers if any(is_affected(policy.action(a, c)) for a in policy.action_names(c))]
    if own in needing or (needing and own == ANY_CONTROLLER):
        return None
    for controller in needing:
        if await _has_below(directory, name, controller):
            return None
    effect = "allows" if verb == "grant" else "stops"
    text = f"No action on {wording.name(name)} or below it needs {permission}, so this {verb} {effect} none."
    ends_admin = verb == "deny" and permission in permissions.blocked_by["admin"]
    return f"{text} It does take away admin, which includes {permission}." if ends_admin else text


async def _has_below(directory: Directory, name: str, controller: str) -> bool:
    if (binding := directory.checker.bindings.for_object(f"{controller}:")) and binding.live:
        return may_be_under(binding, name) or bool(await directory.find(binding, below=name, limit=1))
    top = objects.alias("top")
    below = (
        select(objects.c.id)
        .join(lineage, lineage.c.object_id == objects.c.id)
        .where(lineage.c.ancestor_id == select(top.c.id).where(top.c.name == name).scalar_subquery())
        .where(of_controller(controller))
    )
    return bool(await directory.rows(below.limit(1)))


async def _not_reached(directory: Directory, wording: Wording, name: str, sees: Sees | None) -> str | None:
    if name == ROOT:  # its grants reach everything
        return None
    top = objects.alias("top")
    query = (
        select(objects.c.name)
        .join(lineage, lineage.c.object_id == objects.c.parent_id)
        .where(lineage.c.ancestor_id == select(top.c.id).where(top.c.name == name).scalar_subquery())
        .where(lineage.c.reaches, ~objects.c.inherit)
    )
    cut = [row.name for row in await directory.rows(query.limit(100))]
    for binding in (each for each in directory.checker.bindings if each.live):
        stored = await directory.rows(
            select(objects.c.name).where(of_controller(binding.controller), ~objects.c.inherit)
        )
        cut += await directory.find(binding, among={row.name for row in stored}, below=name, limit=100)
    cut.sort(key=natural)
    if not cut:
        return None
    shown = [each for each, seen in zip(cut, await sees(cut), strict=True) if seen] if sees else cut
    named = Wording(labels=await directory.labels(shown[:_NAMED]))
    listed = ", ".join(map(named.name, shown[:_NAMED])) + (" and others" if len(cut) > len(shown[:_NAMED]) else "")
    return (
        f"A grant on {wording.name(name)} does not reach objects below it that do not inherit"
        f"{f': {listed}.' if shown else '. You do not manage them.'}"
    )


async def _overruled(directory: Directory, wording: Wording, change: Recorded) -> str | None:
    permission, old = change.details["permission"], replaced(change)
    facts = await directory.checker.facts(directory.runner, change.party, change.object)
    holds, user, obj = permission in permissions_held(facts), wording.name(change.party), wording.name(change.object)
    if change.verb == "grant" and not holds:
        if facts.caller.user is None:
            return f"{user} has no row among the application's users, and so holds nothing."
        return f"{user} still lacks {permission} on {obj}, because a deny applies."
    if change.verb == "deny" and holds:
        return f"{user} still holds {permission} on {obj}, because a root role passes every deny."
    if change.verb == "revoke" and holds and old and old[0] == "grant":
        return f"{user} still holds {permission} on {obj}, through another grant or a role."
    return None
