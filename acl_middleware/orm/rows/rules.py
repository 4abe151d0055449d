"""From a `roles=` or `groups=` argument to checked SQL. Each refusal here stands for a wrong "allowed"."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date, time
from typing import Any, Final, NoReturn

from sqlalchemy import (
    BinaryExpression,
    Boolean,
    Column,
    ColumnClause,
    ColumnElement,
    ScalarSelect,
    Select,
    SelectBase,
    String,
    TextClause,
    TypeDecorator,
    case,
    literal_column,
    not_,
    select,
)
from sqlalchemy.exc import ArgumentError, CompileError, SAWarning
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.ext.hybrid import hybrid_property
from sqlalchemy.orm import MANYTOONE, Mapper, QueryableAttribute, aliased
from sqlalchemy.sql import FROM_LINTING, visitors
from sqlalchemy.sql.compiler import SQLCompiler

from acl_middleware.errors import InvalidInputError
from acl_middleware.names import quoted
from acl_middleware.orm.keys import KeyType, kind_of
from acl_middleware.orm.mappers import is_relationship, key_attributes, only_equates_columns, unique_attributes
from acl_middleware.orm.rows.python_logic import has_python_logic
from acl_middleware.orm.users import Users
from acl_middleware.policy.model import Role

CALLER: Final = "acl_caller"
"""The compiler's attribute that holds the SQL for `UserId`."""
_USER, _ROW = "acl_user", "acl_row"


class UserId(ColumnElement[Any]):
    """The caller's id. It belongs to no table, so it means the same however deep in subqueries it stands."""

    inherit_cache = False


@compiles(UserId)
def _compile_user_id(element: UserId, compiler: SQLCompiler, **_: Any) -> str:
    return str(getattr(compiler, CALLER, CALLER))


@dataclass(frozen=True, eq=False)
class RowRule:
    role: Role
    text: str
    """For explanations."""
    query: Select[Any]
    """The keys of the rows of which it is true."""
    flat: ColumnElement[bool] | None
    """The same as a condition on the row's own columns, if it needs no subquery."""
    id_type: KeyType | None
    """The type of `UserId` in it. None if it gives the role to everyone."""
    holders: tuple[ColumnElement[Any], ...] = ()
    """The columns that `UserId` is compared with."""
    plain: bool = True
    """Whether it is certain to be false when `UserId` is NULL."""


class NeedsUsers(InvalidInputError):
    """A later `bind_users` may still mend it."""


class _UserWithoutModel:
    def __init__(self) -> None:
        self.id = UserId()

    def __getattr__(self, name: str) -> NoReturn:
        raise NeedsUsers(f"A rule uses user.{name}, but without acl.bind_users a user has only an id.")


