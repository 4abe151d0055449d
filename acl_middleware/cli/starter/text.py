"""The text of a policy in which every rule is a guess, and so is commented out."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Final

from acl_middleware.cli.applications import Views
from acl_middleware.cli.starter.guesses import ADMINISTER, Guess, Guesser, NewAction, Sighting
from acl_middleware.cli.starter.models import Model, find_target, kinds_of
from acl_middleware.cli.starter.sign_in import Admits, admits
from acl_middleware.http.routing.pairing import Coverage
from acl_middleware.http.routing.plans import UNMAPPED
from acl_middleware.http.routing.routes import WEBSOCKET, AppRoute, shape, spell
from acl_middleware.names import ANY_CONTROLLER, printable
from acl_middleware.policy import Policy

_INTRODUCTION: Final = """\
# A route with no rule is refused. The rules below are guesses from your views and models:
# check each one, then remove its "#", and that of the action it names. A rule is one of
#
#   "public"                                          anyone
#   "authenticated"                                   anyone who is signed in
#   { action = "export" }                             those who are granted the action
#   { action = "edit", object = "article:{id}" }      those of them who also hold, on the object, what it requires
#
# Grant an action here, with allow = ["authenticated"], or in the store, with `acl grant-action`."""
_READERS: Final = """\
# So far only a row's owner holds anything on it. To let others read, give a role that grants "read" from a column,
# as in roles={"reader": Post.published}, or open all rows that have no parent: acl grant everyone read site"""
_ROLES: Final = {
    "owner": '{ grants = ["read", "write", "delete"] }',
    "superuser": "{ root = true }",
}

Rules = dict[tuple[AppRoute, Guess], list[str]]
"""The methods of a route that share a guess."""


def starter_policy(policy: Policy, coverage: Sequence[Coverage], views: Views, models: list[Model]) -> str:
    lines = [(line, line.route) for line in coverage if line.route]
    shown = {(line.method, route): admits(route, line.method, views.run_before(route)) for line, route in lines}
    guesser = Guesser(policy, Admits.SIGNED_IN in shown.values())
    reached: dict[object, tuple[Coverage, AppRoute]] = {}
    for line, route in lines:  # of two routes that are spelled alike, the first answers
        reached.setdefault((line.method, line.path, route.spelling or route, route.host), (line, route))
    lacking = [(line, route) for line, route in reached.values() if line.rule is None]
    fits = Counter((line.method, shape(route.path)) for line, route in lacking)
    rules: Rules = defaultdict(list)
    remarks: dict[str, str] = {}
    for line, route in lacking:
        key = f"{line.method} {line.path}"
        if line.origin != UNMAPPED.origin:
            remarks[f"{key}: {line.origin}"] = line.path
        elif not route.mappable or fits[line.method, shape(route.path)] > 1:
            remarks[f"{key} ({route.name}) cannot be told apart by its path. Give its view a @guard."] = line.path
        else:
            target = find_target(route, kinds_of(route, views.parameter_types(route)), models)
            seen = Sighting(line.method, route, shown[line.method, route], target)
            rules[route, guesser.guess(seen)].append(line.method)

    targets = {guess.target.model for _, guess in rules if guess.target}
    bindings = list(_bindings([model for model in models if model in targets and not model.bound], models))
    wanted = {role for role in _ROLES for line in bindings if f'"{role}"' in line}
    wanted |= {"superuser"} if ADMINISTER in guesser.actions[ANY_CONTROLLER] else set()
    roles = [(role, _ROLES[role], "") for role in sorted(wanted) if f"role:{role}" not in policy.roles]

    text = [_INTRODUCTION]
    if bindings:
        text += ["#", "# Tell the ACL of these models in your code:", "#", *(f"#   {printable(b)}" for b in bindings)]
        text += ["#", _READERS]
    if roles:
        text += ["", "[roles]", *_commented(roles)]
    for controller, declared in sorted(guesser.actions.items()):
        if declared:
            table = "actions" if controller == ANY_CONTROLLER else f"controllers.{_key(controller)}.actions"
            text += ["", f"[{table}]", *_commented([_action(name, action) for name, action in declared.items()])]
    text += ["", "[routes]"]
    for section in _sections(rules, list(remarks.values())):
        text += [*_commented(section), ""]
    return "\n".join([*text, *(f"# {printable(remark)}" for remark in remarks)]).rstrip("\n") + "\n"


