"""Programs depend on what `public_api.txt` lists. A later release may add to it, and may not change or drop a line.

A new optional argument changes its function's line, which is fine as long as every earlier call still works.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import pytest
from sqlalchemy.orm import Session

from acl_flask import FlaskACL
from acl_middleware import ACL, AccessDenied, Identity, PolicyError, Principal
from acl_middleware.acl import AsyncACL
from acl_middleware.checks.principal import AsyncPrincipal
from acl_middleware.store.verbs import Verbs
from acl_middleware.testing import memory_acl

MODULES = ("acl_middleware", "acl_middleware.admin", "acl_middleware.testing", "acl_flask", "acl_starlette")
MADE_BY_APPLICATIONS = {"ACL", "ASGIMiddleware", "FlaskACL", "Identity", "WSGIMiddleware"}


def call(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def members(kind):
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(fields | set(dir(kind)) - set(dir(Exception))):
        member = getattr(kind, name, None)
        if not name.startswith("_"):
            waits = " async" if inspect.iscoroutinefunction(member) else ""
            yield name + (call(member) + waits if inspect.isfunction(member) else "")


def described(name, value):
    if isinstance(value, str):
        yield f"{name} = {value!r}"
    elif not inspect.isclass(value):
        yield name + call(value)
    elif issubclass(value, Exception):
        yield f"{name} is {', '.join(base.__name__ for base in value.__bases__)}"
    else:
        yield name + (call(value) if value.__name__ in MADE_BY_APPLICATIONS else "")
        own = [member for member in members(value) if value is not FlaskACL or member not in members(ACL)]
        yield from (f"{name}.{member}" for member in own)


def public_api():
    for module in map(importlib.import_module, MODULES):
        yield f"[{module.__name__}]"
        for name in sorted(module.__all__):
            yield from described(name, getattr(module, name))
    yield "[reached through attributes]"
    yield from described("acl.aio", AsyncACL)
    yield from described("principal.aio", AsyncPrincipal)


def test_names_and_signatures():
    assert list(public_api()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def test_every_name_has_a_docstring_for_the_reference():
    values = [getattr(module, name) for module in map(importlib.import_module, MODULES) for name in module.__all__]
    classes = [value for value in values if inspect.isclass(value)] + [AsyncACL, AsyncPrincipal]
    values += [value for kind in classes for name, value in inspect.getmembers(kind) if not name.startswith("_")]
    assert [v for v in values if (inspect.isfunction(v) or isinstance(v, type | property)) and not v.__doc__] == []


def test_attributes_of_instances():
    acl, seen = memory_acl({"actions": {"export": {"hook": True}}}), []
    acl.hook("export")(seen.append)
    with pytest.raises(AccessDenied) as denied:
        acl.require("user:ann", "export")
    context = seen[0]
    assert (context.action, context.target, context.options) == ("*::export", "site", {})
    assert isinstance(context.principal, Principal)
    assert (context.principal.action, context.principal.target) == ("export", "site")
    assert denied.value.decision.stage == "action"
    assert acl.policy.warnings == []
    assert PolicyError("a mistake").problems == ["a mistake"]
    assert Identity(7, ["staff"]).groups == ("staff",)


def test_every_way_to_write_has_the_same_verbs():
    acl = ACL("sqlite://", {})
    for writer in (acl, acl.aio, acl.transaction(), acl.aio.transaction(), acl.using(Session())):
        assert set(members(Verbs)) <= set(members(type(writer)))
