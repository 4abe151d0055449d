"""The tables as this version needs them. The migrations make them; a test holds the two together.

Instants are whole microseconds since 1970 in UTC, which every database compares alike.
"""

from __future__ import annotations

from typing import Any, Final

from sqlalchemy import BigInteger, Boolean, Column, ForeignKey, Index, Integer, MetaData, Table, text

from acl_middleware.store.column_types import ROW_ID, exact_text, long_text

FORMAT: Final = "0002"
"""The newest migration."""
VERSION_TABLE: Final = "acl_alembic_version"
ROOT_ID: Final = 1
SITE_ID: Final = 2

_PARTY, _NAME, _OBJECT_OR_ACTION = exact_text(206), exact_text(200), exact_text(402)
_CUT_OFF = text("inherit = FALSE")

metadata: Final = MetaData()


def _object_id(*, primary_key: bool = True) -> Column[int]:
    return Column("object_id", BigInteger, ForeignKey("acl_objects.id"), primary_key=primary_key, nullable=False)


def _index_where_set(column: str) -> Index:
    where = text(f"{column} IS NOT NULL")
    return Index(f"acl_history_by_{column}", column, "id", sqlite_where=where, postgresql_where=where)


def _table(name: str, *items: Any, rowid: bool = False) -> Table:
    return Table(name, metadata, *items, sqlite_with_rowid=rowid)


# One row. Locking it is the write lock.
state: Final = _table(
    "acl_state",
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("revision", BigInteger, nullable=False),
    # Random for each revision, so that a restored database cannot pass for the one that a reader cached.
    Column("token", BigInteger, nullable=False),
    Column("lease", BigInteger, nullable=False),
    # What writers wait out. It is longer than the lease while readers may still hold an earlier, longer one.
    Column("writer_wait", BigInteger, nullable=False),
    # The revision that set the lease, or replaced everything, until its writer has waited. Then 0.
    Column("lease_revision", BigInteger, nullable=False),
    # The highest object id at the last revision. Objects above it were made in a lane.
    Column("settled_id", BigInteger, nullable=False, server_default=text("0")),
)

# See `writing/lanes.py`. Only PostgreSQL uses them.
lanes: Final = _table(
    "acl_lanes",
    Column("id", Integer, primary_key=True, autoincrement=False),
    # Random for each transaction, as the token is for each revision.
    Column("stamp", BigInteger, nullable=False),
)

log: Final = _table(
    "acl_log",
    Column("revision", ROW_ID, primary_key=True, autoincrement=False),
    Column("previous_token", BigInteger, nullable=False),
    # JSON: [objects, parties]. NULL means everything.
    Column("touched", long_text()),
    rowid=True,
)

objects: Final = _table(
    "acl_objects",
    Column("id", ROW_ID, primary_key=True, autoincrement=False),
    Column("name", _OBJECT_OR_ACTION, nullable=False),
    # The key, where it spells an integer, so that a list filter can compare it with a model's own column.
    Column("number", BigInteger),
    Column("parent_id", BigInteger, ForeignKey("acl_objects.id")),
    Column("inherit", Boolean, nullable=False),
    Column("creator", _PARTY),
    Column("via", _OBJECT_OR_ACTION),
    Index("acl_objects_by_name", "name", unique=True),
    Index("acl_objects_by_parent", "parent_id"),
    Index("acl_objects_cut_off", "inherit", "name", sqlite_where=_CUT_OFF, postgresql_where=_CUT_OFF),
    rowid=True,
)

# Derived from `objects`: a row for each object and each of its ancestors, itself included.
lineage: Final = _table(
    "acl_lineage",
    Column("object_id", BigInteger, primary_key=True),
    Column("ancestor_id", BigInteger, primary_key=True),
    Column("distance", Integer, nullable=False),
    # Whether grants on the ancestor reach the object.
    Column("reaches", Boolean, nullable=False),
    Column("number", BigInteger),
    Index("acl_lineage_by_ancestor", "ancestor_id", "reaches", "number"),
)

grants: Final = _table(
    "acl_grants",
    _object_id(),
    Column("party", _PARTY, primary_key=True),
    Column("permission", _NAME, primary_key=True),
    Column("denied", Boolean, nullable=False),
    Column("expires", BigInteger),
    Index("acl_grants_by_party", "party", "denied", "permission", "expires"),
)

action_grants: Final = _table(
    "acl_action_grants",
    Column("party", _PARTY, primary_key=True),
    Column("action", _OBJECT_OR_ACTION, primary_key=True),
    Column("denied", Boolean, nullable=False),
    Column("expires", BigInteger),
    Index("acl_action_grants_by_action", "action"),
)

members: Final = _table(
    "acl_members",
    Column("party", _PARTY, primary_key=True),
    Column("group_name", _PARTY, primary_key=True),
    Column("expires", BigInteger),
    Index("acl_members_by_group", "group_name"),
)

assignments: Final = _table(
    "acl_assignments",
    _object_id(),
    Column("party", _PARTY, primary_key=True),
    Column("role", _PARTY, primary_key=True),
    Column("expires", BigInteger),
    Index("acl_assignments_by_party", "party", "role"),
    Index("acl_assignments_by_role", "role"),
)

roles: Final = _table(
    "acl_roles",
    Column("role", _PARTY, primary_key=True),
    _object_id(primary_key=False),
    Index("acl_roles_by_object", "object_id"),
)

# Each type of access has a row for itself, so that one that includes nothing still exists.
access_types: Final = _table(
    "acl_access_types",
    Column("name", _NAME, primary_key=True),
    Column("part", _NAME, primary_key=True),
)

templates: Final = _table(
    "acl_templates",
    Column("action", _OBJECT_OR_ACTION, primary_key=True),
    # JSON: {party: [permissions]}.
    Column("entries", long_text(), nullable=False),
)

history: Final = _table(
    "acl_history",
    Column("id", ROW_ID, primary_key=True, autoincrement=False),
    Column("changed_at", BigInteger, nullable=False),
    Column("actor", _PARTY),
    Column("verb", exact_text(40), nullable=False),
    Column("party", _PARTY),
    # The group of a membership, the role of an assignment.
    Column("other_party", _PARTY),
    Column("object", _OBJECT_OR_ACTION),
    # JSON: the verb's other arguments.
    Column("details", long_text(), nullable=False),
    _index_where_set("party"),
    _index_where_set("other_party"),
    _index_where_set("object"),
    _index_where_set("actor"),
    rowid=True,
)
