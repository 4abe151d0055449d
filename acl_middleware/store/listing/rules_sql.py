"""The decision of `engine.rules`, as a condition on rows. A state machine in the tests holds the two together.

The condition has three parts. Only the last decides; the others spare most rows from being put to it.
1. Once: could this caller be allowed anything?
2. If the caller's grants reach few objects, is the row one of them?
3. The exact test of one object.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Final

from acl_middleware.errors import PolicyError
from acl_middleware.policy.model import Action, Policy
from acl_middleware.policy.permissions import DEFAULT, FULL
from acl_middleware.store.dialects import Dialect

FEW: Final = 20_000
"""Up to this many reachable objects, listing them is quicker than testing rows until a page is full."""
_LISTED_LIMIT: Final = 200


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
        vouched_roles: bool,
        hooks: Mapping[tuple[str, str], str] | None,
    ) -> None:
        self._dialect = dialect
        self._follow = dialect.follow
        self._policy = policy
        self._action = action
        self._bind = bind
        self._seeds = dialect.unpacked(seeds)
        self._now = now
        self._vouched_roles = vouched_roles
        self._hooks = hooks
        self._required = (DEFAULT,) if action.requires is None else action.requires
        self._root_roles = self._listed(role.name for role in policy.roles.values() if role.root)
        self._listed_count = 0

    def condition(self, match: str, key: str, key_column: str) -> str:
        """`match` picks the row's object `acl_o`. `key` is the row's value of `key_column`: number, object_id or name."""
        parts = [f"EXISTS ({self._with(self._required[:1])} SELECT 1 FROM acl_state WHERE {self._anything()})"]
        if self._required:
            head = self._with(self._required[:1])
            many = f"({head} SELECT COUNT(*) FROM ({self._reached('object_id')}) acl_c) > {FEW}"
            parts.append(f"({many} OR {key} IN ({head} SELECT acl_c.k FROM ({self._reached(key_column)}) acl_c))")
        tiers = " AND ".join([*map(self._object_tier, self._required), self._action_tier(self._action)])
        exact = f"SELECT 1 FROM acl_objects acl_o WHERE {match} AND ({self._root_role()} OR ({tiers}))"
        parts.append(f"EXISTS ({self._with(self._required)} {exact})")
        return f"({' AND '.join(parts)})"

    # Sets that do not depend on the row

    def _with(self, permissions: Iterable[str]) -> str:
        """`acl_q`: the caller's parties, with every role held anywhere. `acl_t<n>`: types that give a permission."""

        def step(table: str, column: str) -> str:
            joined = self._follow(table, "acl_x", f"acl_x.party = acl_p.party AND {self._current('acl_x')}")
            return f"SELECT acl_x.{column} FROM acl_p {joined}"

        sets = [
            f"acl_p(party) AS ({self._seeds} UNION {step('acl_members', 'group_name')})",
            f"acl_q(party) AS (SELECT party FROM acl_p UNION {step('acl_assignments', 'role')})",
        ]
        for permission in dict.fromkeys(permissions):
            name = self._types(permission)
            made = f"acl_x.name NOT IN ({self._listed(self._policy.permissions.includes)})"
            direct = f"SELECT acl_x.name FROM acl_access_types acl_x WHERE {made} AND acl_x.part IN"
            through = self._follow("acl_access_types", "acl_x", f"acl_x.part = {name}.name AND {made}")
            givers = self._listed(self._policy.permissions.given_by[permission])
            sets.append(f"{name}(name) AS ({direct} ({givers}) UNION SELECT acl_x.name FROM {name} {through})")
        return f"WITH RECURSIVE {', '.join(sets)}"

    def _types(self, permission: str) -> str:
        return f"acl_t{self._required.index(permission)}"

    def _by_party(self, table: str, condition: str) -> str:
        on = f"acl_e.party = acl_q.party AND {self._current('acl_e')} AND {condition}"
        return f"acl_q {self._follow(table, 'acl_e', on)}"

    def _grants_anywhere(self) -> str:
        return self._by_party("acl_grants", f"acl_e.denied = FALSE AND {self._gives(self._required[0])}")

    def _root_role_anywhere(self) -> str:
        return self._by_party("acl_assignments", f"acl_e.role IN ({self._root_roles})")

    def _anything(self) -> str:
        needs = [f"NOT {self._action_entry_anywhere(self._action, denied=True, roles=False)}"]
        if self._required:
            needs.append(f"EXISTS (SELECT 1 FROM {self._grants_anywhere()})")
        if not any(declaration.before or declaration.hook for declaration in self._action.declarations):
            granted = [self._action_entry_anywhere(self._action, denied=False, roles=None)]
            granted += [self._is_party(self._bind(party)) for party in _allowed_parties(self._action)]
            needs.append(f"({' OR '.join(granted)})")
        return f"EXISTS (SELECT 1 FROM {self._root_role_anywhere()}) OR ({' AND '.join(needs)})"

    def _reached(self, column: str) -> str:
        """A superset of the objects that pass the object tier, cut off once there are too many."""

        def below(source: str, condition: str) -> str:
            joins = self._follow("acl_lineage", "acl_l", f"acl_l.ancestor_id = acl_e.object_id{condition}")
            if column != "name":
                return f"SELECT acl_l.{column} AS k FROM {source} {joins}"
            named = self._follow("acl_objects", "acl_n", "acl_n.id = acl_l.object_id")
            return f"SELECT acl_n.name AS k FROM {source} {joins} {named}"

        granted = below(self._grants_anywhere(), " AND acl_l.reaches = TRUE")
        return f"{granted} UNION ALL {below(self._root_role_anywhere(), '')} LIMIT {FEW + 1}"

    # The exact test of the object `acl_o`

    def _root_role(self) -> str:
        anywhere = f"EXISTS (SELECT 1 FROM {self._root_role_anywhere()})"
        return f"({anywhere} AND {self._assigned(f'IN ({self._root_roles})')})"

    def _object_tier(self, permission: str) -> str:
        def on_lineage(entry: str, reach: str) -> str:
            on = f"acl_e.object_id = acl_l.ancestor_id AND {self._is_party('acl_e.party')} AND {self._current('acl_e')}"
            return (
                f"EXISTS (SELECT 1 FROM acl_lineage acl_l {self._follow('acl_grants', 'acl_e', f'{on} AND {entry}')} "
                f"WHERE acl_l.object_id = acl_o.id{reach} "
                f"AND (NOT {_is_role('acl_e.party')} OR {self._holds_role('acl_e.party')}))"
            )

        blocks = self._blocks(permission)
        denied_anywhere = f"EXISTS (SELECT 1 FROM {self._by_party('acl_grants', f'acl_e.denied = TRUE AND {blocks}')})"
        # Flags are tested through CASE, which no planner takes for a reason to use another index.
        granted = on_lineage(
            f"{_flag('acl_e.denied')} = 0 AND {self._gives(permission)}", f" AND {_flag('acl_l.reaches')} = 1"
        )
        denied = on_lineage(f"{_flag('acl_e.denied')} = 1 AND {blocks}", "")
        return f"{granted} AND NOT ({denied_anywhere} AND {denied})"

    def _action_tier(self, action: Action) -> str:
        self._listed_count += 1
        if self._listed_count > _LISTED_LIMIT:
            raise PolicyError(
                f"The before rules of {self._action.qualified!r} unfold to more than {_LISTED_LIMIT} actions, "
                "which is too many for SQL. Use check_many."
            )
        if self._hooks is None:
            return f"NOT {self._action_entry(action, denied=True)}"
        answers = [(self._action_entry(action, denied=True), False)]
        for declaration in action.declarations:
            for rule in declaration.before:
                listed = (self._policy.listed_action(name, action.controller) for name in rule.actions)
                answers.append(
                    ((" AND " if rule.needs_all else " OR ").join(map(self._action_tier, listed)), rule.allows)
                )
            if declaration.hook:
                clause = self._hooks[declaration.qualified, action.qualified]
                answers += [(f"({clause})", True), (f"NOT ({clause})", False)]  # NULL is neither, and passes on
        for party in _allowed_parties(action):
            name = self._bind(party)
            answers.append((self._holds_role(name) if party.startswith("role:") else self._is_party(name), True))
        answers.append((self._action_entry(action, denied=False), True))
        return f"(CASE {' '.join(f'WHEN {when} THEN {int(answer)}' for when, answer in answers)} ELSE 0 END = 1)"

    def _action_entry(self, action: Action, *, denied: bool) -> str:
        to_role = f"SELECT 1 FROM {self._action_entries(action, denied, True)} WHERE {self._holds_role('acl_e.party')}"
        return (
            f"({self._action_entry_anywhere(action, denied=denied, roles=False)} "
            f"OR ({self._action_entry_anywhere(action, denied=denied, roles=True)} AND EXISTS ({to_role})))"
        )

    def _action_entry_anywhere(self, action: Action, *, denied: bool, roles: bool | None) -> str:
        return f"EXISTS (SELECT 1 FROM {self._action_entries(action, denied, roles)})"

    def _action_entries(self, action: Action, denied: bool, roles: bool | None) -> str:
        condition = f"acl_e.action IN ({self._listed(action.spellings)}) AND {_flag('acl_e.denied')} = {int(denied)}"
        if roles is not None:
            condition += f" AND {'' if roles else 'NOT '}{_is_role('acl_e.party')}"
        return self._by_party("acl_action_grants", condition)

    def _holds_role(self, role: str) -> str:
        held = self._assigned(f"= {role}")
        if self._vouched_roles:
            held = f"({self._dialect.among(role, self._seeds)} OR {held})"
        on = "acl_d.object_id = acl_o.id AND acl_d.ancestor_id = acl_r.object_id"
        defined = f"SELECT 1 FROM acl_roles acl_r {self._follow('acl_lineage', 'acl_d', on)} WHERE acl_r.role = {role}"
        return f"({held} AND ({role} IN ({self._listed(self._policy.roles)}) OR EXISTS ({defined})))"

    def _assigned(self, role_test: str) -> str:
        on = (
            f"acl_a.object_id = acl_u.ancestor_id AND {self._is_party('acl_a.party')} "
            f"AND acl_a.role {role_test} AND {self._current('acl_a')}"
        )
        joined = self._follow("acl_assignments", "acl_a", on)
        return f"EXISTS (SELECT 1 FROM acl_lineage acl_u {joined} WHERE acl_u.object_id = acl_o.id)"

    # Small terms

    def _is_party(self, party: str) -> str:
        return self._dialect.among(party, "SELECT party FROM acl_q")

    def _gives(self, permission: str) -> str:
        return self._permission_in(self._policy.permissions.given_by[permission], self._types(permission))

    def _blocks(self, permission: str) -> str:
        types = "acl_access_types" if permission == FULL else self._types(permission)
        return self._permission_in(self._policy.permissions.blocked_by[permission], types)

    def _permission_in(self, declared: Iterable[str], types: str) -> str:
        made = self._dialect.among("acl_e.permission", f"SELECT name FROM {types}")
        return f"(acl_e.permission IN ({self._listed(declared)}) OR {made})"

    def _current(self, alias: str) -> str:
        return f"COALESCE({alias}.expires > {self._now}, TRUE)"

    def _listed(self, names: Iterable[str]) -> str:
        return ", ".join(map(self._bind, sorted(names)))


def _allowed_parties(action: Action) -> list[str]:
    return sorted({party for declaration in action.declarations for party in declaration.allow})


def _is_role(party: str) -> str:
    return f"(SUBSTR({party}, 1, 5) = 'role:')"


def _flag(column: str) -> str:
    return f"(CASE WHEN {column} THEN 1 ELSE 0 END)"
