"""Asking a server what a connection has reached, so that one ACL never answers from a standby or from two stores."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any, Final

from sqlalchemy import Engine

from acl_middleware.database import galera
from acl_middleware.database.connections import Link
from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.names import quoted

_LOG: Final = logging.getLogger("acl_middleware")
_ONE_EACH: Final = (
    "Make one ACL for each tenant, on an engine that always reaches that tenant's tables: on PostgreSQL, "
    'create_engine(url, connect_args={"options": "-c search_path=NAME"}).'
)
_POSTGRESQL: Final = """
SELECT pg_is_in_recovery(), pg_backend_pid(),
  (SELECT current_database() || '.' || relnamespace::regnamespace FROM pg_class WHERE oid = to_regclass('{table}')),
  (SELECT count(*) > 1 FROM pg_class WHERE relname = '{table}')
"""


class Server:
    def __init__(self, engine: Engine, table: str) -> None:
        """The store is wherever the name `table` leads."""
        self._engine = engine
        self._question = _POSTGRESQL.format(table=table)
        self._warned = False
        self.home: str | None = None
        """Where the store was first found: `database.schema` on PostgreSQL, and the database on MariaDB."""
        self.may_vary = False
        """Whether the next request could be led to another store. Only asking again would show it."""
        if problem := _translation(engine.get_execution_options()):
            raise InvalidInputError(problem)

    def examine(self, link: Link, *, locate: bool) -> None:
        """For a new connection. Without `locate`, listeners have yet to say where it leads."""
        if self._engine.name == "postgresql":
            standby, pid, place, several = link.rows(self._question)[0]
            _refuse_standby(standby)
            if not link.is_pooled(pid):
                link.allow_prepared_statements()
            elif several:  # another client may leave its search_path on a server connection
                self.may_vary = True
        elif self._engine.name != "sqlite":
            galera.read_causally(self._engine.dialect, link.rows)
            read_only, place = link.rows("SELECT @@read_only, DATABASE()")[0]
            if read_only not in (0, "OFF") and not self._warned:
                self._warned = True
                _LOG.warning(
                    "The ACL store's server is read-only. If it is a replica, checks will allow what has been "
                    "revoked for as long as it lags: give ACL the primary."
                )
        else:
            return
        if locate and not self.may_vary:
            self._settle(place)

    def confirm(self, link: Link) -> None:
        """At the end of a transaction that listeners or a pooler may have led elsewhere."""
        if self._engine.name == "postgresql":
            standby, _, place, several = link.rows(self._question)[0]
            _refuse_standby(standby)
        elif self._engine.name != "sqlite":
            place = link.rows("SELECT DATABASE()")[0][0]
            several = self._engine.url.database not in (place, None)
        else:
            return
        self.may_vary |= several
        self._settle(place)

    def _settle(self, place: str | None) -> None:
        self.home = self.home or place
        if place not in (self.home, None):
            self.may_vary = True
            raise StoreError(
                f"This ACL's engine led to the store in {quoted(self.home)}, and now leads to the one in "
                f"{quoted(place)}. One ACL cannot keep several stores apart. {_ONE_EACH}"
            )


def refuse_translation(options: Mapping[str, Any]) -> None:
    if problem := _translation(options):
        raise StoreError(problem)


def _translation(options: Mapping[str, Any]) -> str | None:
    if (schema := (options.get("schema_translate_map") or {}).get(None)) is None:
        return None
    return (
        f"The engine's schema_translate_map sends tables without a schema to {quoted(schema)}, "
        f"which would move only some of the ACL's statements there. {_ONE_EACH}"
    )


def _refuse_standby(standby: bool) -> None:
    if standby:
        raise StoreError(
            "The ACL store's server is a standby, which would allow what has been revoked for as long as it lags. "
            "Give ACL the primary."
        )
