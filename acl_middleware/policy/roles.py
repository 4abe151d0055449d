"""The `[roles]` table, and the parties that an action's `allow` names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import CROWDS, MANAGER, parse_party, quoted
from acl_middleware.policy.inclusions import known_permissions
from acl_middleware.policy.manager import IS_SUPERUSER, USE_ANOTHER
from acl_middleware.policy.model import Role
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.permissions import Permissions
from acl_middleware.policy.suggestions import nearest, suggest


def read_roles(tables: Iterable[Node], permissions: Permissions) -> dict[str, Role]:
    roles = {MANAGER: Role(MANAGER, "Manager", root=True)}
    declared: dict[str, Node] = {}
    for table in tables:
        for name, node in table.children().items():
            fields = node.fields(("title", "root", "grants", "denies"), '{} or { grants = ["read"] }')
            title = fields["title"].text() if "title" in fields else None
            root = "root" in fields and bool(fields["root"].flag())
            grants, denies = (
                tuple(known_permissions(fields[key], permissions.includes)) if key in fields else ()
                for key in ("grants", "denies")
            )
            if root and denies:
                fields["denies"].error("A root role passes every check, so it cannot have denies. Remove one of them.")
            kind, colon, bare = name.partition(":")
            party = f"role:{name}"
            if colon and kind in ("role", "user", "group"):
                node.error(f"A role is declared by its bare name, without '{kind}:'. Did you mean {quoted(bare)}?")
            elif party == MANAGER:
                node.error("The role 'manager' is built in, as a superuser. For an ordinary role, choose another name.")
            elif node.accepts_name("a role", name) and node.declares(declared, name, f"The role {quoted(name)}"):
                roles[party] = Role(party, title, root, grants, denies)
    return roles


def read_allow(node: Node, roles: Mapping[str, Role]) -> tuple[str, ...]:
    parties = node.texts()
    for party, item in parties.items():
        if ":" not in party and party not in CROWDS:
            meant = f"role:{party}"
            if hint := suggest(meant, [meant]) if meant in roles else nearest(party, CROWDS):
                item.error(f"{quoted(party)} is not a valid party.{hint}")
                continue
        try:
            parse_party(party)
        except InvalidInputError as error:
            item.error(str(error))
            continue
        kind, _, name = party.partition(":")
        if name != name.strip():
            item.error(f"{quoted(party)} has a space after its colon. Did you mean '{kind}:{name.strip()}'?")
        elif kind == "role" and party not in roles:
            item.error(f"Role {quoted(party)} is not declared in [roles].{suggest(party, roles)}")
        elif party == MANAGER:
            item.warn(f"{IS_SUPERUSER}, so this has no effect. {USE_ANOTHER} If you mean the superuser, leave it out.")
    return tuple(parties)
