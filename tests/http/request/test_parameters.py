"""Targets taken from the query string or the body."""

import io
import json
import tracemalloc
from urllib.parse import unquote_to_bytes

import pytest
from werkzeug.datastructures import FileStorage
from werkzeug.test import encode_multipart

from acl_middleware.http.request import limits, urlencoded
from tests.http.sites import ASGI_KINDS, Site, library

ROUTES = {
    "POST /plain": "authenticated",
    "GET /query": {"action": "display", "object": "doc:{query.id}"},
    "POST /form": {"action": "display", "object": "doc:{form.id}"},
    "POST /json": {"action": "display", "object": "doc:{json.id}"},
    "POST /nested": {"action": "display", "object": "doc:{json.doc.id}"},
}
JSON = {"content-type": "application/json"}
FORM = {"content-type": "application/x-www-form-urlencoded"}
MULTIPART = {"content-type": "multipart/form-data; boundary=XyZ"}
ID = 'Content-Disposition: form-data; name="id"'


def multipart(*parts):
    return "".join([*(f"--XyZ\r\n{head}\r\n\r\n{value}\r\n" for head, value in parts), "--XyZ--\r\n"]).encode()


@pytest.fixture
def site(kind):
    return Site(kind, library(ROUTES))


def test_a_target_in_the_query(site):
    for query in ("id=7", "id=7&id=7", "i%64=%37&other=a;b&more=%FF"):
        assert site.allows(f"GET /query?{query}", "bob").principal.target == "doc:7"
    site.refuses("GET /query?id=8", "bob")
    site.refuses("GET /query?id=007", "bob")


@pytest.mark.parametrize("query", ["", "id=", "id=7&id=8", "id=7&id=", "id=7&x=1;id=8", "id=%FF", "id=%00", "id=é"])
def test_an_unclear_query_is_a_bad_request(site, query):
    site.refuses(f"GET /query?{query}", "boss", 400)


BODIES = [
    ("/json", JSON, b'{ "text": "\\u00e9 [[",\n "id": N }'),
    ("/json", {"content-type": "application/vnd.api+json; charset=UTF-8"}, b'{"id": "N", "id": N}'),
    ("/nested", JSON, b'{"id": 1, "doc": {"id": N}}'),
    ("/json", JSON, b'{"id": N, "text": "%s"}' % (b"x" * 200_000)),
    ("/form", FORM, b"text=a+b%26c&id=N"),
    ("/form", {"content-type": FORM["content-type"] + "; charset=ISO-8859-1"}, b"text=%E9&id=N"),
    (
        "/form",
        MULTIPART,
        multipart(('Content-Disposition: form-data; name="f"; filename="é;\\".txt"', "\0\r\n"), (ID, "N")),
    ),
    (
        "/form",
        MULTIPART,
        multipart(("Content-Type: text/plain; charset=utf-8\r\nContent-Disposition: form-data; name=id", "N")),
    ),
]


@pytest.mark.parametrize("chunked", [False, True])
def test_a_body_names_the_target_and_reaches_the_handler_intact(site, chunked):
    for path, headers, template in BODIES:
        body = template.replace(b"N", b"7")
        call = site.allows(f"POST {path}", "bob", headers=headers, body=body, chunked=chunked)
        assert (call.principal.target, call.body) == ("doc:7", body)
        site.refuses(f"POST {path}", "bob", headers=headers, body=template.replace(b"N", b"8"), chunked=chunked)


FILE_OPTIONS = [
    'filename="staff; names.csv"',
    'filename="a; name=id; filename=b"',
    'filename=""',
    'filename="C:\\scans\\"',
    'filename="5" disk.txt"',
    "filename=a.txt; filename*=utf-8''a.txt",
    'filename="a.txt"; modification-date="Tue, 1 Dec 2026 10:00:00 GMT"; size=1',
]


