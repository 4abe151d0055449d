"""The decision of `engine.rules`, as a condition on rows. A state machine in the tests holds the two together.

The condition has three parts. Only the last decides; the others spare most rows from being put to it.
1. Once: could this caller be allowed anything?
2. If the caller's entries reach few objects, is the row one of them?
3. The exact test of one object, in one pass over its lineage. If the caller's rights are plain, it comes down
   to: does the row lie in the reach of an object on which the caller has a grant?

All three start from `acl_h(party, scope)`: the caller is `party` on every object that has `scope` on its lineage.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Final

from acl_middleware.database.dialects import Dialect, dialect_named, packed
from acl_middleware.errors import PolicyError
from acl_middleware.names import ANONYMOUS, EVERYONE
from acl_middleware.policy.model import Action, Policy
from acl_middleware.policy.permissions import DEFAULT, FULL
from acl_middleware.store.tables import FORMAT, ROOT_ID, SITE_ID, VERSION_TABLE

FEW: Final = 20_000
"""Up to this many reachable objects, listing them is quicker than testing rows until a page is full."""
_LISTED_LIMIT: Final = 200
NOWHERE: Final = 0
"""The id of no object."""
UNKNOWN: Final = "?"
"""A party of `acl_h` at each object that counts as unknown, with all below it."""


@dataclass(frozen=True)
class FromRows:
    """What the application's rows add, as SQL."""

    parties: Sequence[str] = ()
    """Queries for more rows of `acl_h`."""
    signed_in: str = ""
    """If this is false, the caller is anonymous."""
    may_be_unknown: bool = False
    is_live: Callable[[str], str] | None = None
    """Whether a name is a live object's. The stored tree does not say where such an object lies."""


