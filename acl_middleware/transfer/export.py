"""Everything that is stored, from one snapshot, in an order that depends on neither the database nor row ids."""

from __future__ import annotations

import json
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import groupby
from typing import Any, Final

from sqlalchemy import Connection, Select, and_, func, select, text

from acl_middleware.database import galera
from acl_middleware.database.database import Database
from acl_middleware.database.failures import translated
from acl_middleware.errors import StoreError
from acl_middleware.store import instants, tables
from acl_middleware.store.schema import check_format
from acl_middleware.store.tables import lineage, objects
from acl_middleware.transfer import records
from acl_middleware.transfer.records import Record

_FETCHED: Final = 2000

DATA_TABLES: Final = (
    tables.access_types,
    tables.roles,
    tables.members,
    tables.assignments,
    tables.grants,
    tables.action_grants,
    tables.templates,
    tables.history,
)
"""What an export holds besides the objects and the lease. The other tables are derived, or serve the caches."""


def export_lines(database: Database, announce: Callable[[int], object] | None = None) -> Generator[str, None, None]:
    """The lines of an export, without line ends. `announce` is first told about how many there will be."""
    with _snapshot(database) as connection:
        check_format(connection.scalar(text(f"SELECT MAX(version_num) FROM {tables.VERSION_TABLE}")))
        if announce:
            announce(sum(_size(connection, table) for table in (objects, *DATA_TABLES)))
        yield records.spell({"format": records.NAME, "version": records.VERSION})
        count = 0
        for record in _records(connection):
            yield records.spell({key: value for key, value in record.items() if value is not None})
            count += 1
        yield records.spell({"type": "end", "records": count})


@contextmanager
def _snapshot(database: Database) -> Iterator[Connection]:
    with translated(), database.engine.connect() as connection:
        if connection.dialect.name == "sqlite":
            connection.begin()
            if not getattr(connection.connection.driver_connection, "in_transaction", False):
                connection.exec_driver_sql("BEGIN")  # the driver begins only before a write
        else:
            connection.execution_options(isolation_level="REPEATABLE READ")
        if connection.dialect.name in ("mysql", "mariadb"):
            galera.catch_up(connection)
            # By default only the first 1,024 bytes of a text are sorted on.
            connection.exec_driver_sql("SET SESSION max_sort_length = 4096")
        yield connection


def _size(connection: Connection, table: Any) -> int:
    return connection.execute(select(func.count()).select_from(table)).scalar_one()


def _records(connection: Connection) -> Iterator[Record]:
    def rows(query: Select[Any]) -> Iterator[Any]:
        with connection.execute(query.execution_options(yield_per=_FETCHED)) as result:
            yield from result

    def in_order(*columns: Any) -> Iterator[Any]:
        return rows(select(*columns).order_by(*columns))

    def on_objects(table: Any, *names: str, rest: tuple[str, ...] = ()) -> Iterator[Any]:
        key = [objects.c.name, *(table.c[name] for name in names)]
        return rows(select(*key, *(table.c[name] for name in rest)).join_from(table, objects).order_by(*key))

    if (lease := connection.scalar(select(tables.state.c.lease))) is None:
        raise StoreError("The ACL tables are not set up. Run the command `acl migrate`.")
    yield {"type": "lease", "seconds": lease / 1e6}

    for name, parts in groupby(in_order(*tables.access_types.c), key=lambda row: row[0]):
        yield {"type": "access_type", "name": name, "permissions": [part for _, part in parts if part != name]}

    for name, parent, inherit, creator, via in rows(_objects_from_the_top()):
        yield {"type": "object", "object": name, "parent": parent, "inherit": inherit, "creator": creator, "via": via}

    for name, role in on_objects(tables.roles, "role"):
        yield {"type": "role", "role": role, "object": name}

    members = tables.members.c
    for group, member, expires in in_order(members.group_name, members.party, members.expires):
        yield {"type": "member", "group": group, "member": member, "expires": _time(expires)}

    for name, party, role, expires in on_objects(tables.assignments, "party", "role", rest=("expires",)):
        yield {"type": "assignment", "party": party, "role": role, "object": name, "expires": _time(expires)}

    grants = on_objects(tables.grants, "party", "permission", rest=("denied", "expires"))
    for name, party, permission, denied, expires in grants:
        kind = "deny" if denied else "grant"
        yield {"type": kind, "party": party, "permission": permission, "object": name, "expires": _time(expires)}

    given = tables.action_grants.c
    for action, party, denied, expires in in_order(given.action, given.party, given.denied, given.expires):
        kind = "action_deny" if denied else "action_grant"
        yield {"type": kind, "party": party, "action": action, "expires": _time(expires)}

    for action, entries in rows(select(tables.templates).order_by(tables.templates.c.action)):
        yield {"type": "template", "action": action, "entries": json.loads(entries)}

    for _, time, actor, verb, party, other, name, details in rows(select(tables.history).order_by(tables.history.c.id)):
        yield {
            "type": "history",
            "time": _time(time),
            "actor": actor,
            "verb": verb,
            "party": party,
            "other_party": other,
            "object": name,
            "details": json.loads(details),
        }


def _objects_from_the_top() -> Select[Any]:
    parents = objects.alias("parents")
    to_root = and_(lineage.c.object_id == objects.c.id, lineage.c.ancestor_id == tables.ROOT_ID)
    # An outer join fixes the join order, and cannot lose an object whose derived rows are damaged.
    joined = objects.outerjoin(parents, parents.c.id == objects.c.parent_id).outerjoin(lineage, to_root)
    return (
        select(objects.c.name, parents.c.name, objects.c.inherit, objects.c.creator, objects.c.via)
        .select_from(joined)
        .where(objects.c.id.not_in((tables.ROOT_ID, tables.SITE_ID)))
        .order_by(lineage.c.distance, objects.c.name)
    )


@lru_cache(maxsize=256)
def _time(instant: int | None) -> str | None:
    return None if instant is None else instants.to_datetime(instant).isoformat()
