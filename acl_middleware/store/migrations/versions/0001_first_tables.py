"""The first tables.

MariaDB commits each DDL statement by itself, so every step looks first: a run that was killed can be run again.
"""

from __future__ import annotations

import secrets
from typing import Any

import sqlalchemy as sa
from alembic import op

from acl_middleware.store.column_types import ROW_ID, exact_text, long_text

revision = "0001"
down_revision = None


def upgrade() -> None:
    connection = op.get_bind()
    metadata = _tables()
    metadata.create_all(connection)
    for table in metadata.sorted_tables:
        for index in table.indexes:
            index.create(connection, checkfirst=True)

    state, objects, lineage = (metadata.tables[f"acl_{name}"] for name in ("state", "objects", "lineage"))
    if connection.scalar(sa.select(state.c.id)) is None:
        connection.execute(objects.insert().values(id=1, name="root", inherit=True))
        connection.execute(objects.insert().values(id=2, name="site", parent_id=1, inherit=True))
        for below, above, distance in ((1, 1, 0), (2, 2, 0), (2, 1, 1)):
            row = lineage.insert().values(object_id=below, ancestor_id=above, distance=distance, reaches=True)
            connection.execute(row)
        first = {"revision": 0, "token": secrets.randbits(62), "lease": 5000, "writer_wait": 5000, "lease_revision": 0}
        connection.execute(state.insert().values(id=1, **first))


def _tables() -> sa.MetaData:
    metadata = sa.MetaData()
    party, name, qualified, big = exact_text(206), exact_text(200), exact_text(402), sa.BigInteger()

    def table(title: str, *items: Any, rowid: bool = False) -> None:
        sa.Table(title, metadata, *items, sqlite_with_rowid=rowid, mysql_engine="InnoDB", mariadb_engine="InnoDB")

    def key(title: str, *items: Any) -> sa.Column[Any]:
        return sa.Column(title, *items, primary_key=True, autoincrement=False)

    def needed(title: str, *items: Any) -> sa.Column[Any]:
        return sa.Column(title, *items, nullable=False)

    def to_object() -> sa.ForeignKey:
        return sa.ForeignKey("acl_objects.id")

    def history_index(column: str) -> sa.Index:
        where = sa.text(f"{column} IS NOT NULL")
        return sa.Index(f"acl_history_by_{column}", column, "id", sqlite_where=where, postgresql_where=where)

    table(
        "acl_state",
        key("id", sa.Integer),
        *(needed(title, big) for title in ("revision", "token", "lease", "writer_wait", "lease_revision")),
    )
    table(
        "acl_log", key("revision", ROW_ID), needed("previous_token", big), sa.Column("touched", long_text()), rowid=True
    )
    table(
        "acl_objects",
        key("id", ROW_ID),
        needed("name", qualified),
        sa.Column("number", big),
        sa.Column("parent_id", big, to_object()),
        needed("inherit", sa.Boolean),
        sa.Column("creator", party),
        sa.Column("via", qualified),
        sa.Index("acl_objects_by_name", "name", unique=True),
        sa.Index("acl_objects_by_parent", "parent_id"),
        rowid=True,
    )
    table(
        "acl_lineage",
        key("object_id", big),
        key("ancestor_id", big),
        needed("distance", sa.Integer),
        needed("reaches", sa.Boolean),
        sa.Column("number", big),
        sa.Index("acl_lineage_by_ancestor", "ancestor_id", "reaches", "number"),
    )
    table(
        "acl_grants",
        key("object_id", big, to_object()),
        key("party", party),
        key("permission", name),
        needed("denied", sa.Boolean),
        sa.Column("expires", big),
        sa.Index("acl_grants_by_party", "party", "denied", "permission", "expires"),
    )
    table(
        "acl_action_grants",
        key("party", party),
        key("action", qualified),
        needed("denied", sa.Boolean),
        sa.Column("expires", big),
        sa.Index("acl_action_grants_by_action", "action"),
    )
    table(
        "acl_members",
        key("party", party),
        key("group_name", party),
        sa.Column("expires", big),
        sa.Index("acl_members_by_group", "group_name"),
    )
    table(
        "acl_assignments",
        key("object_id", big, to_object()),
        key("party", party),
        key("role", party),
        sa.Column("expires", big),
        sa.Index("acl_assignments_by_party", "party", "role"),
        sa.Index("acl_assignments_by_role", "role"),
    )
    table(
        "acl_roles",
        key("role", party),
        needed("object_id", big, to_object()),
        sa.Index("acl_roles_by_object", "object_id"),
    )
    table("acl_access_types", key("name", name), key("part", name))
    table("acl_templates", key("action", qualified), needed("entries", long_text()))
    table(
        "acl_history",
        key("id", ROW_ID),
        needed("changed_at", big),
        sa.Column("actor", party),
        needed("verb", exact_text(40)),
        sa.Column("party", party),
        sa.Column("other_party", party),
        sa.Column("object", qualified),
        needed("details", long_text()),
        *map(history_index, ("party", "other_party", "object")),
        rowid=True,
    )
    return metadata