class RuleBuilder:
    def __init__(self, mapper: Mapper[Any], users: Users | None, parent: object = None) -> None:
        self._mapper = mapper
        self._model = mapper.class_
        self._users = users
        self._parent = parent
        self._keys = self._keys_of(self._model)

    def on_rows(self, role: Role, rule: Any) -> RowRule:
        if is_relationship(rule):
            return self._relationship(role, rule)
        if callable(rule) and not hasattr(rule, "__clause_element__"):
            return self._function(role, rule)
        _check_hybrid(role, rule)
        if isinstance(rule, QueryableAttribute | Column) and not _is_boolean(_element(rule)):
            return self._column(role, _element(rule), str(rule))
        if role.root:
            _refuse(role, "is a root role, and a boolean column or clause would give it to everyone")
        return self.clause(role, rule)

    def clause(self, role: Role, rule: Any) -> RowRule:
        _check_hybrid(role, rule)
        clause = _boolean(role, rule)
        text = str(rule) if isinstance(rule, QueryableAttribute) else _described(clause)
        if role.denies:  # not knowing must not lift a deny
            clause = case((not_(clause), literal_column("0")), else_=literal_column("1")) == literal_column("1")
        query = self._keys.where(clause)
        _check_joins(role, query, self._keys)
        _check_nesting(role, clause, self._mapper)
        return RowRule(role, text, query, self._flat(clause), None)

    def groups(self, function: Callable[[Any], Any]) -> Select[Any]:
        user, is_caller = self._user()
        query = _called("groups", function, user)
        if not isinstance(query, Select) or len(query.selected_columns) != 1:
            raise InvalidInputError(f"groups must return a select() of one column, the groups' names: {quoted(query)}.")
        # It is also run for all users at once, where these would act across users.
        if any(_sql(query) != _sql(plain) for plain in (query.limit(None).offset(None), query.group_by(None))):
            _refuse("groups", "can have no LIMIT, OFFSET or GROUP BY")
        query = query.order_by(None)
        if _USER in _sql(query):
            query = query.where(is_caller)
        elif CALLER not in _sql(query):
            _refuse("groups", "does not use `user`, so it would put everyone in those groups")
        _check_sql("groups", query, select(user))
        _id_type("groups", _compared(query), self._users)
        return query

    def _keys_of(self, row: Any) -> Select[Any]:
        return select(*(getattr(row, name) for name in key_attributes(self._mapper))).select_from(row)

    def _column(self, role: Role, column: Any, text: str) -> RowRule:
        if not isinstance(column, Column) or column.table not in self._mapper.tables:
            _refuse(role, f"names {text}, which is no column of {self._model.__name__}")
        users = self._users
        refers = [key.column for key in column.foreign_keys] if users else []
        if users and column.table in users.mapper.tables and column.primary_key:
            refers = [column.table.c[column.key]]
        if users and refers:
            kinds = users.mapper.self_and_descendants
            ours = [
                kind.get_property_by_column(each).key
                for each in refers
                for kind in kinds
                if each.table in kind.tables and (kind is users.mapper or not kind.concrete)
            ]
            if not ours:
                _refuse(role, f"names {text}, whose foreign key leads to {refers[0].table.name} and not to the users")
            if (name := ours[0]) != users.attribute:
                if name not in unique_attributes(users.mapper):
                    _refuse(role, f"names {text}, which does not lead to one user")
                user, is_caller = self._user()
                query = self._keys.join(user, getattr(user, name) == column).where(is_caller)
                return RowRule(role, text, query, None, users.key)
        clause = column == UserId()
        return RowRule(role, text, self._keys.where(clause), clause, _id_type(role, [column], users), (column,))

    def _relationship(self, role: Role, rule: Any) -> RowRule:
        prop, users = rule.property, self._users
        if not self._mapper.isa(prop.parent):
            _refuse(role, f"names {rule}, which is no relationship of {self._model.__name__}")
        if users and not (prop.mapper.isa(users.mapper) or users.mapper.isa(prop.mapper)):
            _refuse(role, f"names {rule}, which leads to {prop.mapper.class_.__name__} and not to the users' model")
        if not users and (rule is self._parent or len(prop.mapper.primary_key) > 1):
            raise NeedsUsers(f"{rule} must lead to the users' model. Name that with acl.bind_users.")
        named = rule.comparator.entity.mapper  # which `of_type` may have narrowed
        target = users.mapper if users and users.mapper.isa(named) else named
        name = users.attribute if users else key_attributes(target)[0]
        holder, pairs = target.columns[name], prop.local_remote_pairs
        by_key = len(pairs) == 1 and pairs[0][1] is holder and only_equates_columns(prop.primaryjoin)
        whole = rule is getattr(rule.class_, rule.key)  # and not narrowed by `and_`
        if prop.entity.is_aliased_class:  # which may stand for only some of the users
            query = self._keys.join(rule).where(getattr(prop.entity.entity, name) == UserId())
            return RowRule(role, str(rule), query, None, _id_type(role, [holder], users), (holder,))
        if prop.direction is MANYTOONE and by_key and whole and not target.inherits:
            return self._column(role, pairs[0][0], str(rule))
        user = aliased(target, name=_USER, flat=True)
        query = self._keys.join(rule.of_type(user)).where(getattr(user, name) == UserId())
        return RowRule(role, str(rule), query, None, _id_type(role, [holder], users), (holder,))

    def _function(self, role: Role, function: Callable[[Any, Any], Any]) -> RowRule:
        if role.denies:
            _refuse(role, "has denies, which a function would let a user shed by signing out")
        user, is_caller = self._user()

        def built(row: Any) -> tuple[Select[Any], Select[Any], ColumnElement[bool]]:
            clause, bare = _boolean(role, _called(role, function, user, row)), self._keys_of(row)
            if _USER in (sql := _sql(bare.where(clause))):
                bare = bare.join(user, is_caller)
            elif CALLER not in sql:
                _refuse(role, "has a function whose clause does not use `user`. For everyone, give the clause itself")
            return bare.where(clause), bare, clause

        query, bare, clause = built(self._model)
        _check_joins(role, query, bare)
        # Only under a name of its own can the row be told from other rows of its table.
        trial, bare, apart = built(row := aliased(self._mapper, name=_ROW, flat=True))
        _check_correlation(role, trial, bare, _ROW)
        if _meets_other_rows(apart, self._mapper):
            # SQLAlchemy keeps the two ends of a relationship to the same model apart, so that alone is no mistake.
            for prop in self._mapper.relationships:
                if prop.mapper.common_parent(self._mapper):
                    setattr(row, prop.key, getattr(self._model, prop.key))
            if _meets_other_rows(built(row)[2], self._mapper):
                name = self._model.__name__
                _refuse(role, f"has a subquery that uses both the row and {name}. For other rows, use aliased({name})")
        if not (holders := _compared(clause)) and not self._users:
            raise NeedsUsers("A rule compares user.id with no column, so its type is not known. Call acl.bind_users.")
        name = getattr(function, "__name__", "<lambda>")
        text = f"the function {name}" if name != "<lambda>" else f"the function for {role.name.removeprefix('role:')}"
        return RowRule(role, text, query, self._flat(clause), _id_type(role, holders, self._users), holders, False)

    def _user(self) -> tuple[Any, Any]:
        """What a function gets as `user`, and the condition that makes it the caller."""
        if self._users is None:
            return _UserWithoutModel(), None
        user, marker = aliased(self._users.mapper, name=_USER, flat=True), UserId()
        marker.type = self._users.column.type
        is_caller = getattr(user, self._users.attribute) == marker
        setattr(user, self._users.attribute, marker)
        return user, is_caller

    def _flat(self, clause: ColumnElement[bool]) -> ColumnElement[bool] | None:
        for part in visitors.iterate(clause):
            if isinstance(part, SelectBase | TextClause):
                return None
            if isinstance(part, ColumnClause) and part.table not in self._mapper.tables and not part.name.isdigit():
                return None
        return clause


