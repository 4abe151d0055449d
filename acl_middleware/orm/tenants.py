"""Keeping tenants' schemas apart.

An object's name holds no schema, so a store can serve only one table of each name. The rule needs no memory, and
so holds across processes: a table that a `search_path` or a `schema_translate_map` picks must lie beside the store
that the same connection reaches, unless no other schema has a table of its name.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cache, lru_cache
from typing import Any, Final, NamedTuple

from sqlalchemy import Connection, Engine, Table, TextClause, event, inspect, select, text
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.util.concurrency import await_only, in_greenlet

from acl_middleware.database.database import Database
from acl_middleware.database.runners import LoopRunner
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.store import tables

Options = Mapping[str, Any]

_MARK: Final = "acl_shared_store:"
_FILTERED: Final = "acl_filtered_tables"
_ADVICE: Final = "Give each tenant's schema its own ACL tables and its own ACL, on an engine that defaults to it."


def schema_of(table: Any, options: Options) -> str | None:
    """The schema that a statement with these execution options names for a table."""
    found: str | None = (options.get("schema_translate_map") or {}).get(table.schema, table.schema)
    return found


def qualified(connection: Connection, table: Table, options: Options) -> str:
    """For PostgreSQL's `to_regclass`."""
    quote, schema = connection.dialect.identifier_preparer.quote, schema_of(table, options)
    return (f"{quote(schema)}.{quote(table.name)}" if schema else quote(table.name)).replace("%%", "%")


class Location(NamedTuple):
    place: str
    """The store that a connection reaches; "" if it has no name."""
    level: str = ""
    """On PostgreSQL, its transaction's isolation level, which comes in the same round trip."""


def locate(connection: Connection, bound: Iterable[Any] = (), options: Options | None = None) -> str:
    """Name the store that a connection reaches ("" if it has no name), and refuse tables that it cannot serve."""
    return location(connection, bound, options).place


def location(connection: Connection, bound: Iterable[Any], options: Options | None = None) -> Location:
    options = connection.get_execution_options() if options is None else options
    if (column := question(connection, bound, options)) is not None:
        return answered(connection.scalar(select(column)))
    if connection.dialect.name == "sqlite":
        own, place = "main", _file(connection.engine)
    else:
        own = place = connection.scalar(text("SELECT DATABASE()"))
    for table in _picked(bound, options):
        if schema_of(table, options) not in (None, own) and _count_tables(connection, table.name) > 1:
            raise _shared_store(table.name)
    return Location(place or "")


def question(connection: Connection, bound: Iterable[Any], options: Options) -> TextClause | None:
    """`location` as one column, which may ride on another query, for `answered`. Only PostgreSQL has one."""
    if connection.dialect.name != "postgresql":
        return None
    return _question(frozenset((t.name, qualified(connection, t, options)) for t in _picked(bound, options)))


def answered(answer: Any) -> Location:
    place, level, *shared = answer
    if name := next(filter(None, shared), None):
        raise _shared_store(name)
    return Location(place or "", level.upper())


def require_home(database: Database, place: str) -> None:
    """Refuse a session that reaches another store than the one which this ACL's checks read."""
    if place and (home := _home(database)) and home != place:
        raise InvalidInputError(
            f"This session reaches the ACL tables in {quoted(place)}, but this ACL checks those in {quoted(home)}. "
            f"Use the ACL that belongs to the session's database and schema. {_ADVICE}"
        )


def require_untranslated(connection: Connection, place: str) -> None:
    """Some of the store's statements are SQL text, which a map does not reach."""
    schema = schema_of(tables.state, connection.get_execution_options())
    own = "main" if connection.dialect.name == "sqlite" else place
    if schema is not None and schema != own and not own.endswith((f".{schema}", f'."{schema}"')):
        raise InvalidInputError(
            f"This session's schema_translate_map sends the ACL tables to {quoted(schema)}, which is not its "
            f"connection's default schema. {_ADVICE}"
        )


