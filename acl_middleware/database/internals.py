"""Every use of SQLAlchemy's private names. Each raises if its name goes, and never answers "nothing there"."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

from sqlalchemy import (
    BindParameter,
    Boolean,
    ClauseElement,
    ColumnElement,
    CompoundSelect,
    Engine,
    Executable,
    GenerativeSelect,
    Select,
    StatementLambdaElement,
    Update,
    UpdateBase,
    bindparam,
    literal_column,
    select,
)
from sqlalchemy.engine.base import OptionEngineMixin
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import Session, UOWTransaction
from sqlalchemy.sql.compiler import NO_LINTING, SQLCompiler
from sqlalchemy.sql.visitors import InternalTraversal


class RowCondition(ColumnElement[bool]):
    """A condition on a model's keys. SQLAlchemy caches its SQL by `shape` and by the form of the other parts."""

    inherit_cache = True
    type = Boolean()
    _is_implicitly_boolean = True
    _traverse_internals = [  # noqa: RUF012
        ("shape", InternalTraversal.dp_plain_obj),
        ("row_keys", InternalTraversal.dp_clauseelement_tuple),
        ("parameters", InternalTraversal.dp_clauseelement_tuple),
        ("hooks", InternalTraversal.dp_clauseelement_tuple),
    ]

    def __init__(self, keys: Sequence[ColumnElement[Any]]) -> None:
        self.row_keys = tuple(keys)
        self._propagate_attrs = keys[0]._propagate_attrs

    @property
    def _from_objects(self) -> list[Any]:
        # Not the hooks' tables: an unjoined one must be an error, where a product would let any of its rows answer.
        return [table for key in self.row_keys for table in key._from_objects]


def cache_key(statement: Any) -> tuple[Any, ...] | None:
    """Nested tuples that hold the class of each element, those in loader options too. None if it cannot be cached."""
    found = statement._generate_cache_key()
    return None if found is None else tuple(found.key)


def unwrapped(clause: Any) -> Any:
    """The statement inside a `lambda_stmt`, or inside `select(...).from_statement(...)`."""
    statement = clause._resolved if isinstance(clause, StatementLambdaElement) else clause
    return getattr(statement, "element", statement)


def written_table(statement: Any) -> Any:
    """A bulk write of a joined subclass runs once for each of its tables, and `table` is the subclass's each time."""
    notes = statement._annotations
    return notes.get("_emit_insert_table", notes.get("_emit_update_table", statement.table))


def assigned(statement: Update) -> list[Any]:
    """The columns, or their keys, that were given to `values` or `ordered_values`."""
    ordered = getattr(statement, "_ordered_values", None)  # from 2.1 on, they are in `_values` too
    return [*(statement._values or ()), *(key for key, _ in ordered or ())]


def in_flush(session: Session) -> bool:
    """From the first `before_flush` listener on."""
    return session._flushing


def is_writing(flush: UOWTransaction) -> bool:
    """From a flush's first statement on."""
    transaction = getattr(flush, "transaction", None)
    return transaction is not None and transaction.is_active


def recycle_seconds(engine: Engine) -> int:
    """The engine's `pool_recycle`."""
    return engine.pool._recycle


def base_engine(engine: Engine) -> Engine:
    """The engine from which `execution_options` made this one."""
    while isinstance(engine, OptionEngineMixin):
        engine = engine._proxied
    return engine


class Deferred(Executable, ClauseElement):
    """A statement whose SQL a function writes when it is first compiled. It is cached by that function's identity."""

    inherit_cache = True
    _traverse_internals = [("write", InternalTraversal.dp_plain_obj)]  # noqa: RUF012

    def __init__(self, write: Callable[[SQLCompiler], str]) -> None:
        self.write = write


@compiles(Deferred)
def _compile_deferred(element: Deferred, compiler: SQLCompiler, **_: Any) -> str:
    return element.write(compiler)


@contextmanager
def apart(compiler: SQLCompiler) -> Iterator[None]:
    """What is compiled within knows nothing of the statement around it: its tables, loader criteria or parameters."""
    inner: Any = compiler
    outer = compiler.stack, compiler._global_attributes, compiler.linting, inner.visit_bindparam
    inner.visit_bindparam = lambda parameter, **options: outer[-1](_unshared(compiler, parameter), **options)
    # As deep as before, because a `cte(nesting=True)` is written out by the next query to end at its depth.
    inner.stack = [{"correlate_froms": set(), "asfrom_froms": set(), "selectable": select()}] * (len(outer[0]) or 1)
    inner._global_attributes, inner.linting = {}, NO_LINTING
    try:
        yield
    finally:
        inner.stack, inner._global_attributes, inner.linting, inner.visit_bindparam = outer


def _unshared(compiler: SQLCompiler, parameter: BindParameter[Any]) -> BindParameter[Any]:
    """A copy that no other value can reach.

    The application may use a rule's clause in the same query. SQLAlchemy's cache would then hand the rule the values
    of each later query of that form.
    """
    if parameter.required:  # each execution fills it in by name
        return parameter
    copies: dict[Any, BindParameter[Any]] = vars(compiler).setdefault("acl_parameters", {})
    if parameter not in copies:
        copy = copies[parameter] = bindparam(None, parameter.value, parameter.type)
        for name in ("callable", "expanding", "expand_op", "literal_execute"):
            setattr(copy, name, getattr(parameter, name))
    return copies[parameter]


def is_limited(compiler: SQLCompiler) -> bool:
    """Whether a query around what is being compiled has a LIMIT."""
    around = (entry["selectable"] for entry in compiler.stack)
    return any(isinstance(each, GenerativeSelect) and each._has_row_limiting_clause for each in around)


def inserted_values(statement: Any, parameter_sets: Sequence[Mapping[str, Any]]) -> Iterator[dict[str, Any]]:
    """For each row of an INSERT, the values by their columns' keys. An SQL expression counts as None."""
    names = [column.key for column in statement.table.c]
    listed = [row for rows in statement._multi_values for row in rows] or [statement._values or {}]
    for row in listed:
        pairs = row.items() if isinstance(row, Mapping) else zip(names, row, strict=False)
        own = {getattr(k, "key", k): getattr(v, "value", None) if isinstance(v, ClauseElement) else v for k, v in pairs}
        yield from ({**own, **parameters} for parameters in parameter_sets)


class _Written(Select[Any]):
    """A query that this compiler has already rendered."""

    inherit_cache = False
    sql = ""


@compiles(_Written)
def _compile_written(element: _Written, compiler: SQLCompiler, **_: Any) -> str:
    return element.sql


def hoisting(compiler: SQLCompiler) -> Callable[[str], str] | None:
    """A function that puts a query into the WITH at the head of the statement, and returns its name there.

    None for a write, except on PostgreSQL: SQLite's driver tells a write by its first word.
    """
    kinds = (Select, CompoundSelect, *([UpdateBase] if compiler.dialect.name == "postgresql" else []))
    if not (compiler.stack and isinstance(compiler.stack[0]["selectable"], kinds)):
        return None

    def hoist(sql: str) -> str:
        query = _Written(literal_column("1"))
        query.sql, name = sql, f"acl_{next(vars(compiler).setdefault('acl_hoisted', count()))}"
        compiler.process(query.cte(name), asfrom=True)
        return name

    return hoist
