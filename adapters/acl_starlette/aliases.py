"""Under which names, and from where, a FastAPI handler and its dependencies get a value."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Final

from acl_middleware.http.routing.inputs import Input, Inputs, Keys
from acl_starlette import internals

_WRAPPED: Final = ("schema", "lax_schema", "strict_schema", "python_schema")


@dataclass(frozen=True)
class _Schema:
    node: Any
    config: Mapping[str, Any] = field(default_factory=dict)
    definitions: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _Member:
    """A parameter, or a field of a model."""

    accepted: Sequence[Keys]
    other_names: Sequence[Keys]
    required: bool
    schema: _Schema


def inputs_of(route: object) -> Inputs | None:
    if not internals.dependants(route):
        return None
    return cache(lambda name: tuple(dict.fromkeys(_inputs(route, name))))


def inputs_of_any(routes: Sequence[object]) -> Inputs | None:
    """For routes of which it is not known which will run: so none misses a value, and their paths say nothing."""

    def inputs(name: str) -> Sequence[Input]:
        found = (each for route in routes for each in _inputs(route, name) if each.source != "path")
        return tuple(dict.fromkeys(replace(each, required=True) for each in found))

    return cache(inputs) if routes else None


def _inputs(route: object, name: str) -> Iterator[Input]:
    for source, declared, taker in internals.declared_fields(route):
        parameter = _parameter(declared, taker)
        fields = list(_members(parameter.schema, name))
        is_model = next(_members(parameter.schema, None), None) is not None
        if source == "json":
            nested = internals.embeds_body(route)
        else:
            nested = not is_model or "Json" in repr(getattr(declared.field_info, "metadata", ""))
        top = Input(source, (), (), True, "parameter")
        if nested:
            yield from _named([parameter], name, top)
            yield from _named(fields, name, replace(_below(top, parameter), kind="embedded"))
        else:
            kind = top if source == "query" else replace(top, kind="field")
            yield from _named(fields, name, replace(kind, required=parameter.required))
            if name.startswith(f"{declared.name}."):  # The rule takes the model for an embedded one.
                yield from _named(fields, name.partition(".")[2], replace(top, kind="embedded"))


def _named(members: Sequence[_Member], name: str, above: Input) -> Iterator[Input]:
    """The values that a name with dots leads to, by any mixture of their names."""
    for member in members:
        for spelled in {".".join(map(str, keys)) for keys in (*member.accepted, *member.other_names)}:
            if name == spelled:
                yield _below(above, member)
            elif name.startswith(f"{spelled}."):
                rest = name[len(spelled) + 1 :]
                yield from _named(list(_members(member.schema, rest)), rest, _below(above, member))


def _below(above: Input, member: _Member) -> Input:
    return replace(
        above,
        accepted=(*above.accepted, tuple(dict.fromkeys(member.accepted))),
        spellings=(*above.spellings, tuple(dict.fromkeys((*member.accepted, *member.other_names)))),
        required=above.required and member.required,
    )


def _parameter(declared: Any, taker: object) -> _Member:
    info = declared.field_info
    names = [(declared.name,), (declared.alias,), *_paths(getattr(info, "validation_alias", None))]
    # With `Depends(Model)`, the parameters are named after the aliases of the model's fields.
    for name, inner in getattr(taker, "model_fields", {}).items() if isinstance(taker, type) else ():
        if declared.name in (inner.alias, inner.validation_alias):
            names.append((name,))
    required = info.is_required() if hasattr(info, "is_required") else declared.required is True
    accepted = [(key,) for key in internals.request_keys(declared)]
    return _Member(accepted, names, required, _Schema(internals.schema_of(declared)))


def _members(schema: _Schema, name: str | None, seen: tuple[str, ...] = ()) -> Iterator[_Member]:
    """The fields of every model that a schema may give. A dict has one for `name`."""
    node = schema.node
    if not isinstance(node, Mapping):
        yield from _pydantic_1_members(node)
        return
    definitions = {**schema.definitions, **{each["ref"]: each for each in node.get("definitions", ())}}
    here = _Schema(node, node.get("config", schema.config), definitions)
    if node["type"] == "definition-ref":
        if node["schema_ref"] not in seen:
            yield from _members(replace(here, node=definitions[node["schema_ref"]]), name, (*seen, node["schema_ref"]))
    elif node["type"] == "dict":
        if name and "values_schema" in node and node["values_schema"]["type"] != "any":
            yield _Member([(name.partition(".")[0],)], (), False, replace(here, node=node["values_schema"]))
    elif fields := node.get("fields") if node["type"] != "dataclass" else None:
        for key, each in fields.items() if isinstance(fields, dict) else ((each["name"], each) for each in fields):
            aliases = _paths(each.get("validation_alias"))
            by_alias = aliases if here.config.get("validate_by_alias", True) else []
            by_name = not by_alias or here.config.get("validate_by_name") or here.config.get("populate_by_name")
            required = each["schema"]["type"] != "default" and each.get("required", True)
            accepted = [*by_alias, (key,)] if by_name else by_alias
            yield _Member(accepted, [(key,), *aliases], required, replace(here, node=each["schema"]))
    else:
        choices = node.get("choices", ())
        choices = choices.values() if isinstance(choices, dict) else choices
        for inner in (*(node[key] for key in _WRAPPED if key in node), *choices, *node.get("steps", ())):
            yield from _members(replace(here, node=inner[0] if isinstance(inner, tuple) else inner), name, seen)


def _pydantic_1_members(declared: Any) -> Iterator[_Member]:
    for choice in getattr(declared, "sub_fields", None) or ():
        yield from _pydantic_1_members(choice)
    kind = getattr(declared, "outer_type_", None)
    model: Any = getattr(kind, "__pydantic_model__", kind)
    for name, each in getattr(model, "__fields__", {}).items():
        accepted = [(each.alias,), (name,)] if model.__config__.allow_population_by_field_name else [(each.alias,)]
        yield _Member(accepted, [(name,)], each.required is True, _Schema(each))


def _paths(alias: Any) -> list[Keys]:
    """An alias as pydantic or its core schema holds it: a name, a path, or a choice of paths."""
    alias = alias.convert_to_aliases() if hasattr(alias, "convert_to_aliases") else alias
    if not alias:
        return []
    if isinstance(alias, str):
        return [(alias,)]
    return list(map(tuple, alias)) if isinstance(alias[0], list) else [tuple(alias)]
