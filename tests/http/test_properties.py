"""Seeded requests of every shape: a handler runs only if `check` allows the very action and object that it gets."""

import asyncio
import json
import random
from urllib.parse import quote

import falcon
import litestar
import pytest
from starlette.exceptions import HTTPException
from starlette.formparsers import MultiPartException
from starlette.requests import Request as StarletteRequest
from werkzeug.wrappers import Request as WerkzeugRequest

from acl_middleware.http.request.bodies import read_body
from acl_middleware.http.request.incoming import Unreadable
from tests.http.clients import make_environ, make_scope
from tests.http.request.test_parameters import FORM, ID, JSON, MULTIPART, multipart
from tests.http.sites import DELETE, DISPLAY, EDIT, Site, library
from tests.support.sizes import size

ROUTES = {
    "GET /open": "public",
    "GET /docs/{id:int}": DISPLAY,
    "DELETE /docs/{id:int}": DELETE,
    "GET,POST /docs/{id:int}/edit": EDIT,
    "GET /named/{id}": DISPLAY,
    "PUT /files/{id:path}": EDIT,
    "GET /find": {"action": "display", "object": "doc:{query.id}"},
    "POST /save": {"action": "edit", "object": "doc:{json.id}"},
}
ODD_KEYS = ["007", "a/b", "a b", "A", "a", "é", "'\"", "%37", "<b>", "x=y&id=7", "a\nb", "a?b"]
KEYS = ["7", "7", "7", "8", "8", "9", "+7", "7.0", "٧", ".", "..", "", "\0", *ODD_KEYS]
NOISE = ["/", "//", "/.", "/..", "%2F", "%252F", "%3F", "%00", "%0A", ";x", "/edit", "/7", "/8", "%FF", "\\"]


def generate(rng):
    key = rng.choice([*ROUTES, "GET /secret"])
    methods, path = key.split()
    wanted = rng.choice(KEYS)
    head, brace, tail = path.partition("{")
    path = head + (quote(wanted, safe=rng.choice(["", "/"])) + tail.partition("}")[2] if brace else "")
    if rng.random() < 0.3:
        position = rng.choice([0, len(path), rng.randrange(len(path) + 1)])
        path = "/" + (path[:position] + rng.choice(NOISE) + path[position:]).removeprefix("/")
    method = rng.choice(
        methods.split(",") if rng.random() < 0.8 else ["GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS"]
    )
    given = [wanted, *rng.sample(KEYS, rng.random() < 0.2)]
    body = "{" + ",".join(f'"id": {json.dumps(value)}' for value in given) + "}"
    details = {"root": rng.choice(["", "", "/d", "/docs", "/docs/7"]), "headers": JSON, "body": body.encode()}
    return f"{method} {path}?" + "&".join(f"id={quote(value)}" for value in given), given, details


@pytest.mark.parametrize("seed", range(size(1, 2)))
def test_a_handler_runs_only_on_what_check_allows(kind, seed, caplog):
    rng = random.Random(seed)
    site = Site(kind, library(ROUTES), [*ROUTES, "GET /secret"], debug=True)
    with site.acl.transaction() as tx:
        for key in ODD_KEYS:
            tx.add_object(f"doc:{key}")
            tx.grant(rng.choice(["user:alice", "user:bob"]), rng.choice(["read", "admin"]), f"doc:{key}")
    checked = 0
    for _ in range(600):
        request, given, details = generate(rng)
        user = rng.choice([None, "alice", "alice", "bob", "boss"])
        answer = site.send(request, user, **details)
        assert answer.status < 500, request
        assert all(value.isprintable() for value in answer.headers.values())
        for call in site.calls:
            rule = ROUTES[call.route]
            if rule != "public":
                checked += 1
                for key in call.values.values() or given:
                    assert site.acl.check(user and f"user:{user}", rule["action"], f"doc:{key}"), request
                    assert (call.principal.action, call.principal.target) == (rule["action"], f"doc:{key}")
    assert checked > 40
    # Only the explanation's own line breaks, which are indented, may start a line in the log.
    assert all(message.replace("\n  ", "").isprintable() for message in caplog.messages)


