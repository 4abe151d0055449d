"""Lanes, in which objects are created side by side, and indexes for an actor's history and for cut-off objects.

MariaDB commits each DDL statement by itself, so every step looks first: a run that was killed can be run again.
"""

from __future__ import annotations

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    connection = op.get_bind()
    inspector = sa.inspect(connection)
    if all(column["name"] != "settled_id" for column in inspector.get_columns("acl_state")):
        op.add_column("acl_state", sa.Column("settled_id", sa.BigInteger, nullable=False, server_default=sa.text("0")))

    for table, name, columns, where in (
        ("acl_history", "acl_history_by_actor", ["actor", "id"], sa.text("actor IS NOT NULL")),
        ("acl_objects", "acl_objects_cut_off", ["inherit", "name"], sa.text("inherit = FALSE")),
    ):
        if all(index["name"] != name for index in inspector.get_indexes(table)):
            op.create_index(name, table, columns, sqlite_where=where, postgresql_where=where)

    lanes = sa.Table(
        "acl_lanes",
        sa.MetaData(),
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("stamp", sa.BigInteger, nullable=False),
        sqlite_with_rowid=False,
        mysql_engine="InnoDB",
        mariadb_engine="InnoDB",
    )
    lanes.create(connection, checkfirst=True)
    if connection.scalar(sa.select(lanes.c.id).limit(1)) is None:
        connection.execute(lanes.insert().values([{"id": lane, "stamp": 0} for lane in range(16)]))
    op.execute("UPDATE acl_state SET settled_id = (SELECT MAX(id) FROM acl_objects)")
    op.execute("UPDATE acl_state SET lease_revision = 0 WHERE writer_wait = lease")
