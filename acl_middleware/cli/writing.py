"""A command for each write verb, with the verb's name and the order of its arguments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import datetime, tzinfo
from functools import wraps
from typing import Any, Final

import click

from acl_middleware.acl import checker_of
from acl_middleware.cli.changing import change
from acl_middleware.cli.options import (
    actor_option,
    expires_option,
    expiry_of,
    timezone_option,
    with_project,
    yes_option,
)
from acl_middleware.cli.project import Project
from acl_middleware.management.changes import Drafts
from acl_middleware.names import SITE, quoted
from acl_middleware.store.verbs import Change

Draft = Callable[..., Change | list[Change]]

COMMANDS: Final[list[click.Command]] = []

_members: Final = click.option(
    "--member", "members", metavar="PARTY", multiple=True, required=True, help="A user or a group. Repeatable."
)


def _verb(usage: str, *extras: Callable[[Any], Any]) -> Callable[[Draft], Draft]:
    """Make a command from a function that drafts its changes. `usage` names its plain arguments."""

    def register(draft: Draft) -> Draft:
        @wraps(draft)
        def run(
            project: Project, actor: str | None, yes: bool, timezone: tzinfo | None = None, **arguments: Any
        ) -> None:
            if "expires" in arguments:
                arguments["expires"] = expiry_of(arguments["expires"], timezone)
            acl = project.acl()
            drafted = draft(Drafts(checker_of(acl).bindings), **arguments)
            changes = drafted if isinstance(drafted, list) else [drafted]
            typed = [arguments.get("party"), arguments.get("group"), *arguments.get("members", ())]
            typed += [grant.rpartition("=")[0] for grant in arguments.get("grants", ())]
            removed = [each.arguments[0] for each in changes if each.verb == "remove_party"]
            change(
                project,
                acl,
                lambda writer: writer.apply(changes),
                actor=actor,
                yes=yes,
                zone=timezone,
                typed=filter(None, typed),
                removed=removed,
            )

        arguments = [
            click.argument("obj" if name == "OBJECT" else name.lower(), metavar=name) for name in usage.split()
        ]
        command: Any = with_project(run)
        for decorate in reversed(
            [*arguments, *extras, *[timezone_option] * (expires_option in extras), yes_option, actor_option]
        ):
            command = decorate(command)
        COMMANDS.append(click.command(draft.__name__.replace("_", "-"))(command))
        return draft

    return register


@_verb(
    "OBJECT",
    click.option("--parent", metavar="OBJECT", default=SITE, show_default=True, help="What it goes under."),
    click.option("--inherit/--no-inherit", default=True, help="Whether grants on the parent reach it."),
    click.option("--via", metavar="ACTION", help="The parent's action whose template it starts from."),
    click.option("--creator", metavar="USER", help="Whom `creator` stands for in templates."),
)
def add_object(drafts: Drafts, obj: str, **placement: Any) -> Change:
    """Add an object."""
    return drafts.add_object(obj, **placement)


@_verb("OBJECT PARENT")
def move(drafts: Drafts, obj: str, parent: str) -> Change:
    """Put an object, with all below it, under another parent."""
    return drafts.move(obj, parent)


@_verb("OBJECT", click.argument("flag", type=click.Choice(["on", "off"])))
def set_inherit(drafts: Drafts, obj: str, flag: str) -> Change:
    """Choose whether grants on the parent reach an object."""
    return drafts.set_inherit(obj, flag == "on")


@_verb("OBJECT", click.option("--recursive", is_flag=True, help="Remove all below it too."))
def remove_object(drafts: Drafts, obj: str, recursive: bool) -> Change:
    """Remove an object and all that is attached to it."""
    return drafts.remove_object(obj, recursive=recursive)


@_verb("GROUP", _members, expires_option)
def add_member(drafts: Drafts, group: str, members: Sequence[str], expires: datetime | None) -> list[Change]:
    """Put users or groups into a group."""
    return [drafts.add_member(group, member=member, expires=expires) for member in members]


@_verb("GROUP", _members)
def remove_member(drafts: Drafts, group: str, members: Sequence[str]) -> list[Change]:
    """Take users or groups out of a group."""
    return [drafts.remove_member(group, member=member) for member in members]


@_verb("PARTY ROLE OBJECT", expires_option)
def assign(drafts: Drafts, party: str, role: str, obj: str, expires: datetime | None) -> Change:
    """Give a role for an object and all below it; on root, everywhere.

    role:manager is a built-in superuser: its holders may do everything there.
    """
    return drafts.assign(party, role, obj, expires=expires)


@_verb("PARTY ROLE OBJECT")
def unassign(drafts: Drafts, party: str, role: str, obj: str) -> Change:
    """Take a role away."""
    return drafts.unassign(party, role, obj)


@_verb("PARTY PERMISSION OBJECT", expires_option)
def grant(drafts: Drafts, party: str, permission: str, obj: str, expires: datetime | None) -> Change:
    """Give a permission on an object."""
    return drafts.grant(party, permission, obj, expires=expires)


@_verb("PARTY PERMISSION OBJECT", expires_option)
def deny(drafts: Drafts, party: str, permission: str, obj: str, expires: datetime | None) -> Change:
    """Take a permission away on an object and below it, whatever is granted."""
    return drafts.deny(party, permission, obj, expires=expires)


@_verb("PARTY PERMISSION OBJECT")
def revoke(drafts: Drafts, party: str, permission: str, obj: str) -> Change:
    """Remove a grant or a deny of a permission."""
    return drafts.revoke(party, permission, obj)


@_verb("PARTY PERMISSION OBJECT")
def set_access(drafts: Drafts, party: str, permission: str, obj: str) -> Change:
    """Make this the party's only grant on an object."""
    return drafts.set_access(party, permission, obj)


