"""Reading the application's own rows: as instances, and as places in the tree."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from sqlalchemy import (
    ColumnElement,
    Connection,
    Select,
    Table,
    TextClause,
    and_,
    bindparam,
    inspect,
    literal,
    select,
    text,
    tuple_,
    type_coerce,
)
from sqlalchemy.orm import Mapper, Session, aliased, scoped_session, with_polymorphic

from acl_middleware.database.database import Database, translated
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import ROOT, key_problem, quoted
from acl_middleware.orm import tenants
from acl_middleware.orm.bindings import Binding, Bindings, ParentLink
from acl_middleware.orm.keys import KeyType
from acl_middleware.orm.mappers import discriminator, key_attributes
from acl_middleware.store.writing.sql import batches

_HIDES_ROWS = text(
    "SELECT relkind NOT IN ('r', 'p') OR row_security_active(oid) FROM pg_class WHERE oid = to_regclass(:name)"
)
_BY_KEY: WeakKeyDictionary[Binding, dict[object, Select[Any]]] = WeakKeyDictionary()


class RowLoader:
    def __init__(self, bindings: Bindings) -> None:
        self._bindings = bindings
        self.scoped: scoped_session[Any] | None = None
        """The application's session, if it tracks a scoped one. Rows loaded through it can be changed and saved."""

    def load(self, database: Database, names: Sequence[str], attached: bool) -> dict[str, Any]:
        if attached and (session := self._current_session()) is not None:
            with translated(), session.no_autoflush:
                return self._load(database, session, names, True)
        with database.reading() as connection:
            # Else the session would begin and roll back, on a connection that a pool may share with the application.
            if not connection.in_transaction():
                connection.begin()
            with Session(connection, join_transaction_mode="rollback_only") as own:
                return self._load(database, own, names, False)

    def find(self, database: Database, controller: str, column: str, text: str) -> str | None:
        """As the database compares the column, since that is how the handler will find the row."""
        binding, attribute = self._bindings.unique_column(controller, column)
        key = KeyType.of([attribute.property.columns[0]])
        if key_problem(text) or not (spelled := key.respell(text)) or (values := key.read(spelled)) is None:
            return None
        model, kinds = binding.mapper.class_, self._bindings.under(binding.mapper)
        value = literal(values[0], key.parameter_type())
        query = select(*_keys(model), *([discriminator(model)] if len(kinds) > 1 else [])).select_from(model)
        rows = database.fetch(query.where(attribute == value).limit(2), {}, database.timeout)
        return _parent_name(kinds, rows[0]) if len(rows) == 1 else None

    def _current_session(self) -> Session | None:
        try:
            return None if self.scoped is None else self.scoped()
        except RuntimeError:  # Flask-SQLAlchemy, outside an application context
            return None

    def _load(self, database: Database, session: Session, names: Sequence[str], attached: bool) -> dict[str, Any]:
        found = {}
        for binding, condition in conditions_for(self._bindings, names):
            query = select(with_polymorphic(binding.mapper, "*")).where(condition)
            connection = session.connection({"mapper": binding.mapper, "clause": query})
            place = tenants.locate(connection, binding.mapper.tables)
            # A session may keep the model in a database that has no store, as a replica or one of several binds.
            if attached and connection.engine.url.database == database.engine.url.database:
                tenants.require_home(database, place)
            for row in session.scalars(query).unique():
                # By its own name, because the application's collation may take "abc" for "ABC".
                found[self._bindings.name_of(row)] = row
        return found