def _check_logic(subject: Role | str, function: Callable[..., Any], what: str) -> None:
    if has_python_logic(function):
        _refuse(
            subject,
            f"has {what} with Python's `and`, `or`, `not`, `if`, `is` or `in`, which drops one side. "
            "Write (a) & (b), |, ~, is_() or in_()",
        )


def _check_hybrid(role: Role, rule: Any) -> None:
    if isinstance(rule, QueryableAttribute):
        hybrid = rule.parent.mapper.all_orm_descriptors.get(rule.key)
        if isinstance(hybrid, hybrid_property):
            function: Any = hybrid.expr or hybrid.custom_comparator or hybrid.fget
            _check_logic(role, function, f"the hybrid {rule}")


def _called(subject: Role | str, function: Callable[..., Any], *entities: Any) -> Any:
    _check_logic(subject, function, "a function")
    try:
        return function(*entities)
    except ArgumentError as error:
        _refuse(subject, f"has a function that makes no SQL. `user` is no instance, so compare user.id ({error})")


def _check_joins(role: Role, query: Select[Any], bare: Select[Any]) -> None:
    if len(froms := query.get_final_froms()) > 1:
        _refuse(role, f"names the table {froms[-1].description}, which it does not join. Use any(), has() or exists()")
    _check_sql(role, query, bare)


