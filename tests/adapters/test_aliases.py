"""A FastAPI handler acts only on the value that was checked, whichever of its names the client uses."""

import json
from typing import Annotated

import pytest
from fastapi import Body, Depends, FastAPI, Form, Path, Query
from pydantic import AliasChoices, AliasPath, BaseModel, ConfigDict, Field, Json, RootModel
from pydantic.alias_generators import to_camel
from pydantic.dataclasses import dataclass
from starlette.applications import Starlette
from starlette.middleware.cors import CORSMiddleware
from starlette.routing import Mount, Route
from typing_extensions import TypedDict

from acl_starlette import protect
from tests.http.clients import call_asgi
from tests.http.sites import DISPLAY, from_header, library

CAMEL = ConfigDict(alias_generator=to_camel, populate_by_name=True)


class Camel(BaseModel):
    model_config = CAMEL
    doc_id: int = 8


class Aliased(BaseModel):
    doc_id: int = Field(8, alias="docId")


class Choices(BaseModel):
    doc_id: int = Field(8, validation_alias=AliasChoices("docId", "doc_id"))


class Paths(BaseModel):
    doc_id: int = Field(8, validation_alias=AliasChoices(AliasPath("ids", -1), "a.b", AliasPath("doc", "id")))


@dataclass(config=CAMEL)
class Data:
    doc_id: int = 8


class Typed(TypedDict):
    __pydantic_config__ = CAMEL
    doc_id: int


class Nested(BaseModel):
    model_config = CAMEL
    the_doc: Camel
    parent: "Nested | None" = None


class Site:
    """Bob may display doc:7, but not doc:8, and he may not review."""

    def __init__(self, annotation, target="doc:7", *, within=None, condition=None):
        self.got, self.app = [], FastAPI(openapi_url=None)

        @self.app.post("/")
        def handler(doc: annotation):
            self.got.append(doc)

        rule = {"action": "display", "object": target, **({"within": within} if within else {})}
        rules = {"doc/display": {"rule": {"parameters": condition, "actions": ["review"]}}} if condition else {}
        protect(self.app, library({"POST /": rule}, restrictions=rules, actions={"review": {}}), identify=from_header)

    def statuses(self, *bodies, query=""):
        found = []
        for body in bodies:
            self.got.clear()
            kind = "x-www-form-urlencoded" if isinstance(body, str) else "json"
            data = body if isinstance(body, str) else json.dumps(body)
            headers = {"x-user": "bob", "content-type": f"application/{kind}"}
            found.append(call_asgi(self.app, "POST", f"/?{query}", headers=headers, body=data.encode()).status)
            assert len(self.got) == (found[-1] == 200)
            assert "8" not in repr(self.got)
        return found


BOTH_NAMES = [{"doc_id": 7}, {"docId": 7}, {"docId": 8}, {"doc_id": 7, "docId": 8}, {"doc_id": 8, "docId": 7}]


@pytest.mark.parametrize("name", ["doc_id", "docId"])
@pytest.mark.parametrize("model", [Camel, Choices, Data, Typed, Camel | None, Camel | Choices, RootModel[Camel]])
def test_a_field_with_two_names(model, name):
    site = Site(Annotated[model, Body()], f"doc:{{json.{name}}}")
    assert site.statuses(*BOTH_NAMES) == [200, 200, 403, 400, 400]


@pytest.mark.parametrize("name", ["doc_id", "docId"])
def test_a_name_that_the_model_ignores_does_not_count(name):
    assert Site(Aliased, f"doc:{{json.{name}}}").statuses(*BOTH_NAMES) == [400, 200, 403, 400, 400]


@pytest.mark.parametrize("name", ["doc_id", "doc.id"])
def test_alias_paths(name):
    site = Site(Paths, f"doc:{{json.{name}}}")
    assert site.statuses({"ids": [8, 7]}, {"a.b": 7}, {"doc": {"id": 7}}, {"ids": [7, 8]}) == [200, 200, 200, 403]
    assert site.statuses({"doc": {"id": 7}, "ids": [8]}, {"doc": {"id": 7}, "a.b": 8}, {"doc_id": 7}) == [400] * 3


def test_nested_models_and_dicts():
    seven = {"doc_id": 7}
    site = Site(Nested, "doc:{json.the_doc.docId}")
    assert site.statuses({"theDoc": seven}, {"theDoc": {"doc_id": 8}}) == [200, 403]
    assert site.statuses({"the_doc": seven, "theDoc": {}}, {"the_doc": {"docId": 8, **seven}}) == [400, 400]
    site = Site(dict[str, Camel], "doc:{json.main.doc_id}")
    assert site.statuses({"main": {"docId": 7}}, {"main": {"docId": 8, **seven}}) == [200, 400]


def test_an_embedded_model_is_not_taken_for_a_bare_one_nor_the_reverse():
    embedded, seven, eight = Annotated[Camel, Body(embed=True)], {"doc_id": 7}, {"docId": 8}
    assert Site(embedded, "doc:{json.doc.doc_id}").statuses({"doc": seven}, {"doc": eight}) == [200, 403]
    assert Site(embedded, "doc:{json.doc_id}").statuses({"doc": eight, **seven}) == [400]
    assert Site(Camel, "doc:{json.doc.doc_id}").statuses({"doc": seven, **eight}) == [400]


