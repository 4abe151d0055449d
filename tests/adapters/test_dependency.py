"""`identify=Depends(...)`. These tests also run on the lowest FastAPI and Starlette that are declared."""

import asyncio
import inspect
from typing import Annotated

import fastapi.routing
import pytest
from fastapi import (
    APIRouter,
    BackgroundTasks,
    Depends,
    FastAPI,
    Header,
    HTTPException,
    Request,
    Response,
    Security,
    WebSocket,
)
from fastapi.dependencies import utils
from fastapi.security import OAuth2PasswordBearer, SecurityScopes
from sqlalchemy import NullPool, create_engine, event
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from starlette.applications import Starlette
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, PlainTextResponse

from acl_middleware import InvalidInputError, PolicyError
from acl_middleware.testing import acting_as
from acl_starlette import current_principal, protect
from tests.http.clients import call_asgi, converse, make_scope, open_websocket
from tests.http.sites import CONTROLLERS, DELETE, DISPLAY, EDIT, library
from tests.support.databases import async_url

JSON = {"content-type": "application/json"}
HAS_SCOPES = "scope" in inspect.signature(Depends).parameters
bearer = OAuth2PasswordBearer("/token")


class API(FastAPI):
    """Shaped like the tutorial's: a session, and a user who is looked up in it."""

    def __init__(self, **options):
        super().__init__(**options)
        events = self.events = []

        def session():
            events.append("open")
            try:
                yield object()
            except Exception as error:
                events.append(f"rollback {getattr(error, 'status_code', type(error).__name__)}")
                raise
            events.append("commit")

        def user(db: Annotated[object, Depends(session)], token: Annotated[str, Depends(bearer)]):
            events.append("user")
            if token == "expired":
                raise HTTPException(401, "Expired", {"WWW-Authenticate": "Bearer error=invalid_token"})
            if token == "inactive":
                raise HTTPException(400, "Inactive user")
            return token

        self.session, self.user = session, user

    def page(self, path, on=None, **options):
        def handler(id: int = 0):
            self.events.append("handler")
            return current_principal().user

        def with_id(id: int):
            return handler()

        (on or self).add_api_route(path, with_id if "{id}" in path else handler, **options)

    def guarded(self, routes, identify=None, policy=None, **options):
        protect(self, library(routes, **policy or {}), identify=identify or Depends(self.user), **options)

    def send(self, request, token=None, headers=None, **details):
        self.events.clear()
        headers = {**({"authorization": f"Bearer {token}"} if token else {}), **(headers or {})}
        return call_asgi(self, *request.split(), headers=headers, **details)

    def refuses(self, request, token, status, **details):
        answer = self.send(request, token, **details)
        assert (answer.status, "handler" in self.events) == (status, False), answer.body
        return answer


@pytest.fixture
def api():
    return API()


def test_the_check_comes_first_and_the_handler_shares_the_result(api):
    router = APIRouter(dependencies=[Depends(lambda: api.events.append("other"))])

    @router.put("/docs/{id}")
    def edit(id: int, body: dict, user: Annotated[str, Depends(api.user)], db: Annotated[object, Depends(api.session)]):
        api.events.append("handler")
        return user

    api.include_router(router, prefix="/v1")
    api.guarded({"PUT /v1/docs/{id}": EDIT})
    assert api.send("PUT /v1/docs/7", "alice", JSON, body=b"{}").json() == "alice"
    assert api.events == ["open", "user", "other", "handler", "commit"]
    answer = api.refuses("PUT /v1/docs/7", "bob", 403, headers=JSON, body=b"{")
    assert api.events == ["open", "user", "rollback 403"]
    assert answer.json() == {"detail": "You are not allowed to do this."}
    assert answer.headers["cache-control"] == "no-store"
    api.refuses("PUT /v1/docs/7", "alice", 422, headers=JSON, body=b"{")
    assert api.events == ["open", "user", "commit"]


def test_fastapis_rules_of_caching_hold(api):
    def scoped(scopes: SecurityScopes):
        api.events.append(scopes.scopes)
        return "alice"

    @api.get("/a")
    def handler(a: Annotated[str, Security(scoped, scopes=["x"])], b: Annotated[str, Depends(scoped)]):
        pass

    api.add_api_route("/b", lambda a=Depends(scoped, use_cache=False): None)  # noqa: B008
    api.guarded({"* /**": "authenticated"}, Annotated[str, Depends(scoped)])
    assert (api.send("GET /a").status, api.events) == (200, [[], ["x"]])
    assert (api.send("GET /b").status, api.events) == (200, [[], []])


