"""What `acl lint` learns about the routes' rules from the application, which the policy's loader cannot see."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from acl_middleware.cli.applications import Views
from acl_middleware.cli.starter.models import Model, kinds_of, snake
from acl_middleware.http.routing.pairing import Coverage, Pairing
from acl_middleware.http.routing.routes import WEBSOCKET, AppRoute
from acl_middleware.names import ANY_CONTROLLER, printable, quoted, split_action
from acl_middleware.policy import Policy
from acl_middleware.policy.requests import Pattern, Placeholder, Rule

_KINDS = {"int": "an integer", "uuid": "a UUID"}


def without_used_actions(warnings: Iterable[str], policy: Policy, coverage: Iterable[Coverage]) -> list[str]:
    """An action that only a `@guard` names is not unused."""
    used = {name for line in coverage if line.rule for name in _declarations(policy, line.rule)}
    return [text for text in warnings if not any(f"Action {quoted(name)} is unused" in text for name in used)]


def _declarations(policy: Policy, rule: Rule) -> Iterator[str]:
    qualifier, name = split_action(rule.action or "")
    controller, colon, _ = str(rule.object[0] if rule.object else "").partition(":")
    start = controller if colon else qualifier or ANY_CONTROLLER
    for each in (start, *(policy.family(start) if rule.resolver else ())):
        if action := policy.find_action(each, name):
            yield from (declaration.qualified for declaration in action.declarations)


def wrong_keys(pairing: Pairing, views: Views, models: Sequence[Model]) -> list[str]:
    """Such a rule refuses everyone or, worse, checks another row than the view then uses."""
    bound = {f"{model.controller}:": model for model in models if model.bound}
    warnings = []
    for line in pairing.coverage():
        if line.rule and line.route:
            for pattern in (None if line.rule.by else line.rule.object, line.rule.within):
                if pattern and len(pattern) == 2 and (model := bound.get(str(pattern[0]))):
                    problem = _problem(model, *_parameter(pattern, line, line.route, pairing, views), models)
                    warnings += [printable(f"{line.origin}: {problem}")] if problem else []
    return list(dict.fromkeys(warnings))


def _parameter(pattern: Pattern, line: Coverage, route: AppRoute, pairing: Pairing, views: Views) -> tuple[str, str]:
    """The application's own name for a placeholder, and its converter."""
    placeholder = pattern[1]
    if not isinstance(placeholder, Placeholder):
        return "", "str"
    if placeholder.source != "path":
        return placeholder.name, "str"
    plans = pairing.plans(route)
    paired = (plans.websocket if line.method == WEBSOCKET else plans.http(line.method)).parameters.get(placeholder.name)
    name = paired.name if paired else placeholder.name
    return name, kinds_of(route, views.parameter_types(route)).get(name, "str")


def _problem(model: Model, name: str, kind: str, models: Sequence[Model]) -> str | None:
    key = f"the key of {model.name} is {' and '.join(model.keys)}"
    column = snake(name).removeprefix(f"{model.controller}_")
    if column in model.unique and kind != model.key_kind:
        return f'{quoted(name)} looks like {model.name}.{column}, but {key}. Add by = "{column}".'
    if kind in _KINDS and model.key_kind not in (None, kind):
        return f"{quoted(name)} is {_KINDS[kind]}, but {key}, {_KINDS[str(model.key_kind)]}. No row would be found."
    if name in model.keys or column in model.keys:
        return None
    stem = snake(name).removesuffix("_id")
    others = [each for each in models if each.goes_by(stem) and each.mapper.base_mapper is not model.mapper.base_mapper]
    if others and stem != snake(name) and not model.goes_by(stem):
        return f"{quoted(name)} looks like the key of {others[0].name}, but is used as that of {model.name}."
    if column in model.columns and not model.columns[column].foreign_keys:
        return f"{quoted(name)} looks like {model.name}.{column}, but {key}. Find the row with a resolver."
    return None