class RulesSql:
    """`bind` turns a text into a parameter. `seeds` and `now` are parameters, and `hooks` are SQL, all rendered.

    With `hooks=None`, what passes is a superset: the action tier refuses only on a deny.
    """

    def __init__(
        self,
        dialect: Dialect,
        policy: Policy,
        action: Action,
        *,
        bind: Callable[[str], str],
        seeds: str,
        now: str,
        token_roles: bool,
        hooks: Mapping[tuple[str, str], str] | None,
        rows: FromRows,
    ) -> None:
        self._rows = rows
        self._dialect = dialect
        self._follow = dialect.follow
        self._policy = policy
        self._action = action
        self._bind = bind
        self._seeds = seeds
        self._now = now
        self._token_roles = token_roles
        self._hooks = hooks
        self._required = tuple(dict.fromkeys((DEFAULT,) if action.requires is None else action.requires))
        self._root_roles = [role.name for role in policy.roles.values() if role.root]
        self._is_root = self._is_among(self._root_roles)
        self._listed_count = 0
        self._flags: dict[str, str] = {}

    def condition(self, match: str, key: str, key_column: str, *, limited: bool) -> str:
        """`match` picks the row's object `acl_o`. `key` is the row's own `key_column`: number, object_id or name."""
        scalar, head = self._dialect.scalar, self._with(self._required[:1])
        possible = f"{scalar(f'{head} {self._anything()}')} <> 0"
        # From "= 1" a planner would expect so few rows that it tests and sorts them all to fill one page.
        test = scalar(f"{self._with(self._required)} {self._exact(match)}")
        if not self._required:
            return f"({possible} AND {test} <> 0)"

        if self._dialect is dialect_named("sqlite"):
            # Under one WITH, because SQLite sets up several temporary tables for each, which can double the time.
            many = f"({self._reached('object_id')} LIMIT 1 OFFSET {FEW}) IS NOT NULL"
            near = f"{many} OR {key} IN ({self._reached(key_column)} LIMIT {FEW})"
            if not self._may_be_plain():
                return f"({possible} AND ({head} SELECT {near}) IS TRUE AND {test} <> 0)"
            plain = f"CASE WHEN ({self._is_plain()}) = 1 THEN {self._below(match, self._granted_on())} END"
            quick = f"({head} SELECT CASE WHEN {near} THEN {plain} ELSE 0 END)"
            return f"({possible} AND COALESCE({quick}, {test}) <> 0)"

        count = scalar(f"{head} SELECT COUNT(*) FROM ({self._reached('object_id')} LIMIT {FEW + 1}) acl_c")
        few = self._dialect.small_set(f"{head} SELECT acl_c.k FROM ({self._reached(key_column)} LIMIT {FEW}) acl_c")
        # A page has too few rows to pay for planning a longer statement.
        if self._may_be_plain() and not limited:
            is_plain = scalar(f"{head} {self._is_plain()}")
            granted = self._dialect.small_set(f"{head} SELECT acl_c.k FROM ({self._granted_on()}) acl_c")
            test = f"CASE WHEN {is_plain} = 1 THEN {self._below(match, granted)} ELSE {test} END"
        return f"({possible} AND ({count} > {FEW} OR {key} IN ({few})) AND {test} <> 0)"

    # What the caller holds

    def _with(self, permissions: Iterable[str]) -> str:
        return f"WITH RECURSIVE {', '.join([self._parties(), *self._givers(permissions)])}"

    def _parties(self) -> str:
        scope = "acl_z.id"  # rather than the number, so that the column has the type of an id
        if self._token_roles:
            scope = f"CASE WHEN {is_role('acl_s.value')} THEN {self._scope('acl_s.value', scope)} ELSE {scope} END"
        root = self._follow("acl_objects", "acl_z", f"acl_z.id = {ROOT_ID}")
        start = f"SELECT acl_s.value, {scope} FROM ({self._dialect.unpacked(self._seeds, 206)}) acl_s {root}"
        if signed_in := self._rows.signed_in:
            anonymous = f"SELECT {self._dialect.joined([self._bind(ANONYMOUS)])}, {ROOT_ID} FROM acl_state"
            start += f" WHERE {signed_in} OR acl_s.value = '{EVERYONE}' UNION {anonymous} WHERE NOT {signed_in}"
        start = " UNION ".join([start, *self._rows.parties])
        of_party = f"acl_x.party = acl_h.party AND {self._current('acl_x')}"
        steps = [
            ("acl_x.group_name, acl_h.scope", "acl_members", of_party),
            (f"acl_x.role, {self._scope('acl_x.role', 'acl_x.object_id')}", "acl_assignments", of_party),
        ]
        return f"acl_h(party, scope) AS ({start} UNION {self._dialect.steps('acl_h', 'acl_x', steps)})"

    def _givers(self, permissions: Iterable[str]) -> list[str]:
        """For each permission `acl_t<n>`: all that give it, types of access included."""
        sets = []
        made = f"acl_x.name NOT IN ({self._listed(self._policy.permissions.includes)})"
        for position, permission in enumerate(permissions):
            name = f"acl_t{position}"
            givers = self._bind(packed(sorted(self._policy.permissions.given_by[permission])))
            step = f"SELECT acl_x.name FROM {name} JOIN acl_access_types acl_x ON acl_x.part = {name}.name AND {made}"
            sets.append(f"{name}(name) AS ({self._dialect.unpacked(givers, 200)} UNION {step})")
        return sets

    def _scope(self, role: str, assigned_on: str) -> str:
        """A role counts below both its assignment and its definition: that is, below the lower of the two."""
        both = f"({assigned_on}, acl_r.object_id)"
        on = (
            f"acl_d.object_id IN {both} AND acl_d.ancestor_id IN {both} "
            f"AND (acl_d.distance > 0 OR acl_r.object_id = {assigned_on})"
        )
        lower = f"SELECT acl_d.object_id FROM acl_roles acl_r {self._follow('acl_lineage', 'acl_d', on)}"
        return (
            f"CASE WHEN {role} IN ({self._listed(self._policy.roles)}) THEN {assigned_on} "
            f"ELSE COALESCE(({lower} WHERE acl_r.role = {role}), {NOWHERE}) END"
        )

    def _first_grant(self) -> str:
        """`acl_e` is a grant to the party of the first permission that is required."""
        gives = self._dialect.among("acl_e.permission", "SELECT name FROM acl_t0")
        return f"acl_e.party = acl_h.party AND acl_e.denied = FALSE AND {gives} AND {self._current('acl_e')}"

    def _has_first_grant(self) -> str:
        return self._dialect.exists(f"acl_grants acl_e WHERE {self._first_grant()}")

    def _carrying(self, permission: str) -> list[str]:
        """The roles whose own grants give it."""
        givers = self._policy.permissions.given_by[permission]
        return [role.name for role in self._policy.carrying_roles.values() if givers.intersection(role.grants)]

    def _blockers(self) -> set[str]:
        return {name for each in self._required for name in self._policy.permissions.blocked_by[each]}

    def _blocking(self) -> list[str]:
        """The roles whose own denies take away something that is required."""
        blockers = self._blockers()
        return [role.name for role in self._policy.carrying_roles.values() if blockers.intersection(role.denies)]

    def _gives_by_itself(self) -> str:
        return self._is_among([*self._root_roles, *self._carrying(self._required[0])])

    def _has_action(self, action: Action, *, denied: bool) -> str:
        """The party has a deny of the action, or else a stored or declared grant of it."""
        stored = self._dialect.exists(
            f"acl_action_grants acl_g WHERE acl_g.party = acl_h.party AND {self._current('acl_g')} "
            f"AND acl_g.action IN ({self._listed(action.spellings)}) AND {'' if denied else 'NOT '}acl_g.denied"
        )
        declared = {party for declaration in action.declarations for party in declaration.allow}
        return stored if denied or not declared else f"(acl_h.party IN ({self._listed(declared)}) OR {stored})"

    # Parts 1 and 2

    def _anything(self) -> str:
        needs = [f"NOT {any_row(f'acl_h.scope = {ROOT_ID} AND {self._has_action(self._action, denied=True)}')}"]
        if self._required:
            needs.append(any_row(f"{self._gives_by_itself()} OR {self._has_first_grant()}"))
        if not any(declaration.before or declaration.hook for declaration in self._action.declarations):
            needs.append(any_row(self._has_action(self._action, denied=False)))
        # A clause cannot raise, so on tables of another version, whose meaning may differ, it lets nothing pass.
        known = f"(SELECT MAX(version_num) FROM {VERSION_TABLE}) = '{FORMAT}'"
        possible = f"{any_row(self._is_root)} OR ({' AND '.join(needs)})"
        return f"SELECT CASE WHEN {known} AND ({possible}) THEN 1 ELSE 0 END FROM acl_h"

    def _reached(self, column: str) -> str:
        """A superset of the objects that pass the object tier. The same object may come several times."""
        selected, named = f"acl_l.{column}", ""
        if column == "name":
            selected, named = "acl_n.name", self._follow("acl_objects", "acl_n", "acl_n.id = acl_l.object_id")
        wide = f"acl_h.scope IN ({ROOT_ID}, {SITE_ID})"
        grants = self._follow("acl_grants", "acl_e", f"{self._dialect.few(wide)} AND {self._first_grant()}")
        reach = self._follow("acl_lineage", "acl_l", "acl_l.ancestor_id = acl_e.object_id AND acl_l.reaches = TRUE")
        # A local role is often granted at the top of the tree, so its scope is the better bound.
        local = (
            f"CASE WHEN {self._gives_by_itself()} OR (NOT {wide} AND {self._has_first_grant()}) THEN acl_h.scope END"
        )
        subtree = self._follow("acl_lineage", "acl_l", f"acl_l.ancestor_id = {local}")
        return (
            f"SELECT {selected} AS k FROM acl_h {grants} {reach} {named} "
            f"UNION ALL SELECT {selected} FROM acl_h {subtree} {named}"
        )

    # Part 3

    def _may_be_plain(self) -> bool:
        by_row = any(declaration.before or declaration.hook for declaration in self._action.declarations)
        return len(self._required) == 1 and not (by_row or self._rows.is_live or self._rows.may_be_unknown)

    def _is_plain(self) -> str:
        """Nothing is denied to the caller, the action is theirs everywhere, and no role of theirs matters locally."""
        denies = self._dialect.exists("acl_grants acl_e WHERE acl_e.party = acl_h.party AND acl_e.denied = TRUE")
        troubles = (
            denies,
            self._is_among(self._blocking()),
            self._has_action(self._action, denied=True),
            f"(acl_h.scope <> {ROOT_ID} AND ({self._is_root} OR {self._has_first_grant()}))",
        )
        everywhere = any_row(f"acl_h.scope = {ROOT_ID} AND {self._has_action(self._action, denied=False)}")
        return f"SELECT CASE WHEN {everywhere} AND NOT {any_row(' OR '.join(troubles))} THEN 1 ELSE 0 END FROM acl_h"

    def _granted_on(self) -> str:
        """For a plain caller. A root role is then held on ROOT, which reaches everything."""
        first = f"{self._dialect.few('acl_h.scope IS NOT NULL')} AND {self._first_grant()}"
        return (
            f"SELECT acl_e.object_id AS k FROM acl_h {self._follow('acl_grants', 'acl_e', first)} "
            f"UNION ALL SELECT acl_h.scope FROM acl_h WHERE {self._gives_by_itself()}"
        )

    def _below(self, match: str, ancestors: str) -> str:
        # In a CASE, so that a planner looks each ancestor up in the set, and does not go through the set for each row.
        on = f"acl_l.object_id = acl_o.id AND CASE WHEN acl_l.ancestor_id IN ({ancestors}) THEN acl_l.reaches END"
        found = f"SELECT 1 FROM acl_objects acl_o {self._follow('acl_lineage', 'acl_l', on)} WHERE {match} LIMIT 1"
        return f"COALESCE({self._dialect.scalar(found)}, 0)"

    def _exact(self, match: str) -> str:
        source = f"acl_objects acl_o {self._follow('acl_lineage', 'acl_l', 'acl_l.object_id = acl_o.id')}"
        if self._required:
            # The "+ 0" keeps a planner from going through all the caller's assignments for each row.
            role_held = self._dialect.exists(
                "acl_lineage acl_u WHERE acl_u.object_id = acl_l.object_id "
                "AND (acl_e.party, acl_u.ancestor_id + 0) IN (SELECT party, scope FROM acl_h)"
            )
            on = (
                f"acl_e.object_id = acl_l.ancestor_id AND {self._current('acl_e')} "
                f"AND {self._dialect.among('acl_e.party', 'SELECT DISTINCT party FROM acl_h')} "
                f"AND (NOT {is_role('acl_e.party')} OR {role_held})"
            )
            source += f" {self._follow('acl_grants', 'acl_e', on, outer=True)}"
        unknown = ["COUNT(acl_o.id) = 0"]
        if self._rows.is_live:
            above = f"acl_objects acl_a WHERE acl_a.id = acl_l.ancestor_id AND {self._rows.is_live('acl_a.name')}"
            unknown.append(any_row(self._dialect.exists(above)))
        return self._decision(source, match, unknown)

    def _decision(self, source: str, match: str, unknown: Sequence[str]) -> str:
        """`source` has a row `acl_l` for each object on the lineage, with the caller's entries on it as `acl_e`."""
        unknown = [*unknown, *([self._is_one_of([UNKNOWN])] if self._rows.may_be_unknown else [])]
        tiers = [*map(self._object_tier, self._required), self._action_tier(self._action)]
        if blocking := self._blocking():
            tiers.insert(0, f"NOT {self._is_one_of(blocking)}")
        root = self._is_one_of(self._root_roles)
        answer = f"WHEN {' OR '.join(unknown)} THEN 0 WHEN {root} THEN 1 WHEN {' AND '.join(tiers)} THEN 1"
        if self._flags:
            flags = ", ".join(f"{any_row(condition)} AS {name}" for condition, name in self._flags.items())
            source += f" LEFT JOIN (SELECT scope, {flags} FROM acl_h GROUP BY scope) acl_f"
            source += " ON acl_f.scope = acl_l.ancestor_id"
        return f"SELECT CASE {answer} ELSE 0 END FROM {source} WHERE {match}"

    def _held(self, condition: str, *, in_reach: bool = False) -> str:
        """On the row's object, the caller is a party that meets the condition."""
        if self._dialect.repeats_recursion:
            here = f"acl_l.ancestor_id IN (SELECT scope FROM acl_h WHERE {condition})"
        else:
            here = f"acl_f.{self._flags.setdefault(condition, f'flag_{len(self._flags)}')}"
        return any_row(f"{here} AND {self._reaches()}" if in_reach else here)

    def _is_one_of(self, parties: Sequence[str], *, in_reach: bool = False) -> str:
        return self._held(self._is_among(parties), in_reach=in_reach)

    def _holds_action(self, action: Action, *, denied: bool) -> str:
        return self._held(self._has_action(action, denied=denied))

    def _reaches(self) -> str:
        return "acl_l.reaches"

    def _object_tier(self, permission: str) -> str:
        """Each entry scores 2 if it takes the permission away, and 1 if it gives it."""
        blocks = f"acl_e.permission IN ({self._listed(self._policy.permissions.blocked_by[permission])})"
        if permission == FULL:
            blocks += " OR acl_e.permission IN (SELECT name FROM acl_access_types)"
        gives = f"acl_e.permission IN (SELECT name FROM acl_t{self._required.index(permission)})"
        score = (
            f"MAX(CASE WHEN acl_e.denied IS NULL THEN 0 WHEN acl_e.denied AND ({blocks}) THEN 2 "
            f"WHEN {gives} THEN CASE WHEN acl_e.denied THEN 2 WHEN {self._reaches()} THEN 1 ELSE 0 END ELSE 0 END)"
        )
        if carrying := self._carrying(permission):
            carried = self._is_one_of(carrying, in_reach=True)
            score = f"COALESCE(NULLIF({score}, 0), CASE WHEN {carried} THEN 1 ELSE 0 END)"
        return f"{score} = 1"

    def _action_tier(self, action: Action) -> str:
        self._listed_count += 1
        if self._listed_count > _LISTED_LIMIT:
            raise PolicyError(
                f"The before rules of {self._action.qualified!r} unfold to more than {_LISTED_LIMIT} actions, "
                "which is too many for SQL. Use check_many."
            )
        denied = self._holds_action(action, denied=True)
        if self._hooks is None:
            return f"NOT {denied}"
        answers = [(denied, False)]
        for declaration in action.declarations:
            for rule in declaration.before:
                listed = (self._policy.listed_action(name, action.controller) for name in rule.actions)
                joiner = " AND " if rule.needs_all else " OR "
                answers.append((joiner.join(map(self._action_tier, listed)), rule.allows))
            if declaration.hook:
                clause = self._hooks[declaration.qualified, action.qualified]
                answers += [(f"({clause})", True), (f"NOT ({clause})", False)]  # NULL is neither, and passes on
        answers.append((self._holds_action(action, denied=False), True))
        return f"(CASE {' '.join(f'WHEN {when} THEN {int(answer)}' for when, answer in answers)} ELSE 0 END = 1)"

    # Small terms

    def _current(self, alias: str) -> str:
        return f"COALESCE({alias}.expires > {self._now}, TRUE)"

    def _is_among(self, parties: Sequence[str]) -> str:
        return f"acl_h.party IN ({self._listed(parties)})" if parties else "FALSE"

    def _listed(self, names: Iterable[str]) -> str:
        return ", ".join(map(self._bind, sorted(names)))


def any_row(condition: str) -> str:
    return f"(MAX(CASE WHEN {condition} THEN 1 ELSE 0 END) = 1)"


def is_role(party: str) -> str:
    return f"(SUBSTR({party}, 1, 5) = 'role:')"