@pytest.mark.parametrize(("failure", "status", "seen"), [("http", 409, "409"), ("require", 403, "AccessDenied")])
def test_a_yield_dependency_sees_the_handlers_exception(api, failure, status, seen):
    @api.get("/fail")
    def handler():
        if failure == "http":
            raise HTTPException(409)
        current_principal().require("delete", "doc:7")

    api.guarded({"GET /fail": "authenticated"})
    assert (api.send("GET /fail", "bob").status, api.events) == (status, ["open", "user", f"rollback {seen}"])


@pytest.mark.parametrize("options", [{}, *([{"scope": "function"}] if HAS_SCOPES else [])])
def test_it_closes_when_fastapi_would_and_keeps_its_headers_and_tasks(options):
    def events_of(guarded):
        api = API()

        async def user(response: Response, tasks: BackgroundTasks):
            response.headers["x-renewed"] = "yes"
            tasks.add_task(api.events.append, "task")
            yield "alice"
            api.events.append("closed")

        depends = Depends(user, **options)
        api.add_api_route("/", lambda user=depends: api.events.append("handler"))
        if guarded:
            api.guarded({"GET /": "authenticated"}, depends)

        async def watched(scope, receive, send):
            async def record(message):
                api.events.append(dict(message.get("headers", ())).get(b"x-renewed"))
                await send(message)

            await api(scope, receive, record)

        call_asgi(watched, "GET", "/")
        return api.events

    assert events_of(True) == events_of(False)
    assert {"task", "closed", b"yes"} < set(events_of(True))


def test_a_401_makes_the_caller_anonymous_and_answers_a_refusal(api):
    api.page("/docs/{id}", methods=["GET", "PUT"])
    acl = library({"GET /docs/{id}": DISPLAY, "PUT /docs/{id}": EDIT})
    acl.grant("everyone", "read", "doc:7")
    protect(api, acl, identify=Depends(api.user))
    assert (api.send("GET /docs/7", "expired").json(), api.events) == (None, ["open", "user", "handler", "commit"])
    answer = api.refuses("PUT /docs/7", "expired", 401)
    assert (answer.json(), answer.headers["www-authenticate"]) == ({"detail": "Expired"}, "Bearer error=invalid_token")
    assert api.events[-1] == "rollback 401"
    for path in ("/docs/8", "/docs/99", "/docs/x"):
        assert api.refuses(f"GET {path}", None, 401).json() == {"detail": "Not authenticated"}
    assert api.refuses("GET /docs/7", "inactive", 400).json() == {"detail": "Inactive user"}


def test_404_beats_the_401_and_login_url_redirects_a_browser(api):
    api.page("/docs/{id}")
    api.page("/me")
    hidden = {"controllers": {**CONTROLLERS, "doc": {**CONTROLLERS["doc"], "hide": True}}}
    api.guarded({"GET /docs/{id}": DISPLAY, "GET /me": "authenticated"}, policy=hidden, login_url="/login")
    assert api.refuses("GET /docs/7", None, 404) == api.refuses("GET /docs/99", "bob", 404)
    assert api.refuses("GET /me", None, 302, headers={"accept": "text/html"}).headers["location"] == "/login?next=%2Fme"


def test_it_does_not_run_on_a_public_or_an_unmapped_route(api):
    api.page("/open")
    api.page("/unmapped")
    api.guarded({"GET /open": "public"})
    assert (api.send("GET /open", "alice").json(), api.events) == (None, ["handler"])
    assert (api.send("GET /unmapped", "boss").status, api.events) == (403, [])


def test_mounts_and_plain_routes(api):
    async def plain(request):
        api.events.append("handler")
        return PlainTextResponse("ok")

    async def raw(scope, receive, send):
        await (await plain(None))(scope, receive, send)

    inner = FastAPI()
    api.page("/page", inner, dependencies=[Depends(api.user)])
    api.add_route("/plain", plain)
    api.mount("/raw", raw)
    api.mount("/inner", inner)
    api.guarded({"* /**": "authenticated"})
    for path in ("/plain", "/raw/x", "/inner/page"):
        assert (api.send(f"GET {path}", "bob").status, api.events) == (200, ["open", "user", "handler", "commit"])
        api.refuses(f"GET {path}", None, 401)
    assert inner.openapi()["paths"]["/page"]["get"]["responses"].keys() >= {"401", "403"}
    inner.dependency_overrides[api.user] = lambda: "carol"
    assert api.send("GET /inner/page").json() == "user:carol"


