"""The exact test of one row of a live model: the rules of `rules_sql`, on a lineage that starts in the rows.

In `acl_h`, the roles that live rows give have the scope NOWHERE: only the row can say where they are held.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from acl_middleware.database.dialects import packed
from acl_middleware.orm.listing.conditions import RowLists, all_of, any_of
from acl_middleware.orm.rows.rules import RowRule
from acl_middleware.orm.rows.sql import Row
from acl_middleware.policy.model import Action
from acl_middleware.store.listing.rules_sql import NOWHERE, RulesSql, any_row, is_role
from acl_middleware.store.tables import ROOT_ID


class LiveExactSql(RulesSql):
    def __init__(self, lists: RowLists, action: Action, **options: Any) -> None:
        sql = self._sql = lists.sql
        super().__init__(sql.dialect, sql.model.bindings.policy, action, bind=sql.text, **options)
        self._lists = lists
        self._row_roles = list(dict.fromkeys(rule.role.name for rule, _ in lists.rules))
        if self._row_roles:
            roles = self._dialect.unpacked(self._bind(packed(self._row_roles)), 206)
            self._rows = replace(
                self._rows, parties=[*self._rows.parties, f"SELECT value, {NOWHERE} FROM ({roles}) acl_r"]
            )
        # The exact test has the row and its ancestors under names of its own, and `acl_s<n>` for what is stored.
        self._own = RowLists(sql, sql.row(lists.row.binding), lists.shared, limited=False)
        self._levels = [path for path in self._own.paths if path[-1].binding.live]
        self._shared_parties = ""
        if hoist := lists.shared.hoist:
            query = self._dialect.result(f"{self._with(())} SELECT party, scope FROM acl_h", ["TEXT", "BIGINT"])
            self._shared_parties = hoist(
                f"SELECT c0 AS party, c1 AS scope FROM ({query}) acl_r" if sql.on_postgresql else query
            )
        self._head = self._with(())

    def _with(self, permissions: Iterable[str]) -> str:
        sets = [*([] if self._shared_parties else [self._parties()]), *self._givers(permissions)]
        return f"WITH RECURSIVE {', '.join(sets)}" if sets else ""

    def _named(self, sql: str) -> str:
        return re.sub(r"\bacl_h\b", self._shared_parties, sql) if self._shared_parties else sql

    def _share(self, query: str) -> str:
        return self._lists.shared(query, lambda: self._named(query))

    def _scope(self, role: str, assigned_on: str) -> str:
        return assigned_on  # the stored tree cannot say whether the role's definition lies above; `_applies` does

    def _exact(self, match: str) -> str:
        sql, row, follow = self._sql, self._own.row, self._follow
        source = sql.source(row) + sql.joins(row)
        for n, path in enumerate(self._levels):
            source += f" {follow('acl_objects', f'acl_s{n}', f'acl_s{n}.name = {sql.name(path[-1])}', outer=True)}"
        source += f" {follow('acl_objects', 'acl_o', f'acl_o.name = {sql.first_stored(row)}')}"
        source += f" CROSS JOIN {self._lineage('acl_l')}"
        if self._required:
            on = (
                f"acl_e.object_id = acl_l.ancestor_id AND {self._current('acl_e')} "
                f"AND {self._dialect.among('acl_e.party', 'SELECT DISTINCT party FROM acl_h')} "
                f"AND (NOT {is_role('acl_e.party')} OR {self._applies('acl_e.party')})"
            )
            source += f" {follow('acl_grants', 'acl_e', on, outer=True)}"
        spellings = {spelling for each in self._policy.consulted(self._action) for spelling in each.spellings}
        on = (
            f"acl_l.ancestor_id = {ROOT_ID} AND acl_v.party > 'role:' AND acl_v.party < 'role;' "
            f"AND acl_v.action IN ({self._listed(spellings)}) AND {self._current('acl_v')} "
            f"AND {self._applies('acl_v.party')}"
        )
        source += f" {follow('acl_action_grants', 'acl_v', on, outer=True)}"
        return self._decision(source, match, ["COUNT(acl_o.id) = 0"])

    def _lineage(self, alias: str) -> str:
        """What is stored for each live row, at its place `n`, and then the lineage of the first stored object."""
        last = len(self._levels)
        places = " UNION ALL ".join(f"SELECT {n} AS n" for n in range(last + 1))
        ids = " ".join(f"WHEN {n} THEN acl_s{n}.id" for n in range(last))
        on = f"{alias}.object_id = CASE {alias}_at.n {ids} ELSE acl_o.id END"
        on += f" AND ({alias}_at.n = {last} OR {alias}.distance = 0)"
        return f"({places}) {alias}_at {self._follow('acl_lineage', alias, on)}"

    def _applies(self, role: str) -> str:
        """Whether the caller holds a role on the row."""

        def on_lineage(condition: str) -> str:
            return self._dialect.exists(f"{self._lineage('acl_u')} WHERE {condition}")

        assigned = on_lineage(f"({role}, acl_u.ancestor_id + 0) IN (SELECT party, scope FROM acl_h)")
        defined = on_lineage(f"acl_u.ancestor_id + 0 = (SELECT object_id FROM acl_roles WHERE role = {role})")
        given = (f"({role} = {self._bind(name)} AND {self._given([name])})" for name in self._row_roles)
        return any_of([*given, f"({assigned} AND ({role} IN ({self._listed(self._policy.roles)}) OR {defined}))"])

    def _given(self, roles: Sequence[str], *, in_reach: bool = False) -> str:
        """Whether the row or a live ancestor gives one of the roles."""
        return any_of(
            all_of(
                [
                    self._sql.is_there(path[-1]),
                    self._holds_here(rule, path[-1]),
                    self._uncut(path[:-1] if in_reach else ()),
                ]
            )
            for rule, path in self._own.rules
            if rule.role.name in roles
        )

    def _holds_here(self, rule: RowRule, row: Row) -> str:
        if self._shared_parties and rule.id_type and rule.flat is None:
            return self._own.among(self._sql.keys(row), self._own.rows_of(rule))
        return self._sql.holds(rule, row)

    def _uncut(self, rows: Sequence[Row]) -> str:
        return all_of(f"COALESCE(acl_s{n}.inherit, TRUE)" for n, path in enumerate(self._levels) if path[-1] in rows)

    def _is_declared(self) -> str:
        return f"(NOT {is_role('acl_h.party')} OR {self._is_among(list(self._policy.roles))})"

    def _reaches(self) -> str:
        live = " ".join(f"WHEN {n} THEN {self._uncut(path[:-1])}" for n, path in enumerate(self._levels))
        stored = f"acl_l.reaches AND {self._uncut([path[-1] for path in self._levels])}"
        return f"(acl_l.ancestor_id = {ROOT_ID} OR CASE acl_l_at.n {live} ELSE {stored} END)"

    def _is_one_of(self, parties: Sequence[str], *, in_reach: bool = False) -> str:
        stored = super()._is_one_of(parties, in_reach=in_reach)
        given = self._given(parties, in_reach=in_reach)
        return stored if given == "(FALSE)" else f"({stored} OR {any_row(given)})"

    def _holds_action(self, action: Action, *, denied: bool) -> str:
        allowed = [] if denied else [party for declaration in action.declarations for party in declaration.allow]
        by_role = f"acl_v.action IN ({self._listed(action.spellings)}) AND {'' if denied else 'NOT '}acl_v.denied"
        stored = self._held(f"{self._is_declared()} AND {self._has_action(action, denied=denied)}")
        return f"({stored} OR {any_row(f'({by_role}) OR {self._given(allowed)}')})"
