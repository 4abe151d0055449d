"""The decision as a condition on the rows of a live model. The state machine in the tests holds it to the engine.

    a candidate AND known AND COALESCE(the quick answer, the exact test)

Only the exact test, in `live_exact`, states the whole rule.
The others spare most rows from it, and each may err on one side only:
- Every allowed row is a candidate. Each branch of that OR can use an index.
- The quick answer is NULL unless it is certain. It compares the roles that the row gives with a number that is
  worked out once, and leaves out the rows that lie under one of the caller's denies.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Final

from acl_middleware.names import ROOT, SITE
from acl_middleware.orm.listing.conditions import Path, all_of, any_of
from acl_middleware.orm.listing.live_exact import LiveExactSql
from acl_middleware.orm.rows.sql import Row
from acl_middleware.store.listing.rules_sql import NOWHERE, UNKNOWN, any_row
from acl_middleware.store.tables import FORMAT, ROOT_ID, SITE_ID, VERSION_TABLE

# The bits of the number. Two more follow for the caller, and for each role: "is enough", and "is enough under SITE".
_NOTHING, _NO_ROOT_ROLE, _ROOT_ROLE, _CALLER = 1, 2, 4, 8
_ROLES_WITH_BITS: Final = 28


class LiveRulesSql(LiveExactSql):
    def live_condition(self) -> str:
        lists, sql = self._lists, self._sql
        match = " AND ".join(map("{} = {}".format, sql.keys(self._own.row), sql.keys(lists.row)))
        exact = f"({self._with(self._required)} {self._exact(match)})"
        number = f"({self._share(f'{self._head} {self._once()}')})"
        doubtful = self._share(self._doubtful_rows())
        quick = (
            f"CASE {number} & ({self._bits_of_row()}) WHEN 0 THEN NULL "
            f"WHEN {_NOTHING} THEN 0 WHEN {_NO_ROOT_ROLE} THEN 0 "
            f"ELSE CASE WHEN {lists.among(sql.keys(lists.row), doubtful)} THEN NULL ELSE 1 END END"
        )
        candidate, answer = self._is_candidate(), f"COALESCE({quick}, {exact})"
        if sql.on_postgresql:
            # It tries conditions in the order of their estimated cost. This one must cost more than `candidate`.
            answer = f"CASE WHEN {candidate} THEN {self._dialect.scalar(f'SELECT {answer} OFFSET 0')} ELSE 0 END"
        answer = f"{answer} <> 0"
        if self._shared_parties:
            answer = f"CASE WHEN {self._is_plainly_allowed(number, doubtful)} THEN TRUE ELSE {answer} END"
        # A refusal is FALSE and never NULL, so that the clause can be negated. An outer join may give no row at all.
        known = all_of([sql.is_there(lists.row), sql.has_name(lists.row), lists.is_known(lists.row)])
        return self._named(f"({all_of([candidate, f'CASE WHEN {known} THEN {answer} ELSE FALSE END'])})")

    def _is_plainly_allowed(self, number: str, doubtful: str) -> str:
        """The quick answer for the commonest case, in the fewest steps: no row is in doubt, and a column says yes."""
        lists, blocking = self._lists, [role for role in self._blocking() if role in self._row_roles]
        carrying = [
            role
            for role in self._row_roles[:_ROLES_WITH_BITS]
            if all(role in self._carrying(p) for p in self._required)
        ]
        rules = [(rule, path) for rule, path in lists.rules if len(path) == 1 and rule.role.name in carrying]
        bits = sum({self._bit_of(rule.role.name) for rule, _ in rules})
        modes = f"WHEN n & {_ROOT_ROLE} <> 0 THEN 1 WHEN n & {_CALLER} <> 0 THEN 2 WHEN n & {bits} = {bits} THEN 3"
        mode = f"SELECT CASE WHEN EXISTS ({doubtful}) THEN 0 {modes} END FROM (SELECT {number} AS n) acl_n"
        unblocked = f"{self._row_gives(blocking)} IS NOT TRUE" if blocking else "TRUE"
        given = any_of(lists.holds(*pair) for pair in sorted(rules, key=lambda pair: bool(pair[0].id_type)))
        return f"CASE ({mode}) WHEN 3 THEN {all_of([given, unblocked])} WHEN 2 THEN {unblocked} WHEN 1 THEN TRUE END"

    # Candidates

    def _is_candidate(self) -> str:
        if not self._required:
            return "TRUE"
        lists, dialect = self._lists, self._dialect
        giving = {*self._root_roles, *self._carrying(self._required[0])}
        branches = [lists.holds(rule, path, indexed=True) for rule, path in lists.rules if rule.role.name in giving]

        wide = f"acl_h.scope IN ({NOWHERE}, {ROOT_ID}, {SITE_ID})"
        grant = f"acl_e.party = acl_h.party AND {self._may_give()}"
        has_grant = dialect.exists(f"acl_grants acl_e WHERE {grant}")
        gives_below = f"acl_h.scope <> {NOWHERE} AND ({self._gives_by_itself()} OR (NOT {wide} AND {has_grant}))"
        grants = self._follow("acl_grants", "acl_e", f"{dialect.few(wide)} AND {grant}")
        scopes = f"SELECT scope FROM acl_h WHERE {dialect.few(gives_below)}"
        touched = self._ids(f"SELECT acl_e.object_id AS id FROM acl_h {grants} UNION ALL {scopes}")

        def objects(row: Row, column: str) -> str:
            return self._set(self._objects(row, touched, column))

        branches += [lists.stored_among(path, partial(objects, path[-1]), indexed=True) for path in lists.paths]

        on_top = dialect.exists(f"acl_grants acl_e WHERE {grant} AND {self._is_top('acl_e.object_id')}")
        anywhere = (
            f"(acl_h.scope IN ({ROOT_ID}, {SITE_ID}) AND {on_top}) OR ({self._is_top('acl_h.scope')} AND {gives_below})"
        )
        branches.append(lists.all_if(f"EXISTS ({self._share(f'{self._head} SELECT 1 FROM acl_h WHERE {anywhere}')})"))

        # A role that carries no such grant may have a stored one at the top.
        if others := [role for role in self._row_roles if role not in giving]:
            held = (f"({self._granted_on_top([role])} AND {self._row_gives([role])})" for role in others)
            branches.append(f"({lists.all_if(self._granted_on_top(others))} AND {any_of(held)})")
        return any_of(branches)

    def _granted_on_top(self, roles: Sequence[str]) -> str:
        where = f"{self._is_top('acl_e.object_id')} AND acl_e.party IN ({self._listed(roles)}) AND {self._may_give()}"
        return self._dialect.exists(f"acl_grants acl_e WHERE {where}")

    def _may_give(self) -> str:
        return f"acl_e.denied = FALSE AND {self._may_be(self._policy.permissions.given_by[self._required[0]])}"

    def _may_block(self) -> str:
        return f"acl_e.denied = TRUE AND {self._may_be(self._blockers())}"

    def _may_be(self, permissions: Iterable[str]) -> str:
        """One of these, or a type of access, which may include them."""
        others = self._policy.permissions.includes.keys() - set(permissions)
        return f"acl_e.permission NOT IN ({self._listed(others)})" if others else "TRUE"

    def _is_top(self, id_: str) -> str:
        """Whether an object is on the lineage of one of the default parents."""
        named = {path[-1].binding.default_parent for path in self._levels} - {ROOT, SITE}
        lineage = self._follow("acl_lineage", "acl_k", "acl_k.object_id = acl_j.id")
        above = f"SELECT acl_k.ancestor_id FROM acl_objects acl_j {lineage} WHERE acl_j.name IN ({self._listed(named)})"
        return any_of([f"{id_} IN ({ROOT_ID}, {SITE_ID})", *([f"{id_} IN ({above})"] if named else [])])

    def _ids(self, query: str) -> str:
        """Some stored objects, as a table with the column `id`."""
        if self._shared_parties and self._sql.on_postgresql:
            query = f"SELECT id FROM ({self._dialect.small_set(query)}) acl_i(id)"
        return f"({self._share(query)})"

    def _objects(self, row: Row, ids: str, column: str) -> str:
        """The row's kind of objects that are among `ids` or, if they are stored ones, below them."""
        source, id_, few = f"{ids} acl_x", "acl_x.id", self._dialect.few("acl_x.id IS NOT NULL")
        if not row.binding.live:
            on = f"acl_l.ancestor_id = acl_x.id AND acl_x.id NOT IN ({ROOT_ID}, {SITE_ID})"
            source, id_ = f"{source} {self._follow('acl_lineage', 'acl_l', on)}", "acl_l.object_id"
        named = self._follow("acl_objects", "acl_n", f"acl_n.id = {id_}")
        return f"SELECT {column} FROM {source} {named} WHERE {few} AND {self._sql.is_of(row.binding, 'acl_n.name')}"

    def _set(self, query: str) -> str:
        return self._share(query) if self._shared_parties else self._dialect.small_set(f"{self._head} {query}")

    # The quick answer

    def _once(self) -> str:
        everywhere = f"scope = {ROOT_ID} AND extent = 2"
        refused, enough = any_row(f"{everywhere} AND refused = 1"), "0"
        if not any(declaration.before or declaration.hook for declaration in self._action.declarations):
            refused += " OR MAX(acts) = 0"
            enough = " + ".join(map(self._enough, [None, *self._row_roles[:_ROLES_WITH_BITS]]))
        nothing = _NOTHING | _NO_ROOT_ROLE
        # A clause cannot raise, so on tables of another version, whose meaning may differ, it lets nothing pass.
        cases = {f"COALESCE((SELECT MAX(version_num) FROM {VERSION_TABLE}), '') <> '{FORMAT}'": nothing}
        if self._rows.may_be_unknown:
            cases[any_row(f"party = '{UNKNOWN}' AND {self._is_top('scope')}")] = 0
        cases[any_row(f"{everywhere} AND root = 1")] = _ROOT_ROLE
        cases[f"MAX(root) = 0 AND ({refused})"] = nothing
        first = " ".join(f"WHEN {when} THEN {then}" for when, then in cases.items())
        otherwise = f"{_NO_ROOT_ROLE} * (1 - MAX(root)) + (1 - MAX(doubt)) * ({enough})"
        return f"SELECT CASE {first} ELSE {otherwise} END FROM ({self._at_the_top()}) acl_f"

    def _at_the_top(self) -> str:
        """What each party holds at the top of the tree. 2 stands for everywhere, and 1 for under SITE."""
        blocking = self._is_among(self._blocking())
        blocks = f"acl_e.permission IN ({self._listed(self._blockers())})" if self._required else "FALSE"
        allowed = self._is_among([party for declaration in self._action.declarations for party in declaration.allow])
        scope = f"CASE WHEN acl_h.scope <= {ROOT_ID} THEN 2 WHEN acl_h.scope = {SITE_ID} THEN 1 ELSE 0 END"
        columns = {
            "extent": f"CASE WHEN {self._is_declared()} THEN {scope} ELSE 0 END",
            "root": _bit(self._is_root),
            "refused": _bit(
                f"acl_g.denied OR {blocking} OR (acl_e.object_id = {ROOT_ID} AND acl_e.denied AND {blocks})"
            ),
            "doubt": _bit(f"acl_g.denied OR ({self._may_block()}) OR ({self._is_top('acl_h.scope')} AND {blocking})"),
            "acts": f"2 * {_bit(f'{self._is_root} OR {allowed} OR NOT acl_g.denied')}",
        }
        place = f"CASE acl_e.object_id WHEN {ROOT_ID} THEN 2 WHEN {SITE_ID} THEN 1 END"
        for n, permission in enumerate(self._required):
            gives = f"acl_e.permission IN ({self._listed(self._policy.permissions.given_by[permission])})"
            carried = self._is_among([*self._root_roles, *self._carrying(permission)])
            columns[f"has{n}"] = f"CASE WHEN {carried} THEN 2 WHEN NOT acl_e.denied AND {gives} THEN {place} END"
        entries = f"{self._is_top('acl_e.object_id')} AND acl_e.party = acl_h.party AND {self._current('acl_e')}"
        actions = f"acl_g.party = acl_h.party AND acl_g.action IN ({self._listed(self._action.spellings)})"
        joins = (
            self._follow("acl_grants", "acl_e", entries, outer=True),
            self._follow("acl_action_grants", "acl_g", f"{actions} AND {self._current('acl_g')}", outer=True),
        )
        selected = ", ".join(f"{value} AS {name}" for name, value in columns.items())
        few = self._dialect.few("acl_h.party IS NOT NULL")
        return f"SELECT acl_h.party, acl_h.scope, {selected} FROM acl_h {' '.join(joins)} WHERE {few}"

    def _enough(self, role: str | None) -> str:
        """Both bits if the caller, with that role, meets every need everywhere; the second if only under SITE."""
        parties = f"scope <> {NOWHERE}" + (f" OR party = {self._bind(role)}" if role else "")
        needs, bit = ["acts", *(f"has{n}" for n in range(len(self._required)))], self._bit_of(role)

        def met(extent: int) -> str:
            return " AND ".join(any_row(f"({parties}) AND extent >= {extent} AND {need} >= {extent}") for need in needs)

        return f"CASE WHEN {met(2)} THEN {3 * bit} WHEN {met(1)} THEN {2 * bit} ELSE 0 END"

    def _bit_of(self, role: str | None) -> int:
        return _CALLER << 2 * (0 if role is None else 1 + self._row_roles.index(role))

    def _bits_of_row(self) -> str:
        """Those of the first role that the row gives. It is enough that one role is enough."""
        lists, blocking = self._lists, self._blocking()
        carrying = {role for permission in self._required for role in self._carrying(permission)}
        cases, cuts = [], []
        for depth in range(1, 1 + max(map(len, self._levels))):
            rules = [
                (rule, path) for rule, path in lists.rules if len(path) == depth and rule.role.name not in blocking
            ]
            for rule, path in sorted(
                rules, key=lambda pair: (pair[0].role.name not in carrying, bool(pair[0].id_type))
            ):
                if rule.role.name in self._row_roles[:_ROLES_WITH_BITS]:
                    cases.append(f"WHEN {lists.holds(rule, path)} THEN {_CALLER | self._bit_of(rule.role.name)}")
            cuts.append(
                any_of(self._is_cut(path) for path in lists.paths if len(path) == depth and path[-1].binding.live)
            )
            if any(len(path) > depth for _, path in lists.rules):  # what a role further up carries stops at a cut
                cases.append(f"WHEN {cuts[-1]} THEN {_CALLER}")
        bits = f"CASE {' '.join(cases)} ELSE {_CALLER} END" if cases else str(_CALLER)
        if (under_site := lists.is_under_site()) != "FALSE":
            bits += f" * CASE WHEN {any_of(cuts)} THEN 1 WHEN {under_site} THEN 3 ELSE 1 END"
        bits = f"{_NOTHING | _ROOT_ROLE} + {bits}"
        if blocking := [role for role in blocking if role in self._row_roles]:
            return f"CASE WHEN {self._row_gives(blocking)} THEN {_NO_ROOT_ROLE | _ROOT_ROLE} ELSE {bits} END"
        return bits

    def _is_cut(self, path: Path) -> str:
        where = f"acl_n.inherit = FALSE AND {self._sql.is_of(path[-1].binding, 'acl_n.name')}"
        return self._lists.stored_among(
            path, lambda key: self._share(f"SELECT {key} FROM acl_objects acl_n WHERE {where}")
        )

    def _row_gives(self, roles: Sequence[str]) -> str:
        return any_of(self._lists.holds(rule, path) for rule, path in self._lists.rules if rule.role.name in roles)

    def _doubtful_rows(self) -> str:
        """The keys of those that lie under a deny that may apply, other than the denies at the top."""
        sql, own, few = self._sql, self._own, self._dialect.few
        denies = self._follow(
            "acl_grants",
            "acl_e",
            f"{few('acl_h.party IS NOT NULL')} AND acl_e.party = acl_h.party AND {self._may_block()}",
        )
        ids = f"SELECT acl_e.object_id AS id FROM acl_h {denies}"
        if parties := [*self._blocking(), *([UNKNOWN] if self._rows.may_be_unknown else [])]:
            ids += f" UNION ALL SELECT scope FROM acl_h WHERE {few(self._is_among(parties))}"
        keys, ids = ", ".join(sql.keys(own.row)), self._ids(ids)
        under = (own.stored_among(path, partial(self._objects, path[-1], ids)) for path in own.paths)
        return f"{self._head} " + " UNION ALL ".join(
            f"SELECT {keys} FROM {sql.source(own.row)} WHERE {each}" for each in under
        )


def _bit(condition: str) -> str:
    return f"CASE WHEN {condition} THEN 1 ELSE 0 END"