def test_a_websocket(api):
    def user(websocket: WebSocket, token: str = ""):
        if not token:
            raise HTTPException(401)
        api.events.append(websocket)
        return token

    @api.websocket("/live/{id}")
    async def live(websocket: WebSocket, name: Annotated[str, Depends(user)]):
        await websocket.accept()
        (kept,) = api.events
        await kept.send_text(name)
        await current_principal().aio.require("delete")

    api.guarded({"WS /live/{id}": DISPLAY}, Depends(user))
    accept, text, close = open_websocket(api, "/live/7?token=bob")
    assert (accept["type"], text["text"], close["code"]) == ("websocket.accept", "bob", 1008)
    for url in ("/live/7", "/live/8?token=bob", "/live/x?token=bob"):
        assert open_websocket(api, url) == [{"type": "websocket.close", "code": 1008}]


def test_it_gets_path_parameters_and_may_read_the_body(api):
    async def user(id: int, request: Request, x_user: Annotated[str, Header()]):
        api.events += [id, await request.body(), request]
        return x_user

    @api.post("/docs/{id}")
    async def handler(body: dict):
        return [body, await api.events.pop().json()]

    api.guarded({"POST /docs/{id}": DISPLAY}, Depends(user))
    assert api.send("POST /docs/7?id=8", None, {**JSON, "x-user": "bob"}, body=b'{"a": 1}').json() == [{"a": 1}] * 2
    assert api.events == [7, b'{"a": 1}']
    assert api.refuses("POST /docs/7", None, 422).json()["detail"][0]["loc"] == ["header", "x-user"]
    assert [each["name"] for each in api.openapi()["paths"]["/docs/{id}"]["post"]["parameters"]][-1:] == ["x-user"]


def test_overrides_reach_the_guard_and_acting_as_reaches_only_the_guard(api):
    api.add_api_route("/", lambda user=Depends(api.user): [current_principal().id, user])  # noqa: B008
    api.guarded({"GET /": "authenticated"})
    with acting_as(api, "user:alice"):
        assert api.send("GET /", "bob").json() == ["alice", "bob"]
    api.dependency_overrides[api.session] = lambda: None
    assert (api.send("GET /", "bob").json(), api.events) == (["bob", "bob"], ["user"])
    api.dependency_overrides[api.user] = lambda: "carol"
    assert api.send("GET /").json() == ["carol", "carol"]


def test_acting_as_leaves_a_public_route_anonymous_as_it_is_in_production(api):
    api.page("/")
    api.guarded({"GET /": "public"})
    with acting_as(api, "user:alice"):
        assert (api.send("GET /", "alice").json(), api.events) == (None, ["handler"])


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_user_whom_a_commit_has_expired_is_read_off_the_loop(api, sqlite_url, asynchronous):
    class Base(DeclarativeBase):
        pass

    class User(Base):
        __tablename__ = "users"
        id: Mapped[int] = mapped_column(primary_key=True)
        name: Mapped[str] = mapped_column(unique=True)

    engine, on_loop = create_engine(sqlite_url, poolclass=NullPool), []
    Base.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        session.add(User(id=1, name="bob"))
    event.listen(engine, "before_cursor_execute", lambda *_: on_loop.append(asyncio._get_running_loop() is not None))

    def user():
        with Session(engine) as session:
            row = session.get(User, 1)
            session.commit()
            yield row

    async def async_user():
        async with AsyncSession(create_async_engine(async_url(sqlite_url), poolclass=NullPool)) as session:
            row = await session.get(User, 1)
            await session.commit()
            yield row

    api.page("/")
    acl = library({"GET /": "authenticated"})
    acl.bind_users(User, key=User.name)
    protect(api, acl, identify=Depends(async_user if asynchronous else user))
    assert api.send("GET /").json() == "user:bob"
    assert not any(on_loop)


def test_an_invalid_parameter_gets_fastapis_422(api):
    plain = API()
    for app in (api, plain):
        app.page("/docs/{id}")
        app.page("/find", methods=["GET", "POST"])
    by_query, by_body = ({"action": "display", "object": f"doc:{{{source}.id}}"} for source in ("query", "json"))
    api.guarded({"GET /docs/{id}": DISPLAY, "GET /find": by_query, "POST /find": by_body})
    for request in ("GET /docs/x", "GET /find?id=x"):
        assert api.refuses(request, "bob", 422).json() == plain.send(request).json()
    assert api.refuses("GET /find?id=7&id=8", "bob", 422).json()["detail"][0]["loc"] == ["query", "id"]
    assert api.refuses("POST /find", "bob", 422, headers=JSON, body=b"{}").json()["detail"][0]["loc"] == ["body", "id"]
    api.refuses("POST /find", "bob", 415, body=b"id=7")