def _check_sql(subject: Role | str, query: Select[Any], bare: Select[Any]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cartesian product", SAWarning)
        try:
            compiled = query.compile(linting=FROM_LINTING)
        except SAWarning as warning:
            _refuse(subject, f"names a table that it does not join: {str(warning).partition('.  ')[0]}")
    _check_correlation(subject, query, bare, _USER)
    if compiled.ctes:
        _refuse(subject, "has a WITH clause. Use a subquery, or cte(nesting=True)")
    if any(isinstance(value, date | time) for bind in compiled.binds.values() for value in _each(bind.value)):
        _refuse(subject, "has a literal date or time, which would stay as it is now. Write func.now()")


def _check_correlation(subject: Role | str, query: Select[Any], bare: Select[Any], alias: str) -> None:
    """SQLAlchemy correlates a subquery only with the query next to it. Further in, it names the table anew."""
    if _sql(query).count(f" AS {alias}") > _sql(bare).count(f" AS {alias}"):
        word = alias.removeprefix("acl_")
        _refuse(subject, f"has a subquery in which the {word} would mean any {word}. Add .correlate({word}) to it")


def _check_nesting(role: Role, clause: ColumnElement[bool], mapper: Mapper[Any]) -> None:
    """The same for a clause, whose row has no alias: a subquery must read alike one level down and two."""
    one: Any = select(literal_column("1"))
    top = one.select_from(mapper.persist_selectable)
    for inner in {inner for outer in _subqueries(clause) for inner in _subqueries(outer)}:
        near, far = _sql(top.where(inner.exists())), _sql(top.where(one.where(inner.exists()).exists()))
        if any(far.count(table.description) > near.count(table.description) for table in mapper.tables):
            name = mapper.class_.__name__
            _refuse(role, f"has a subquery in which {name} would mean any {name}. Add .correlate({name}) to it")


def _meets_other_rows(clause: ColumnElement[bool], mapper: Mapper[Any]) -> bool:
    """Whether a subquery uses the aliased row and reads its table too. Without the alias, the two would be one."""
    own = {column for table in mapper.tables for column in table.c}
    with_row = (inner for inner in _subqueries(clause) if _ROW in _sql(inner))
    return any(not own.isdisjoint(source.c) for inner in with_row for source in inner.get_final_froms())


def _subqueries(element: Any) -> Iterator[Select[Any]]:
    return (part for part in visitors.iterate(element) if isinstance(part, Select) and part is not element)


def _id_type(subject: Role | str, holders: Any, users: Users | None) -> KeyType:
    known = users.key if users else None
    for holder in holders:
        if kind_of(holder.type) is None:
            _refuse(subject, f"compares the user's id with {holder}, whose type {holder.type!r} cannot hold one")
        known = known or KeyType.of([holder])
        stored_alike = known.kinds != ("uuid",) or isinstance(holder.type, type(known.types[0])) or holder.foreign_keys
        if (kind_of(holder.type),) != known.kinds or not stored_alike:
            _refuse(subject, f"compares the user's id with {holder}, which is not of its type, {known.types[0]!r}")
    return known or KeyType(("text",), (String(),))


def _compared(clause: Any) -> tuple[ColumnElement[Any], ...]:
    comparisons = (part for part in visitors.iterate(clause) if isinstance(part, BinaryExpression))
    pairs = (pair for part in comparisons for pair in ((part.left, part.right), (part.right, part.left)))
    others = (_selected(other) for one, other in pairs if isinstance(one, UserId))
    return tuple(other for other in others if isinstance(other, ColumnClause))


def _selected(element: Any) -> Any:
    return element.element.selected_columns[0] if isinstance(element, ScalarSelect) else element


def _each(value: object) -> Iterator[object]:
    yield from value if isinstance(value, list | tuple | set) else [value]


def _element(rule: Any) -> Any:
    return rule.expression if isinstance(rule, QueryableAttribute) else rule


def _is_boolean(element: Any) -> bool:
    type_ = getattr(element, "type", None)
    return isinstance(type_.impl_instance if isinstance(type_, TypeDecorator) else type_, Boolean)


def _boolean(role: Role, rule: Any) -> ColumnElement[bool]:
    clause = _element(rule)
    if not isinstance(clause, ColumnElement) or not _is_boolean(clause):
        _refuse(role, f"has {quoted(rule)} where a boolean SQL clause is needed")
    if any(isinstance(part, TextClause) and re.search(r"(?i)\bor\b", part.text) for part in visitors.iterate(clause)):
        _refuse(role, "has an OR in text(), which gets no brackets and would undo the conditions beside it. Write |")
    return clause


def _sql(query: Any) -> str:
    return str(query.compile())


def _described(clause: Any) -> str:
    try:
        return " ".join(str(clause.compile(compile_kwargs={"literal_binds": True})).split())
    except CompileError:
        return " ".join(str(clause).split())


def _refuse(subject: Role | str, problem: str) -> NoReturn:
    what = f"The role {quoted(subject.name.removeprefix('role:'))}" if isinstance(subject, Role) else subject
    raise InvalidInputError(f"{what} {problem}.")
