"""Making and upgrading the tables."""

from __future__ import annotations

import random
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

from sqlalchemy import Connection, exists, inspect, select, text

from acl_middleware.database import galera
from acl_middleware.database.database import Database
from acl_middleware.database.failures import MIGRATE, was_done_already
from acl_middleware.database.runners import holding, pause
from acl_middleware.errors import StoreError
from acl_middleware.names import quoted
from acl_middleware.store import tables

_SCRIPTS: Final = Path(__file__).parent / "migrations"
_POSTGRESQL_LOCK: Final = 0x61636C5F6D6967  # "acl_mig"
_MARIADB_LOCK: Final = "CONCAT('acl_migrate_', MD5(DATABASE()))"

_ALEMBIC_LOCK: Final = threading.Lock()
"""Alembic's `op` is one for the whole process, so only one migration may run at a time."""
_RACES: Final = 100


class _Overtaken(StoreError):
    """Galera has no lock across nodes. Each step looks first, so whoever is beaten to one can start over."""


def ignore_acl_tables(name: str | None, type_: str, parent_names: Mapping[Any, Any]) -> bool:
    """Pass as `include_name=` to Alembic's `context.configure`, so that autogenerate leaves our tables alone."""
    return not (type_ == "table" and (name in tables.metadata.tables or name == tables.VERSION_TABLE))


def check_format(version: str | None) -> None:
    if version == tables.FORMAT:
        return
    if version is None or _is_earlier(version):
        raise StoreError(f"The ACL tables are not up to date. {MIGRATE}")
    raise StoreError(
        f"The ACL tables have format {quoted(version)}, from a newer version of acl-middleware than this one "
        f"(format {tables.FORMAT!r}). Upgrade the package."
    )


def is_current(database: Database) -> bool:
    """Takes no lock and needs no DDL rights, so every worker can call `migrate` as it starts."""
    return database.read(_is_current, database.timeout)


def migrate(database: Database) -> None:
    with holding(_ALEMBIC_LOCK):
        for tries_left in reversed(range(_RACES)):
            try:
                return database.write(_upgrade, locked=False)
            except _Overtaken:
                if not tries_left:
                    raise
            pause(random.uniform(0.05, 0.5))


def _is_earlier(version: str) -> bool:
    return version != tables.FORMAT and any(
        path.name.partition("_")[0] == version for path in _SCRIPTS.glob("versions/*.py")
    )


def _version(connection: Connection) -> str | None:
    if not inspect(connection).has_table(tables.VERSION_TABLE):
        return None
    version: str | None = connection.scalar(text(f"SELECT MAX(version_num) FROM {tables.VERSION_TABLE}"))
    return version


def _is_current(connection: Connection) -> bool:
    version = _version(connection)
    if version is None or _is_earlier(version):
        return False
    check_format(version)
    # Making them again, empty, could drop a deny.
    if lost := sorted(tables.metadata.tables.keys() - inspect(connection).get_table_names()):
        raise StoreError(
            f"Some ACL tables were dropped, or this role has no rights on them: {', '.join(lost)}. "
            "Restore them from a backup, or drop all acl_ tables and migrate to start empty."
        )
    return not _was_emptied(connection)


def _was_emptied(connection: Connection) -> bool:
    """As by a test fixture. A store that lost only some of its rows is not filled up, since a deny may be gone."""
    names = sorted(tables.metadata.tables)
    has_rows = connection.execute(select(*(exists().select_from(tables.metadata.tables[name]) for name in names))).one()
    filled = {name for name, found in zip(names, has_rows, strict=True) if found}
    if filled and (lost := sorted({tables.state.name, tables.objects.name, tables.lineage.name} - filled)):
        raise StoreError(
            f"Some ACL tables were emptied: {', '.join(lost)}. "
            "Restore them from a backup, or empty all acl_ tables and migrate to start empty."
        )
    return not filled


def _upgrade(connection: Connection) -> None:
    # Alembic takes a fifth of a second to import, and most processes never migrate.
    from alembic import op
    from alembic.operations import Operations
    from alembic.runtime.migration import MigrationContext, MigrationStep
    from alembic.script import ScriptDirectory
    from alembic.util import CommandError

    script = ScriptDirectory(str(_SCRIPTS))

    def steps(heads: tuple[str, ...], context: MigrationContext) -> list[MigrationStep]:
        missing = reversed(list(script.iterate_revisions("head", heads or "base")))
        return [MigrationStep.upgrade_from_script(script.revision_map, revision) for revision in missing]

    with _only_migrator(connection):
        if not _is_current(connection):
            forget = f"DELETE FROM {tables.VERSION_TABLE}"
            if (version := _version(connection)) == tables.FORMAT:
                connection.execute(text(forget))  # emptied: each migration looks first, and adds what is missing
            elif version:  # a migrator that was overtaken may have left an earlier one beside it
                connection.execute(text(f"{forget} WHERE version_num <> :version"), {"version": version})
            options = {"fn": steps, "script": script, "version_table": tables.VERSION_TABLE}
            context = MigrationContext.configure(connection, opts=options)
            outer = vars(op).get("_proxy")  # set if one of the application's own migrations is calling
            try:
                with Operations.context(context):
                    context.run_migrations()
            except Exception as error:
                # Alembic's own error says that the version is no longer the one that it read.
                if (isinstance(error, CommandError) or was_done_already(error)) and galera.is_galera(connection):
                    raise _Overtaken("Other nodes keep migrating the ACL tables. Migrate on one node.") from error
                raise
            finally:
                if outer:
                    outer._install_proxy()


@contextmanager
def _only_migrator(connection: Connection) -> Iterator[None]:
    """Keep other processes out. On SQLite the write transaction already does."""
    if connection.dialect.name == "postgresql":
        connection.execute(text(f"SELECT pg_advisory_xact_lock({_POSTGRESQL_LOCK})"))
    if connection.dialect.name in ("postgresql", "sqlite"):
        yield
        return
    if not connection.scalar(text(f"SELECT GET_LOCK({_MARIADB_LOCK}, 3600)")):
        raise StoreError("Another process has been migrating the ACL tables for an hour.")
    try:
        yield
        connection.execute(text("COMMIT"))  # before the next migrator looks
    finally:
        if not connection.invalidated:
            connection.execute(text(f"SELECT RELEASE_LOCK({_MARIADB_LOCK})"))