def filter_guards(compiler: SQLCompiler, bound: Iterable[Table], literal: Callable[[str], str]) -> list[str]:
    """Hold a list filter to the rule. Returns conditions that are true or raise, so that it costs no round trip."""
    vars(compiler).setdefault(_FILTERED, set()).update(bound := list(bound))
    if compiler.schema_translate_map or compiler.dialect.name != "postgresql":
        return []  # one compiled statement serves all maps, so `_before_execute` looks at each
    store, quote = literal(tables.state.name), compiler.preparer.quote
    sources = (
        _namesake(literal(table.name), literal(quote(table.name).replace("%%", "%")), store)
        for table in bound
        if table.schema is None
    )
    return [f"COALESCE((SELECT CAST('{_MARK}' || relname AS boolean) {source}), TRUE)" for source in sources]


def is_filtered(compiled: object) -> bool:
    return hasattr(compiled, _FILTERED)


@cache
def listen() -> None:
    event.listen(Engine, "do_execute", _before_execute)
    event.listen(Engine, "do_executemany", _before_execute)
    event.listen(Engine, "handle_error", _explain)


def _before_execute(cursor: object, statement: str, parameters: object, context: Any) -> None:
    if context is not None and is_filtered(context.compiled) and context.compiled.schema_translate_map:
        locate(context.root_connection, getattr(context.compiled, _FILTERED), context.execution_options)


def _explain(context: ExceptionContext) -> Exception | None:
    if not is_filtered(getattr(context.execution_context, "compiled", None)):
        return None
    _, mark, name = str(context.original_exception).partition("\n")[0].partition(_MARK)
    return _shared_store(name.rstrip('"')) if mark else None


def _picked(bound: Iterable[Any], options: Options) -> list[Table]:
    return [t for t in bound if isinstance(t, Table) and (t.schema is None or schema_of(t, options) != t.schema)]


@lru_cache(maxsize=256)
def _question(picked: frozenset[tuple[str, str]]) -> TextClause:
    store, values = ":tenant_store", {"tenant_store": tables.state.name}
    parts = [f"current_database() || '.' || {_schema(store)}", "current_setting('transaction_isolation')"]
    for n, (name, path) in enumerate(sorted(picked)):
        values |= {f"tenant_name{n}": name, f"tenant_path{n}": path}
        parts.append(f"(SELECT CAST(relname AS text) {_namesake(f':tenant_name{n}', f':tenant_path{n}', store)})")
    exact = (f'({part}) COLLATE "C"' for part in parts)
    return text(f"ARRAY[{', '.join(exact)}]").bindparams(**values)


def _home(database: Database) -> str | None:
    if database.engine.dialect.name == "sqlite":
        return _file(database.engine)
    if database.server.home:
        return database.server.home
    if in_greenlet():
        return str(await_only(LoopRunner(lambda: database.engine).io(database.read, locate, database.timeout)))
    return None if database.is_async else database.read(locate, database.timeout)  # blocking code cannot ask it


def _file(engine: Engine) -> str:
    path = engine.url.database or ""
    return os.path.realpath(path) if os.path.isfile(path) else ""


def _schema(name: str) -> str:
    return f"(pg_identify_object(CAST('pg_catalog.pg_class' AS regclass), to_regclass({name}), 0)).schema"


def _namesake(name: str, path: str, store: str) -> str:
    """Finds another table of this name, if this one does not lie beside the store."""
    return (
        f"FROM pg_catalog.pg_class WHERE {_schema(path)} <> {_schema(store)} AND relname = CAST({name} AS name) "
        f"AND oid <> to_regclass({path}) AND relkind IN ('r', 'p', 'v', 'm', 'f') AND relpersistence <> 't' LIMIT 1"
    )


def _count_tables(connection: Connection, name: str) -> int:
    if connection.dialect.name == "sqlite":
        inspector = inspect(connection)
        return sum(inspector.has_table(name, schema) for schema in inspector.get_schema_names())
    query = text("SELECT COUNT(*) FROM information_schema.tables WHERE table_name = :name")
    return int(connection.execute(query, {"name": name}).scalar_one())


def _shared_store(name: str) -> InvalidInputError:
    return InvalidInputError(
        f"Several schemas have a table {quoted(name)}, and this one has no ACL tables beside it in the connection's "
        f"default schema, so rows of different tenants would share their grants. {_ADVICE} "
        "If the model only ever means one table, name that table's real schema on the model."
    )