def test_the_applications_handlers_shape_a_refusal(api):
    api.page("/docs/{id}")
    api.add_exception_handler(HTTPException, lambda request, error: JSONResponse(error.detail, error.status_code))
    api.guarded({"GET /docs/{id}": DELETE}, debug=True)
    assert "user:bob" in api.refuses("GET /docs/7", "bob", 403).json()


def test_concurrent_requests_keep_their_own_users(api):
    async def user(connection: HTTPConnection):
        await asyncio.sleep(0)
        return connection.query_params["name"]

    async def handler(name: Annotated[str, Depends(user)]):
        await asyncio.sleep(0)
        return PlainTextResponse(f"{name} {current_principal().id}")

    async def both():
        return await asyncio.gather(*(converse(api, make_scope("GET", f"/?name={name}"), []) for name in "ab"))

    api.add_api_route("/", handler)
    api.guarded({"GET /": "authenticated"}, Depends(user))
    assert [sent[1]["body"] for sent in asyncio.run(both())] == [b"a a", b"b b"]


def test_the_openapi_document(api):
    rules = {"GET /open": "public", "GET /me": "authenticated", "GET /v1/docs/{id}": DISPLAY}
    plain, router = API(), APIRouter()
    api.guarded(rules, policy={"missing": 404})
    api.page("/docs/{id}", router, responses={403: {"description": "Ours"}})
    for app in (api, plain):
        app.page("/open")
        app.page("/me", dependencies=[Depends(app.user)])
        app.include_router(router, prefix="/v1")
    document, expected = api.openapi(), plain.openapi()
    me, doc = (document["paths"][path]["get"] for path in ("/me", "/v1/docs/{id}"))
    assert document["paths"]["/open"] == expected["paths"]["/open"]
    assert document["components"] == expected["components"]
    assert me["security"] == doc["security"] == [{"OAuth2PasswordBearer": []}]
    assert (sorted(me["responses"]), sorted(doc["responses"])) == (
        ["200", "401", "403", "422"],
        ["200", "401", "403", "404", "422"],
    )
    assert doc["responses"]["403"] == {"description": "Ours"}
    fastapi.openapi.models.OpenAPI(**document)


def test_a_document_of_the_applications_own_is_completed_too(api):
    api.page("/me")
    api.guarded({"GET /me": "authenticated", "GET /openapi.json": "public"})
    api.openapi = lambda: fastapi.openapi.utils.get_openapi(title="Ours", version="1", routes=api.routes)
    document = api.send("GET /openapi.json").json()
    assert list(document["components"]["securitySchemes"]) == list(document["paths"]["/me"]["get"]["security"][0])


def test_mistakes_are_named_by_protect(api):
    def credentials(body: dict):
        pass

    with pytest.raises(InvalidInputError, match="before the body is parsed, but takes 'body'"):
        api.guarded({}, Depends(lambda given=Depends(credentials): None))  # noqa: B008
    with pytest.raises(InvalidInputError, match="needs the function"):
        api.guarded({}, Depends())
    with pytest.raises(InvalidInputError, match="needs a FastAPI application"):
        protect(Starlette(), library(), identify=Depends(api.user))


@pytest.mark.parametrize("change", ["solve_dependencies", "get_dependant", "route's name", "no cache", "own stack"])
def test_a_fastapi_that_solves_in_another_way_stops_protect(api, monkeypatch, change):
    solve = utils.solve_dependencies

    async def without_cache(**arguments):
        return await solve(**{**arguments, "dependency_cache": None})

    if change == "route's name":
        monkeypatch.delattr(fastapi.routing, "solve_dependencies")
    elif change == "no cache":
        monkeypatch.setattr(fastapi.routing, "solve_dependencies", without_cache)
    elif change == "own stack":
        monkeypatch.setattr(utils.AsyncExitStack, "push_async_exit", lambda self, exit: None)
    else:
        monkeypatch.delattr(utils, change)
    with pytest.raises(PolicyError, match="cannot follow"):
        api.guarded({})