@_verb("PARTY ACTION", expires_option)
def grant_action(drafts: Drafts, party: str, action: str, expires: datetime | None) -> Change:
    """Give the right to an action, such as article::delete."""
    return drafts.grant_action(party, action, expires=expires)


@_verb("PARTY ACTION", expires_option)
def deny_action(drafts: Drafts, party: str, action: str, expires: datetime | None) -> Change:
    """Take an action away, whatever is granted."""
    return drafts.deny_action(party, action, expires=expires)


@_verb("PARTY ACTION")
def revoke_action(drafts: Drafts, party: str, action: str) -> Change:
    """Remove a grant or a deny of an action."""
    return drafts.revoke_action(party, action)


@_verb("NAME", click.argument("permissions", metavar="PERMISSION...", nargs=-1, required=True))
def define_access_type(drafts: Drafts, name: str, permissions: Sequence[str]) -> Change:
    """Make, or change, a permission that includes others."""
    return drafts.define_access_type(name, permissions)


@_verb("ROLE OBJECT")
def define_role(drafts: Drafts, role: str, obj: str) -> Change:
    """Make a role that exists on an object and below it."""
    return drafts.define_role(role, obj)


@_verb("PARTY")
def remove_party(drafts: Drafts, party: str) -> Change:
    """Remove a party's stored grants, denies, roles and memberships."""
    return drafts.remove_party(party)


@_verb("PARTY NEW")
def rename_party(drafts: Drafts, party: str, new: str) -> Change:
    """Give a user, group or role another name, in all that is stored."""
    return drafts.rename_party(party, new)


@_verb("ACTION NEW")
def rename_action(drafts: Drafts, action: str, new: str) -> Change:
    """Move what is stored for an action to its new name in the policy."""
    return drafts.rename_action(action, new)


@_verb(
    "ACTION",
    click.argument("grants", metavar="[PARTY=PERMISSION,...]...", nargs=-1),
    click.option("--clear", is_flag=True, help="Remove the template."),
)
def set_template(drafts: Drafts, action: str, grants: Sequence[str], clear: bool) -> Change:
    """Set the grants that an action hands out.

    \b
      acl set-template folder::create_article creator=read,write group:editors=read
    """
    if bool(grants) == clear:
        raise click.UsageError("Give either the template's grants or --clear.")
    template: dict[str, list[str]] = {}
    for text in grants:
        party, _, permissions = text.rpartition("=")
        if not party:
            raise click.UsageError(
                f"Expected a party and its permissions, such as creator=read,write, not {quoted(text)}."
            )
        template.setdefault(party, []).extend(name.strip() for name in permissions.split(","))
    return drafts.set_template(action, template)


@_verb("OBJECT ACTION")
def apply_template(drafts: Drafts, obj: str, action: str) -> Change:
    """Replace an object's own grants with an action's template."""
    return drafts.apply_template(obj, action)
