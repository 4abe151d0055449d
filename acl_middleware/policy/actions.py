"""The `actions` tables, and the actions that are declared without being written there."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Final

from acl_middleware.names import ANY_CONTROLLER, quoted, split_action
from acl_middleware.policy import limits
from acl_middleware.policy.inclusions import known_permissions
from acl_middleware.policy.model import BeforeRule, Controller, Declaration, Role
from acl_middleware.policy.nodes import Node
from acl_middleware.policy.permissions import Permissions
from acl_middleware.policy.roles import read_allow
from acl_middleware.policy.suggestions import suggest

_KEYS: Final = ("requires", "template", "title", "allow", "before", "hook", "cache", "expand_types")
_KINDS: Final = ("allow_if_any", "allow_if_all", "deny_if_any", "deny_if_all")


class Actions:
    """Collects declarations, with the places that later checks point to."""

    def __init__(
        self, controllers: Mapping[str, Controller], permissions: Permissions, roles: Mapping[str, Role]
    ) -> None:
        self._controllers = controllers
        self._permissions = permissions
        self._roles = roles
        self._declarations: dict[str, dict[str, Declaration]] = {name: {} for name in controllers}
        self._extenders: dict[str, list[str]] = {name: [] for name in controllers if name != ANY_CONTROLLER}
        for controller in controllers.values():
            for base in controller.chain[1:-1]:
                self._extenders[base].append(controller.name)
        self.nodes: dict[str, Node] = {}
        """Where each action is declared, by its qualified name."""
        self.before: dict[str, list[dict[str, Node]]] = {}
        """For each `before` rule of a declaration, where it lists each action."""
        self.expansions: dict[str, str] = {}
        """Each action that `expand_types` declared, with the one that it came from."""

    def controllers(self) -> dict[str, Controller]:
        return {name: replace(c, declarations=self._declarations[name]) for name, c in self._controllers.items()}

    def read(self, controller: str, table: Node) -> None:
        for name, node in table.children().items():
            fields = node.fields(_KEYS, '{} or { requires = ["read"] }')
            before = self._before(fields["before"]) if "before" in fields else []
            declaration = Declaration(
                controller,
                name,
                requires=self._requires(fields["requires"]) if "requires" in fields else None,
                template=fields["template"].flag() if "template" in fields else None,
                title=fields["title"].text() if "title" in fields else None,
                allow=read_allow(fields["allow"], self._roles) if "allow" in fields else (),
                before=tuple(rule for rule, _ in before),
                hook="hook" in fields and bool(fields["hook"].flag()),
                cache=fields["cache"].flag() if "cache" in fields else None,
            )
            if self._add(declaration, node):
                self.before[declaration.qualified] = [listed for _, listed in before]
                if "expand_types" in fields:
                    self._expand(declaration, fields["expand_types"])

    def declare_named_in_conf(self, named: Iterable[tuple[str, Node]], *, warn: bool) -> None:
        """Declare each action that a `.conf` rule names and nothing else declares."""
        for action, node in named:
            qualifier, name = split_action(action)
            controller = self._controllers.get(ANY_CONTROLLER if qualifier is None else qualifier)
            if not node.part.is_conf or controller is None:
                continue
            if not any(name in self._declarations[link] for link in controller.chain):
                self._add(Declaration(controller.name, name), node)
                if " " in name:
                    node.warn(f"Nothing declares {quoted(action)}, so this rule does. Is a comma missing in it?")
                elif warn:
                    node.warn(f"Action {quoted(action)} is not in user_actions, so this rule declares it.")

    def _add(self, declaration: Declaration, node: Node) -> bool:
        if not node.accepts_name("an action", declaration.name, forbidden=["::"]):
            return False
        if not node.declares(self.nodes, declaration.qualified, f"The action {quoted(declaration.qualified)}"):
            return False
        node.stop_above(limits.ACTIONS, len(self.nodes), "actions")
        self._declarations[declaration.controller][declaration.name] = declaration
        return True

    def _requires(self, node: Node) -> tuple[str, ...]:
        names = replace(node, value=[node.value]) if isinstance(node.value, str) else node
        return tuple(known_permissions(names, self._permissions.direct))

    def _before(self, node: Node) -> list[tuple[BeforeRule, dict[str, Node]]]:
        rules = []
        for item in node.items():
            fields = item.fields(_KINDS, '{ allow_if_any = ["edit all"] }')
            if len(fields) > 1 or (item.is_table and not item.value):
                item.error(f"A rule has exactly one of {', '.join(_KINDS)}. Give each rule its own {{ }}.")
            for kind in _KINDS:
                if kind in fields:
                    if listed := fields[kind].texts():
                        rules.append((BeforeRule(kind, tuple(listed)), listed))
                    elif fields[kind].value in ([], (), set()):
                        fields[kind].error("The list cannot be empty. Name an action, or remove the rule.")
        return rules

    def _expand(self, declaration: Declaration, node: Node) -> None:
        base = node.text()
        if base is None:
            return
        # A .conf file names all of its application's tables, whether or not this policy has them.
        if base not in self._extenders and not node.part.is_conf:
            node.error(f"Controller {quoted(base)} is not declared.{suggest(base, self._extenders)}")
        for sub in self._extenders.get(base, ()):
            expansion = Declaration(
                declaration.controller,
                f"{declaration.name}_type:{base}.{sub}",
                requires=declaration.requires,
                title=f"{declaration.title or declaration.name} ({sub})",
            )
            if self._add(expansion, node):
                self.expansions[expansion.qualified] = declaration.qualified