def test_uploads_as_clients_write_them(site):
    bodies = [multipart((f"Content-Disposition: form-data; name=f; {each}", "x"), (ID, "N")) for each in FILE_OPTIONS]
    for template in [*bodies, b"\r\n" + bodies[0]]:
        site.allows("POST /form", "bob", headers=MULTIPART, body=template.replace(b"N", b"7"))
        site.refuses("POST /form", "bob", headers=MULTIPART, body=template.replace(b"N", b"8"))


def test_empty_values_from_werkzeugs_test_client(site):
    def send(check, *arguments, **fields):
        check("POST /form", "bob", *arguments, headers=MULTIPART, body=encode_multipart(fields, "XyZ")[1])

    send(site.allows, id="7", note="", file=FileStorage(io.BytesIO(), "empty.txt"))
    if site.kind == "flask":
        send(site.allows, note="", id="7")
        send(site.refuses, note="", id="8")
    else:  # Some parsers take the part that follows for the empty one's value.
        send(site.refuses, 400, note="", id="7")


def test_unclear_json_is_a_bad_request(site):
    values = ["true", "7.0", "null", "[7]", "{}", "NaN", '"\\ud800"', "9" * 5000, '7, "id": 8', '7, "\\u0069d": 8']
    bodies = [f'{{"id": {value}}}'.encode() for value in values]
    for body in [*bodies, b"", b"{}", b"[7]", b'{"id": 7', b'{"id": 7, "x": "\xff"}', '{"id": 7}'.encode("utf-16")]:
        site.refuses("POST /json", "boss", 400, headers=JSON, body=body)
    for body in (b'{"doc": {"id": 7}, "doc": {}}', b'{"doc": [{"id": 7}]}', b'{"doc.id": 7}'):
        site.refuses("POST /nested", "boss", 400, headers=JSON, body=body)


def test_an_unclear_form_is_a_bad_request(site):
    for body in (b"id=7&id=8", b"id=7&x=1;id=8", b"id=7&x=\xff", b'{"id": 8, "x": "&id=7&"}'):
        site.refuses("POST /form", "boss", 400, headers=FORM, body=body)
    site.refuses("POST /form?id=7", "boss", 400, headers=JSON, body=b'{"id": 7}')


def test_a_multipart_form_that_parsers_could_read_differently_is_a_bad_request(site):
    sound = multipart((ID, "7"))
    other = 'Content-Disposition: form-data; name="other"'
    heads = [
        ID,
        ID.replace('"id"', '" id"'),
        f"{other}\r\n{ID}",
        f"{other}\n\nx\r\n{ID}",
        f'{other}; name="id"',
        f"{other}; name*=utf-8''id",
        f'{other}; filename="a\\"; name=id; x=\\""',
        f'{other}\r\n ; name="id"',
    ]
    bodies = [
        *(multipart((ID, "7"), (head, "8")) for head in heads),
        multipart((f'{ID}; filename="a"', "7")),
        multipart((ID.replace("; ", ";\t"), "7")),
        multipart((f"{ID}\r\nContent-Transfer-Encoding: base64", "7")),
        multipart((ID, "7"), (other, f"x\n--XyZ\n{ID}\n\n8")),
        f"{ID}\r\n\r\n8\r\n".encode() + sound,
        sound + multipart((ID, "8")),
        sound[:-9],
    ]
    for body in bodies:
        site.refuses("POST /form", "boss", 400, headers=MULTIPART, body=body)
    for options in ("", "; boundary=a; boundary=XyZ", "; boundary*0=Xy; boundary*1=Z", "; boundary=XyZ, text/plain"):
        site.refuses("POST /form", "boss", 400, headers={"content-type": f"multipart/form-data{options}"}, body=sound)


def test_a_body_of_another_type_is_unsupported(site):
    for headers in (
        {},
        {"content-type": "text/plain"},
        {"content-type": FORM["content-type"] + "; charset=utf-16"},
        {**FORM, "content-encoding": "gzip"},
    ):
        site.refuses("POST /form", "boss", 415, headers=headers, body=b"id=7")


