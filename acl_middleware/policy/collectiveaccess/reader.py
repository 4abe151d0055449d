"""`access_restrictions.conf` and `user_actions.conf`, translated to a part of the usual shape."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Final

from acl_middleware.names import AUTHENTICATED, quoted
from acl_middleware.policy.collectiveaccess.syntax import Block, Value, parse_conf
from acl_middleware.policy.model import Controller
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.report import Keys, Part, Report
from acl_middleware.policy.restrictions import CONDITION_KEYS, CONDITION_TYPES, NOT_SET, RULE_KEYS, split_path
from acl_middleware.policy.suggestions import nearest

_SWITCH: Final = "enforce_access_restrictions"
_TOP_KEYS: Final = (_SWITCH, "access_restrictions", "user_actions")
_ADMINISTRATOR: Final = "is_administrator"
_USE_MANAGER: Final = (
    "CollectiveAccess's 'is_administrator' cannot be granted, because no action skips the checks here. "
    "An administrator is role:manager on ROOT: acl.assign(party, 'role:manager', ROOT)."
)

Table = dict[str, object]


def read_conf(text: str, name: str, report: Report) -> Node:
    return _Translation(name, report).part(parse_conf(text, name, report))


def ungrantable(controllers: Mapping[str, Controller], declared: Mapping[str, Node]) -> dict[str, str]:
    """For a policy with a `.conf` part. A grant of `is_administrator` would look as if it worked, and do nothing."""
    own = {
        name for name in controllers if (node := declared.get(f"{name}::{_ADMINISTRATOR}")) and not node.part.is_conf
    }
    return {f"{c.name}::{_ADMINISTRATOR}": _USE_MANAGER for c in controllers.values() if own.isdisjoint(c.chain)}


class _Translation:
    def __init__(self, name: str, report: Report) -> None:
        self._name = name
        self._report = report
        self._lines: dict[Keys, int] = {}
        self._written_as: dict[Keys, Keys] = {
            ("enforce_restrictions",): (_SWITCH,),
            ("restrictions",): ("access_restrictions",),
        }

    def part(self, top: Mapping[str, Value]) -> Node:
        data: Table = {}
        for key, value in top.items():
            if key == _SWITCH:
                self._lines["enforce_restrictions",] = value.line
                data["enforce_restrictions"] = self._switch(value, key, default=True)
            elif key == "access_restrictions":
                data["restrictions"] = self._restrictions(value)
            elif key == "user_actions":
                data["actions"] = self._actions(value)
            elif isinstance(value.content, Block) or key.lower() in _TOP_KEYS:
                self._ignore(key, value, _TOP_KEYS)
        return Node(data, Part(self._name, self._lines, is_conf=True, written_as=self._written_as), self._report)

    def _restrictions(self, paths: Value) -> Table:
        found: Table = {}
        spellings: dict[str, str] = {}
        for path, value in self._pairs(paths, "access_restrictions").items():
            if not split_path(path):
                self._warn(value, f"No request can have the path {quoted(path)}, so its rules never apply.")
                continue
            if (other := spellings.setdefault(path.casefold(), path)) != path:
                self._warn(value, f"Paths match in any letter case, so these rules also apply to {quoted(other)}.")
            self._lines["restrictions", path] = value.line
            found[path] = self._rules(path, value)
        return found

    def _rules(self, path: str, value: Value) -> Table:
        named = self._pairs(value, path)
        if "actions" in named and "actions" not in _pairs_of(named["actions"]):
            self._warn(
                value,
                f"{quoted(path)} has 'actions' with no rule name. CollectiveAccess ignores that; here it is a rule. "
                "Wrap it in 'default = { ... }'.",
            )
            unwrapped = Block({key: named.pop(key) for key in RULE_KEYS if key in named})
            name = "default"
            while name in named:
                name += "_"
            named[name] = Value(unwrapped, value.line, value.column)
            self._written_as["restrictions", path, name] = ("access_restrictions", path)
        rules: Table = {}
        for name, rule in named.items():
            if "actions" in _pairs_of(rule):
                rules[name] = self._rule(("restrictions", path, name), rule)
            elif stray := next((key for key in _pairs_of(rule) if key not in RULE_KEYS), None):
                hint = nearest(stray, ["actions"]) or " Is a brace missing before it?"
                self._error(rule, f"The rule {quoted(name)} has {quoted(stray)} but no 'actions'.{hint}")
            else:
                self._warn(rule, f"{quoted(name)} is not a rule with 'actions', so it never applies.")
        return rules

    def _rule(self, keys: Keys, value: Value) -> Table:
        self._lines[keys] = value.line
        rule: Table = {}
        for key, field in self._pairs(value, "a rule").items():
            self._lines[*keys, key] = field.line
            if key == "actions":
                names = self._action_names(field)
                self._lines.update({(*keys, key, position): name.line for position, name in enumerate(names)})
                rule[key] = [name.content for name in names]
            elif key == "operator":
                # CollectiveAccess takes "or" for AND, so reading it as OR would let more callers through.
                if (operator := self._text(field, key)) not in ("", "AND", "OR"):
                    self._error(field, f"The operator is AND or OR, in capitals, not {quoted(operator)}.")
                rule[key] = "OR" if operator == "OR" else "AND"
            elif key == "parameters":
                conditions = {n: self._condition((*keys, key, n), n, v) for n, v in self._pairs(field, key).items()}
                rule[key] = {name: condition for name, condition in conditions.items() if condition is not None}
            else:
                self._ignore(key, field, RULE_KEYS)
        return rule

    def _action_names(self, value: Value) -> list[Value]:
        if isinstance(value.content, str):
            self._warn(value, "CollectiveAccess ignores 'actions' without braces; here it is a rule. Add the braces.")
            return [value]
        for key, pair in value.content.pairs.items():
            self._error(pair, f"'actions' lists names, but has the pair {quoted(key)}. Is a brace missing before it?")
        return value.content.items

    def _condition(self, keys: Keys, parameter: str, value: Value) -> object:
        self._lines[keys] = value.line
        if isinstance(value.content, str):
            return value.content
        condition = {}
        for key, field in self._pairs(value, parameter).items():
            if key in CONDITION_KEYS:
                condition[key] = self._text(field, key)
            else:
                self._ignore(key, field, CONDITION_KEYS)
        if (kind := condition.get("type", "string")) not in CONDITION_TYPES:
            self._warn(value, f"The type {quoted(kind)} is taken as 'string'.{nearest(kind, CONDITION_TYPES)}")
            kind = condition["type"] = "string"
        if kind == "string" and condition.get("value") == f"!{NOT_SET}":
            self._warn(value, "As in CollectiveAccess, '!not_set' always holds. Write 'value = !0, type = int'.")
            return None
        return condition

    def _actions(self, groups: Value) -> Table:
        actions: Table = {}
        for group_name, group in self._pairs(groups, "user_actions").items():
            fields = _pairs_of(group)
            for key, field in fields.items():
                if key != "actions" and "actions" in _pairs_of(field):
                    self._ignore(key, field, ())
            if "actions" not in fields:
                self._warn(group, f"The group {quoted(group_name)} has no 'actions', so it declares nothing.")
                continue
            for name, action in self._pairs(fields["actions"], "actions").items():
                if name in actions:
                    line = self._lines["actions", name]
                    self._warn(action, f"Duplicate action {quoted(name)}: this one replaces the one on line {line}.")
                self._lines["actions", name] = action.line
                self._written_as["actions", name] = ("user_actions", group_name, "actions", name)
                actions[name] = self._action(name, action)
        return actions

    def _action(self, name: str, value: Value) -> Table:
        fields = _pairs_of(value)
        action: Table = {}
        if "label" in fields and (label := self._text(fields["label"], "label")):
            action["title"] = " ".join(label.split())
        if "default" in fields and self._switch(fields["default"], "default", default=False):
            if name == _ADMINISTRATOR:
                self._error(fields["default"], _USE_MANAGER)
            action["allow"] = [AUTHENTICATED]
        if "expand_types" in fields and (table := _pairs_of(fields["expand_types"]).get("table")):
            action["expand_types"] = self._text(table, "table")
        return action

    def _switch(self, value: Value, key: str, *, default: bool) -> bool:
        text = self._text(value, key)
        if text in ("0", "1"):
            return text == "1"
        self._warn(value, f"{key!r} is 0 or 1, so {quoted(text)} is taken as {int(default)}.")
        return default

    def _text(self, value: Value, key: str) -> str:
        if isinstance(value.content, str):
            return value.content
        self._error(value, f"{key!r} takes a text, without braces.")
        return ""

    def _pairs(self, value: Value, what: str) -> dict[str, Value]:
        if isinstance(value.content, Block):
            for item in value.content.items:
                self._warn(item, f"{quoted(item.content)} is ignored: {quoted(what)} holds 'key = value' pairs.")
        elif value.content:
            self._error(value, f"The value of {quoted(what)} must stand in braces.")
        return dict(_pairs_of(value))

    def _ignore(self, key: str, value: Value, known: Collection[str]) -> None:
        if _holds_actions(value):
            hint = nearest(key, known) or " Is a brace missing or extra before it?"
            self._error(value, f"{quoted(key)} does not belong here, so the actions in it would be lost.{hint}")
        else:
            self._warn(value, f"The key {quoted(key)} is ignored.{nearest(key, known)}")

    def _warn(self, value: Value, message: str) -> None:
        self._report.warn(f"{self._name}:{value.line}:{value.column}", message)

    def _error(self, value: Value, message: str) -> None:
        self._report.error(f"{self._name}:{value.line}:{value.column}", message)


def _pairs_of(value: Value) -> Mapping[str, Value]:
    return value.content.pairs if isinstance(value.content, Block) else {}


def _holds_actions(value: Value) -> bool:
    pairs = _pairs_of(value)
    return "actions" in pairs or any(map(_holds_actions, pairs.values()))