def _sections(rules: Rules, undecided: list[str]) -> list[list[tuple[str, str, str]]]:
    """The lines of `[routes]`, by blueprint or module."""
    below: dict[str, list[tuple[str, Guess | None]]] = defaultdict(list)
    # Sign-in pages and static files keep their own rules, which go before a prefix's.
    joining = {key for key, methods in rules.items() if methods != [WEBSOCKET] and key[1] != Guess("public")}
    paths = [(spell(route.path), guess) for route, guess in joining]
    for path, found in (*paths, *((path, None) for path in undecided)):
        for prefix in _prefixes(path):
            below[prefix].append((path, found))
    # A public prefix would open each route that is added below it later.
    uniform = {
        prefix
        for prefix, members in below.items()
        if (first := members[0][1]) and first in (Guess("authenticated"), Guess(ADMINISTER))
        if all(guess == first for _, guess in members) and len({path for path, _ in members}) > 1
    }
    sections: dict[str, list[tuple[str, str, str]]] = defaultdict(list)
    written = set()
    for (route, guess), methods in rules.items():
        path = spell(route.path)
        keys = [f"{','.join(methods)} {path}"]
        if (route, guess) in joining and (shared := next((p for p in _prefixes(path) if p in uniform), None)):
            keys = [f"* {shared}/**", *([f"{WEBSOCKET} {path}"] if WEBSOCKET in methods else [])]
        section = route.name.rpartition(".")[0] or str(getattr(route.view, "__module__", ""))
        for key in keys:
            if key not in written:
                written.add(key)
                sections[section].append((_string(key), _rule(guess), guess.doubt))
    return list(sections.values())


def _prefixes(path: str) -> Iterator[str]:
    """Its literal beginnings in whole segments, shortest first."""
    prefix = ""
    for segment in path.split("/")[1:]:
        if not segment or "{" in segment:
            return
        prefix += f"/{segment}"
        yield prefix


def _rule(guess: Guess) -> str:
    if guess.word in ("public", "authenticated"):
        return _string(guess.word)
    fields = {"action": guess.word}
    if target := guess.target:
        fields |= {"object": f"{target.controller}:{{{target.parameter}}}", "by": target.by or ""}
    return _table({key: _string(value) for key, value in fields.items() if value})


def _action(name: str, action: NewAction) -> tuple[str, str, str]:
    fields = {"requires": action.requires and _string(action.requires), "allow": action.allow and f'["{action.allow}"]'}
    remark = "" if action.allow else "only for a root role, until you grant it"
    return name, _table({key: value for key, value in fields.items() if value}), remark


def _bindings(unbound: list[Model], models: list[Model]) -> Iterator[str]:
    users = next((model for model in models if model.name in ("User", "Users", "Account")), None)
    if users and unbound:
        flag = next((name for name in ("is_superuser", "is_admin") if name in users.columns), None)
        yield f"acl.bind_users({users.name}" + (f', roles={{"superuser": {users.name}.{flag}}})' if flag else ")")
    for model in unbound:
        owners = model.keys if model is users else []
        if users and not owners:
            table: Any = users.mapper.local_table
            owners = [name for name, c in model.columns.items() if any(k.references(table) for k in c.foreign_keys)]
        roles = f', roles={{"owner": {model.name}.{owners[0]}}}' if len(owners) == 1 else ""
        yield f'acl.bind({model.name}, "{model.controller}", live=True{roles})'


def _table(fields: dict[str, str]) -> str:
    return f"{{ {', '.join(f'{key} = {value}' for key, value in fields.items())} }}" if fields else "{}"


def _key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else _string(name)


def _string(text: str) -> str:
    """As TOML, which has no surrogate pairs."""
    quoted = json.dumps(text, ensure_ascii=False)
    return "".join(char if char.isprintable() else f"\\U{ord(char):08x}" for char in quoted)


def _commented(lines: list[tuple[str, str, str]]) -> list[str]:
    width = min(max(len(key) for key, _, _ in lines), 50)
    return [f"#{key:<{width}} = {value}{remark and f'  # {remark}'}" for key, value, remark in lines]