def dependency(doc_id: Annotated[int, Query(alias="docId")]):
    return doc_id


@pytest.mark.parametrize(
    "annotation", [Annotated[Choices, Query()], Annotated[Aliased, Depends()], Annotated[int, Depends(dependency)]]
)
def test_a_query(annotation):
    site = Site(annotation, "doc:{query.doc_id}")
    queries = ("docId=7", "docId=8", "doc_id=7&docId=8")
    assert [site.statuses("", query=query)[0] for query in queries] == [200, 403, 400]


def test_a_form():
    site = Site(Annotated[Camel, Form()], "doc:{form.doc_id}")
    assert site.statuses("docId=7", "docId=8", "doc_id=7&docId=8") == [200, 403, 400]
    site = Site(Annotated[int, Form(alias="docId")], "doc:{form.doc}")
    assert site.statuses("docId=7", "doc=7&docId=8") == [200, 400]
    site = Site(Annotated[Json[Camel], Form()], "doc:{form.doc_id}")
    assert site.statuses("doc_id=7&doc=%7B%22doc_id%22%3A8%7D") == [400]


def test_a_value_that_the_handler_takes_from_another_place():
    site = Site(int, "doc:{json.doc}")
    assert site.statuses({"doc": 7}, query="doc=7") + site.statuses({"doc": 7}, query="doc=8") == [200, 400]
    assert Site(Camel, "doc:{query.doc_id}").statuses({"docId": 7}, {"docId": 8}, query="doc_id=7") == [200, 400]


def test_within():
    site = Site(Camel, within="folder:{json.doc_id}")
    assert site.statuses({"docId": 1}, {"docId": 2}, {"doc_id": 1, "docId": 2}) == [200, 403, 400]


@pytest.mark.parametrize("source", [{}, {"source": "json"}])
@pytest.mark.parametrize("name", ["doc_id", "docId"])
def test_a_restriction(name, source):
    site = Site(Camel, condition={name: {"value": "8", **source}})
    assert site.statuses(*BOTH_NAMES, {"doc_id": 8}) == [200, 200, 403, 400, 400, 403]


def test_a_restriction_is_not_passed_by_a_value_that_the_handler_never_gets():
    site = Site(Aliased, condition={"doc_id": "!7"})
    assert site.statuses({"docId": 7}, {}, {"doc_id": 7}) + site.statuses({}, query="doc_id=7") == [200, 403, 400, 400]


@pytest.mark.parametrize("rule", ["GET /{id}/show", "GET /{id}/{rest:path}"])
@pytest.mark.parametrize(("annotation", "bare"), [(int, 422), (Annotated[int, Path()], 200)])
def test_a_mounts_parameter_that_fastapi_takes_from_the_query(probe, rule, annotation, bare):
    app, inner = FastAPI(openapi_url=None), FastAPI(openapi_url=None)

    @inner.get("/show")
    def show(id: annotation):
        probe.ran.append(id)
        assert id == 7

    app.mount("/{id}", inner)
    probe.protect(app, {rule: DISPLAY})
    paths = ("7/show?id=7", "7/show?id=8", "8/show?id=8", "7/show")
    assert probe.statuses("bob", *(f"GET /{path}" for path in paths)) == [200, 200 if bare == 200 else 400, 403, bare]


def test_handlers_in_a_wrapped_mount(probe):
    inner = FastAPI(openapi_url=None)

    @inner.post("/")
    def handler(folder: int, doc: Camel):
        probe.ran.append(doc)

    rule = {"action": "display", "object": "doc:{json.doc_id}", "within": "folder:{folder}"}
    probe.protect(Starlette(routes=[Mount("/{folder}", CORSMiddleware(inner))]), {"POST /{folder}/{rest:path}": rule})
    requests, details = ["POST /1/?folder=1", "POST /1/?folder=2"], {"headers": {"content-type": "application/json"}}
    assert probe.statuses("bob", *requests, body=b'{"docId": 7}', **details) == [200, 400]
    assert probe.statuses("bob", *requests, body=b'{"doc_id": 7, "docId": 8}', **details) == [400, 400]


@pytest.mark.parametrize("protected_within", [False, True])
def test_a_restriction_sees_past_a_mounts_parameters(probe, protected_within):
    rules = {"doc/display": {"rule": {"parameters": {"state": "live"}, "actions": ["review"]}}}
    rule = {"action": "display", "object": "doc:7"}
    if protected_within:
        inner = Starlette(routes=[Route("/", probe.handler())])
        protect(inner, library({"GET /": rule}, restrictions=rules, actions={"review": {}}), identify=from_header)
        probe.app = Starlette(routes=[Mount("/{state}", inner)])
        assert probe.statuses("bob", "GET /draft/", "GET /live/", "GET /draft/?state=live") == [200, 403, 400]
    else:
        probe.app = Starlette(routes=[Mount("/m", routes=[Route("/{state}", probe.handler())])])
        protect(
            probe.app,
            library({"GET /m/{rest:path}": rule}, restrictions=rules, actions={"review": {}}),
            identify=from_header,
        )
        assert probe.statuses("bob", "GET /m/draft", "GET /m/live") == [200, 403]