def werkzeug_reads(body, headers):
    return WerkzeugRequest(make_environ("POST", "/", headers, body)).form.getlist("id")


def starlette_reads(body, headers):
    async def receive():
        return {"type": "http.request", "body": body}

    async def read():
        async with StarletteRequest(make_scope("POST", "/", headers), receive).form() as form:
            return form.getlist("id")

    try:
        return asyncio.run(read())
    except (HTTPException, MultiPartException, ValueError):
        return None  # The handler gets no value at all.


def django_reads(body, headers):
    from django.conf import settings
    from django.core.handlers.wsgi import WSGIRequest
    from django.http.multipartparser import MultiPartParserError

    if not settings.configured:
        settings.configure(ALLOWED_HOSTS=["localhost"], LOGGING_CONFIG=None)
    try:
        return WSGIRequest(make_environ("POST", "/", headers, body)).POST.getlist("id")
    except MultiPartParserError:
        return None


def falcon_reads(body, headers):
    try:
        form = falcon.Request(make_environ("POST", "/", headers, body)).get_media()
        if headers is MULTIPART:
            return [part.data.decode() for part in form if part.name == "id"]
        values = form.get("id", [])
        return values if isinstance(values, list) else [values]
    except falcon.HTTPError:
        return None


def litestar_reads(body, headers):
    async def receive():
        return {"type": "http.request", "body": body}

    async def read():
        scope = {**make_scope("POST", "/", headers), "route_handler": LITESTAR.route_handler_method_map["/"]["POST"]}
        form = await litestar.Request({**scope, "litestar_app": LITESTAR}, receive).form()
        values = form.getall("id", [])
        await form.close()
        return values

    try:
        return asyncio.run(read())
    except litestar.exceptions.HTTPException:
        return None


@litestar.post("/")
async def _handler() -> None:
    """Litestar's request takes its limits from the handler."""


LITESTAR = litestar.Litestar([_handler], logging_config=None, openapi_config=None)
OTHER = 'Content-Disposition: form-data; name="x"'
FORMS = [
    (FORM, b"x=1&id=7&y=id%3D8"),
    (MULTIPART, multipart((OTHER, "id"), (ID, "7"))),
    (MULTIPART, multipart((f'{OTHER}; filename="id"\r\nContent-Type: text/plain', "8"), (ID, "7"), (OTHER, ""))),
    (MULTIPART, b"\r\n" + multipart((f'{OTHER}; filename="a; name=id; b"; size=1', "8"), (OTHER, ""), (ID, "7"))),
]
SCRAPS = [
    *'&;=%+"\\ \t\r\n\0é-',
    "\r\n",
    "id",
    "id=8",
    "%69d",
    "%FF",
    "--XyZ",
    "--XyZ\r\n",
    "; name=id",
    ID,
    "\r\n\r\n",
]


@pytest.mark.parametrize(
    "framework_reads", [werkzeug_reads, starlette_reads, django_reads, falcon_reads, litestar_reads]
)
def test_a_value_that_the_guard_accepts_is_the_value_that_the_framework_reads(framework_reads):
    rng, accepted = random.Random(0), 0
    for _ in range(size(1200, 4000)):
        headers, body = rng.choice(FORMS)
        for _ in range(rng.randint(1, 3)):
            position = rng.randrange(len(body))
            body = body[:position] + rng.choice(["", *SCRAPS]).encode() + body[position + rng.choice([0, 0, 1, 2]) :]
        try:
            ours = read_body(body, headers["content-type"], "")["form"].values("id")
        except Unreadable:
            continue
        accepted += 1
        assert framework_reads(body, headers) in (ours, None), body
    assert accepted > size(150, 500)