@pytest.mark.parametrize("chunked", [False, True])
def test_max_body_binds_only_a_body_that_must_be_read(kind, chunked):
    site = Site(kind, library(ROUTES), max_body=100)
    body = b"id=7&text=".ljust(100, b"x")
    site.allows("POST /form", "bob", headers=FORM, body=body, chunked=chunked)
    site.refuses("POST /form", "bob", 413, headers=FORM, body=body + b"x", chunked=chunked)
    assert site.allows("POST /plain", "bob", body=body * 9, chunked=chunked).body == body * 9


def test_the_limits_on_fields_and_nesting(site):
    def nested(depth):
        return b'{"id": 7, "x": %s}' % (b"[" * (depth - 1) + b"]" * (depth - 1))

    site.allows("POST /json", "bob", headers=JSON, body=nested(limits.JSON_NESTING))
    site.refuses("POST /json", "bob", 400, headers=JSON, body=nested(limits.JSON_NESTING + 1))
    site.refuses("POST /json", "bob", 400, headers=JSON, body=nested(100_000))
    fields = b"id=7" + b"&x=1" * (limits.FORM_FIELDS - 1)
    site.allows("POST /form", "bob", headers=FORM, body=fields)
    site.refuses("POST /form", "bob", 413, headers=FORM, body=fields + b"&x=1")
    site.refuses("POST /form", "bob", 413, headers=MULTIPART, body=multipart(*[(ID, "7")] * (limits.FORM_FIELDS + 1)))
    site.refuses("POST /form", "bob", 400, headers=FORM, body=b"id=" + b"%37" * limits.VALUE_LENGTH)


def test_the_limits_on_repeats_and_on_a_parts_headers(site):
    site.refuses("POST /form", "bob", 400, headers=FORM, body=b"&".join([b"id=" + b"7" * 100] * 1000))
    lines = [ID, *(f"X-{number}: 1" for number in range(limits.PART_HEADER_LINES))]
    site.allows("POST /form", "bob", headers=MULTIPART, body=multipart(("\r\n".join(lines[:-1]), "7")))
    site.refuses("POST /form", "bob", 400, headers=MULTIPART, body=multipart(("\r\n".join(lines), "7")))


def test_only_what_could_be_the_wanted_field_is_unquoted(monkeypatch):
    unquoted = []
    monkeypatch.setattr(urlencoded, "unquote_to_bytes", lambda raw: unquoted.append(raw) or unquote_to_bytes(raw))
    form = urlencoded.URLEncoded(b"%" * 1000 + b"=1&x=" + b"%" * 1000 + b"&%69%64=7", utf8=True, too_many=413)
    assert form.values("id") == form.values("id") == ["7"]
    assert unquoted == [b"%69%64", b"7"]


def test_a_body_past_a_limit_is_refused_before_it_is_built_in_memory():
    site = Site("wsgi", library(ROUTES))
    body = b'{"id": 7, "x": [%s[]]}' % (b"[]," * 1_000_000)
    tracemalloc.start()
    try:
        site.refuses("POST /json", "bob", 413, headers=JSON, body=body)
        assert tracemalloc.get_traced_memory()[1] < 6 * len(body)
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", ["flask", "starlette", "fastapi", "wsgi"])
def test_identify_and_a_resolver_may_read_the_body_too(kind):
    def member(name):
        async def awaited(request, *values):
            return (await request.json())[name]

        return awaited if kind in ASGI_KINDS else lambda request, *values: request.get_json()[name]

    acl = library({"POST /": {"action": "display", "resolver": "doc", "within": "folder:{json.folder}"}})
    acl.resolver("doc")(member("doc"))
    site = Site(kind, acl, identify=member("user"))
    body = json.dumps({"user": "bob", "doc": "doc:7", "folder": 1}).encode()
    assert site.allows("POST /", headers=JSON, body=body).body == body
    site.refuses("POST /", headers=JSON, body=body.replace(b"1", b"2"))
