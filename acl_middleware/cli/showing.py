"""Commands that list what there is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, Final

import click
from sqlalchemy import select

from acl_middleware.acl import checker_of
from acl_middleware.cli.failures import Failure
from acl_middleware.cli.hints import program
from acl_middleware.cli.options import json_option, with_project
from acl_middleware.cli.output import note, say, say_json
from acl_middleware.cli.project import Calls, Project
from acl_middleware.engine.facts import Facts
from acl_middleware.errors import UnknownObjectError
from acl_middleware.management.catalog import Catalog, Selection, TreeNode
from acl_middleware.management.directory import current
from acl_middleware.management.ordering import natural_key
from acl_middleware.management.wording import Wording
from acl_middleware.names import CROWDS, ROOT, parse_party, quoted
from acl_middleware.store import instants
from acl_middleware.store.tables import action_grants, assignments, grants, members, objects

Sections = dict[str, list[dict[str, Any]]]

_LINES: Final = {
    "ancestors": ("Lies under", "{object}"),
    "permissions": ("Grants and denies", "{effect} {permission} on {object} to {party}"),
    "actions": ("Grants and denies of actions", "{effect} {action} to {party}"),
    "roles": ("Roles", "{role} on {object} to {party}"),
    "row_roles": ("Roles from rows", "{role} on {object}, from {rule}"),
    "members": ("Members", "{party}"),
    "groups": ("Member of", "{group}"),
    "counts_as": ("Counts as", "{party}"),
}
_NAMES: Final = ("object", "party", "group")


@click.command()
@click.argument("name", metavar="OBJECT|PARTY")
@click.option("--object", "as_object", is_flag=True, help="Take user:… or group:… for an object of that controller.")
@json_option
@with_project
def show(project: Project, name: str, as_object: bool, as_json: bool) -> None:
    """List the grants, denies and roles of an object, a user, a group or a role.

    For an object, also those that reach it from above. For a user, also those of their groups.
    """
    acl = project.acl()
    is_party = not as_object and (name in CROWDS or name.startswith(("user:", "group:", "role:")))

    async def read(calls: Calls) -> tuple[Sections, dict[str, str]]:
        catalog = Catalog(checker_of(acl), calls.runner)
        sections = await (_party(catalog, parse_party(name)) if is_party else _object(catalog, name))
        named = {line[key] for lines in sections.values() for line in lines for key in _NAMES if key in line}
        return sections, await catalog.labels({name, *named})

    sections, labels = project.run(acl, read)
    if as_json:
        say_json({"name": name, "labels": labels, **sections})
        return
    wording = Wording(labels=labels)
    say(wording.name(name))
    for key, lines in sections.items():
        if lines:
            say(f"{_LINES[key][0]}:")
        for line in lines:
            text = _LINES[key][1].format_map(line | {k: wording.name(line[k]) for k in _NAMES if k in line})
            text += (
                f" until {instants.spell(datetime.fromisoformat(line['expires']), UTC)}" if line.get("expires") else ""
            )
            say(f"  {text}{', whose grants do not reach it' if line.get('reaches') is False else ''}")
    if not any(sections.values()):
        note("It holds nothing.")


@click.command()
@click.argument("obj", metavar="[OBJECT]", default=ROOT)
@click.option("--depth", type=click.IntRange(min=0), default=4, show_default=True, metavar="N", help="How many levels.")
@click.option(
    "--limit", type=click.IntRange(min=1), default=20, show_default=True, metavar="N", help="Children of each."
)
@click.option("--search", metavar="TEXT", help="In place of a tree, the objects with this in their name or label.")
@json_option
@with_project
def tree(project: Project, obj: str, depth: int, limit: int, search: str | None, as_json: bool) -> None:
    """Draw the objects, from the top or from one of them."""
    acl = project.acl()
    if search and obj != ROOT:
        raise click.UsageError("Give either an object or --search.")

    async def read(calls: Calls) -> tuple[list[TreeNode], dict[str, str]]:
        catalog = Catalog(checker_of(acl), calls.runner)
        top = (
            await catalog.names(Selection(text=search), "", limit + 1)
            if search
            else [(await known(catalog, obj)).target]
        )
        if top[limit:]:
            note("There are more: raise --limit.")
        level = tops = await catalog.described(top[:limit])
        names = list(top)
        for levels_left in range(0 if search else depth, -1, -1):
            for node in (each for each in level if each.has_children and not search):
                shown = limit if levels_left else 0
                children = await catalog.names(Selection(node.name), "", shown + 1)
                node.children, node.more = await catalog.described(children[:shown]), len(children) > shown
            level = [child for node in level for child in node.children]
            names += [node.name for node in level]
        return tops, await catalog.labels(names)

    tops, labels = project.run(acl, read)
    if as_json:
        say_json({"objects": [_plain(node) for node in tops], "labels": labels})
        return
    for line in _drawn(tops, Wording(labels=labels), ""):
        say(line)
    if not tops:
        note("No objects.")


async def known(catalog: Catalog, name: str) -> Facts:
    facts = await catalog.checker.facts(catalog.runner, None, name)
    if not facts.lineage:
        hint = facts.note or f"To see which exist: {program()} tree"
        raise UnknownObjectError(f"{quoted(name)} is an unknown object. {hint}")
    return facts


async def _object(catalog: Catalog, name: str) -> Sections:
    lineage, model = (await known(catalog, name)).lineage, catalog.checker.row_model
    names = [node.name for node in lineage]
    reach = [*names[: next((n + 1 for n, node in enumerate(lineage) if not node.inherit), None)], ROOT]
    stored = objects.c.name
    permissions = await _permissions(catalog, stored.in_(names) & (grants.c.denied | stored.in_(reach)))
    return {
        "ancestors": [{"object": each, "reaches": each in reach} for each in names[1:]],
        "permissions": sorted(permissions, key=lambda line: names.index(line["object"])),
        "roles": sorted(await _roles(catalog, stored.in_(names)), key=lambda line: names.index(line["object"])),
        "row_roles": [
            {"role": rule.role.name, "object": each, "rule": rule.text}
            for each in names
            if (binding := model.bindings.for_object(each))
            for rule in model.rules[binding]
        ],
    }


async def _party(catalog: Catalog, party: str) -> Sections:
    for unknown in await catalog.unknown([party]):
        if not (catalog.checker.bindings.users and await catalog.stored([party])):
            raise Failure(str(unknown))
        note(f"Warning: {quoted(party)} has no row. To remove such users: {program()} sync --remove-users")
    is_user = party.startswith("user:")
    facts = await catalog.checker.facts(catalog.runner, party, ROOT) if is_user else None
    groups = [each for each in facts.caller.parties if each.startswith("group:")] if facts else []
    parties, member = [party, *groups], members.c
    held = assignments.c.party.in_(parties) | (assignments.c.role == party)
    of_actions = select(action_grants).where(action_grants.c.party.in_(parties), current(action_grants))
    inside = select(member.party, member.expires).where(member.group_name == party, current(members))
    above = select(member.group_name.label("group"), member.expires).where(member.party == party, current(members))
    from_rows = await catalog.roles_from_rows(party) if is_user else []
    return {
        "members": await _lines(catalog, inside.order_by(*natural_key(member.party))),
        "groups": await _lines(catalog, above.order_by(*natural_key(member.group_name))),
        "counts_as": [{"party": each} for each in groups],
        "roles": await _roles(catalog, held),
        "row_roles": [{"role": role, "object": name, "rule": rule} for role, name, rule in from_rows],
        "permissions": await _permissions(catalog, grants.c.party.in_(parties)),
        "actions": await _lines(catalog, of_actions.order_by(action_grants.c.action, action_grants.c.party)),
    }


async def _permissions(catalog: Catalog, condition: Any) -> list[dict[str, Any]]:
    return await _on_objects(catalog, grants, condition, grants.c.permission, grants.c.denied)


async def _roles(catalog: Catalog, condition: Any) -> list[dict[str, Any]]:
    return await _on_objects(catalog, assignments, condition, assignments.c.role)


async def _on_objects(catalog: Catalog, table: Any, condition: Any, *columns: Any) -> list[dict[str, Any]]:
    query = select(objects.c.name.label("object"), table.c.party, *columns, table.c.expires).join_from(table, objects)
    order = *natural_key(objects.c.name), *natural_key(table.c.party), columns[0]
    return await _lines(catalog, query.where(condition, current(table)).order_by(*order))


async def _lines(catalog: Catalog, query: Any) -> list[dict[str, Any]]:
    lines = [dict(row._mapping) for row in await catalog.rows(query)]
    for line in lines:
        if "denied" in line:
            line["effect"] = "deny" if line.pop("denied") else "grant"
        if line["expires"] is not None:
            line["expires"] = instants.to_datetime(line["expires"]).isoformat()
    return lines


def _plain(node: TreeNode) -> dict[str, Any]:
    return {"name": node.name, "inherit": node.inherit, "more": node.more, "children": [*map(_plain, node.children)]}


def _drawn(nodes: Sequence[TreeNode], wording: Wording, indent: str) -> Iterator[str]:
    for node in nodes:
        notes = ["does not inherit"] * (not node.inherit and node.name != ROOT)
        notes += [
            f"{what}: {count:,}"
            for what, count in (("grants and denies", node.entries), ("roles", node.roles))
            if count
        ]
        yield f"{indent}{wording.name(node.name)}" + (f"  [{', '.join(notes)}]" if notes else "")
        yield from _drawn(node.children, wording, f"{indent}  ")
        if node.more:
            yield f"{indent}  ... more: raise {'--limit' if node.children else '--depth'}"