class Places:
    """Where rows say that they belong."""

    def __init__(self, bindings: Bindings, connection: Connection) -> None:
        self._bindings = bindings
        self._connection = connection
        self._hidden: dict[Mapper[Any], bool] = {}
        self.beside: Any = None

    def may_hide(self, mapper: Mapper[Any]) -> bool:
        """Whether a row that cannot be found may still exist: behind row-level security, a view or a mapped query."""
        if mapper not in self._hidden:
            self._hidden[mapper] = any(self._hides_rows(each.local_table) for each in mapper.iterate_to_root())
        return self._hidden[mapper]

    def _hides_rows(self, table: object) -> bool:
        connection, options = self._connection, self._connection.get_execution_options()
        if not isinstance(table, Table):
            return True
        if connection.dialect.name == "postgresql":
            return bool(connection.scalar(_HIDES_ROWS, {"name": tenants.qualified(connection, table, options)}))
        views = inspect(connection).get_view_names(tenants.schema_of(table, options))
        return table.name.lower() in map(str.lower, views)

    def of(self, names: Iterable[str], beside: TextClause | None = None) -> dict[str, str]:
        """The parent of each of these objects that has a row. `beside` is one more column, for `self.beside`."""
        wanted = set(names)
        found: dict[str, str] = {}
        for binding, query, parameters in self._lookups(wanted, beside):
            rows: Sequence[Any] = self._connection.execute(query, parameters).all()
            if rows and beside is not None:
                self.beside, rows = rows[0][-1], [row[:-1] for row in rows]
            found.update(pair for pair in self._read(binding, rows) if pair[0] in wanted)
        return found

    def _lookups(self, names: set[str], beside: TextClause | None) -> Iterator[tuple[Binding, Select[Any], Any]]:
        more = () if beside is None else (beside,)
        if len(names) == 1:  # most flushes, for which building the query would take longer than running it
            (name,) = names
            binding = self._bindings.for_object(name)
            if binding and (values := binding.key.read(name.partition(":")[2])):
                kinds = binding.bindings.under(binding.mapper)[binding]
                shape = self._connection.dialect.name, kinds and tuple(kinds), beside
                if (query := (built := _BY_KEY.setdefault(binding, {})).get(shape)) is None:
                    keys = (key == bindparam(f"wanted_key{n}") for n, key in enumerate(_compared_keys(binding)))
                    query = built[shape] = self._query(binding).add_columns(*more).where(*keys)
                yield binding, query, {f"wanted_key{n}": value for n, value in enumerate(values)}
        else:
            for binding, condition in conditions_for(self._bindings, names):
                yield binding, self._query(binding).add_columns(*more).where(condition), None

    def matching(self, binding: Binding, condition: Any, parameters: Mapping[str, Any]) -> set[str]:
        """The objects whose rows a DELETE with this condition is about to remove."""
        query = self._own_rows(binding).with_for_update(of=binding.mapper.class_)
        rows = self._connection.execute(query if condition is None else query.where(condition), parameters)
        return {binding.spell(row) for row in rows}

    def pages(self, binding: Binding, size: int) -> Iterator[dict[str, str]]:
        """Every row of a binding with its parent, by keyset, so that memory stays bounded on any driver."""
        keys = _keys(binding.mapper.class_)
        first = query = self._query(binding).order_by(*keys).limit(size)
        while rows := self._connection.execute(query).all():
            yield dict(self._read(binding, rows))
            last = [literal(value, key.type) for key, value in zip(keys, rows[-1], strict=False)]
            query = first.where(keys[0] >= last[0], tuple_(*keys) > tuple_(*last))

    def _own_rows(self, binding: Binding) -> Select[Any]:
        model = binding.mapper.class_
        query = select(*_keys(model)).select_from(model)
        if (kinds := binding.bindings.under(binding.mapper)[binding]) is not None:
            query = query.where(discriminator(model).in_(kinds))
        return query

    def _query(self, binding: Binding) -> Select[Any]:
        model, query = binding.mapper.class_, self._own_rows(binding)
        if self._connection.dialect.name in ("mysql", "mariadb"):
            query = query.with_for_update(read=True)  # past the snapshot of REPEATABLE READ
        if link := binding.link:
            parent = aliased(link.mapper, flat=True)
            refers = (getattr(model, own) == getattr(parent, theirs) for own, theirs in link.pairs)
            query = query.add_columns(getattr(model, link.pairs[0][0]), *_keys(parent)).outerjoin(parent, and_(*refers))
            if link.mapper.polymorphic_on is not None:
                query = query.add_columns(discriminator(parent))
        return query

    def _read(self, binding: Binding, rows: Iterable[Any]) -> Iterator[tuple[str, str]]:
        width, link = len(binding.key_attributes), binding.link
        parents = binding.bindings.under(link.mapper) if link else {}
        named: dict[tuple[Any, ...], str] = {}
        for row in map(tuple, rows):
            name, parent = binding.name(row[:width]), binding.default_parent
            if link and row[width] is not None:
                reference = row[width + 1 :]
                if reference[0] is None and self.may_hide(link.mapper):
                    parent = _hidden_parent(name, link, parents, row[width])
                else:
                    parent = named.get(reference) or named.setdefault(reference, _parent_name(parents, reference))
            # A row that is its own parent is a common way to mark the top of a tree.
            yield name, binding.default_parent if parent == name else parent


def _parent_name(candidates: Mapping[Binding, list[Any] | None], values: Sequence[Any]) -> str:
    """ROOT if the reference leads nowhere, or to a kind of row that is not bound."""
    for binding, kinds in candidates.items():
        if values[0] is not None and (kinds is None or values[-1] in kinds):
            return binding.name(values[: len(binding.key_attributes)])
    return ROOT


def _hidden_parent(name: str, link: ParentLink, candidates: Mapping[Binding, list[Any] | None], key: Any) -> str:
    """By the foreign key alone. Under ROOT, the row would shed its parent's denies."""
    for binding, kinds in candidates.items():
        if kinds is None and binding.key_attributes == tuple(theirs for _, theirs in link.pairs) == (link.pairs[0][1],):
            return binding.name([key])
    raise unseen_parent(name)


def unseen_parent(name: str) -> InvalidInputError:
    return InvalidInputError(
        f"The parent of {quoted(name)} cannot be found, and row-level security or a view may be hiding it. "
        "Use a session that sees the parent's row."
    )


def _keys(entity: Any) -> list[Any]:
    return [getattr(entity, name) for name in key_attributes(inspect(entity).mapper)]


def _compared_keys(binding: Binding) -> list[Any]:
    return [type_coerce(key, binding.key.parameter_type(n)) for n, key in enumerate(_keys(binding.mapper.class_))]


def conditions_for(bindings: Bindings, names: Iterable[str]) -> Iterator[tuple[Binding, ColumnElement[bool]]]:
    """Conditions that find the rows of these objects, a few thousand at a time."""
    wanted: dict[Binding, list[tuple[Any, ...]]] = {}
    for name in names:
        if (binding := bindings.for_object(name)) and (values := binding.key.read(name.partition(":")[2])):
            wanted.setdefault(binding, []).append(values)
    for binding, all_values in wanted.items():
        keys = _compared_keys(binding)
        for batch in batches(all_values, 5000 if len(keys) == 1 else 500):
            first = keys[0].in_({values[0] for values in batch})
            yield binding, first if len(keys) == 1 else and_(first, tuple_(*keys).in_(batch))
