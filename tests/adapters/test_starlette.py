import asyncio
import copy

import pytest
from starlette.applications import Starlette
from starlette.authentication import AuthCredentials, AuthenticationBackend, SimpleUser
from starlette.background import BackgroundTask
from starlette.endpoints import HTTPEndpoint
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.authentication import AuthenticationMiddleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import PlainTextResponse, StreamingResponse
from starlette.routing import BaseRoute, Host, Match, Mount, Route, Router
from starlette.staticfiles import StaticFiles

from acl_middleware.errors import InvalidInputError, PolicyError
from acl_starlette import current_principal, guard, protect
from tests.http.clients import call_asgi, make_scope, run_lifespan
from tests.http.sites import DELETE, DISPLAY, from_header, library


def test_routes_bind_through_mounts_and_hosts(probe):
    docs = Starlette(routes=[Route("/docs/{key:int}", probe.handler()), Route("/other", probe.handler())])
    routes = [Host("localhost", Router([Mount("/f/{number}", routes=[Mount("/api", docs)])]))]
    probe.protect(Starlette(routes=routes), {"GET /f/{f}/api/docs/{id}": {**DISPLAY, "within": "folder:{f}"}})
    paths = ["1/api/docs/7", "2/api/docs/7", "2/api/docs/8", "1/api/other", "1/api/nowhere", "1/api/docs/7/"]
    assert probe.statuses("bob", *(f"GET /f/{path}" for path in paths)) == [200, 403, 403, 403, 404, 307]


def test_one_router_at_two_prefixes_has_two_sets_of_rules(probe):
    shared = Router([Route("/{id}", probe.handler())])
    app = Starlette(routes=[Mount(prefix, shared) for prefix in ("/open", "/docs", "/unmapped")])
    probe.protect(app, {"GET /open/{id}": "public", "GET /docs/{id}": DISPLAY})
    assert probe.statuses("bob", "GET /open/8", "GET /docs/8", "GET /docs/7", "GET /unmapped/7") == [200, 403, 200, 403]


def test_routes_shared_between_applications(probe):
    routes = [Route("/", probe.handler())]
    apps = [Starlette(routes=routes) for _ in range(3)]
    probe.protect(apps[0], {"GET /": "public"})
    probe.protect(apps[1], {"GET /": "authenticated"})
    assert [call_asgi(app, "GET", "/").status for app in apps * 2] == [200, 403, 200] * 2
    assert len(probe.ran) == 4


CHANGES = {
    "append": lambda router, route: router.routes.append(route),
    "insert": lambda router, route: router.routes.insert(0, route),
    "extend": lambda router, route: router.routes.extend(iter([route])),
    "add": lambda router, route: router.routes.__iadd__([route]),
    "replace": lambda router, route: router.routes.__setitem__(0, route),
    "assign": lambda router, route: setattr(router, "routes", [route]),
    "mount": lambda router, route: router.mount("", Router([route])),
    "default": lambda router, route: setattr(router, "default", route.app),
}


@pytest.mark.parametrize("prefix", ["", "/inner"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_route_added_while_serving_is_guarded(probe, change, prefix):
    inner = Router([Route("/first", probe.handler())])
    app = Starlette(routes=[Route("/first", probe.handler()), Mount("/inner", inner)])
    probe.protect(app, {f"GET {prefix}/first": "public", f"GET {prefix}/docs/{{id}}": DISPLAY})
    assert probe.statuses(None, f"GET {prefix}/first") == [200]
    CHANGES[change](inner if prefix else app.router, Route("/late", probe.handler()))
    assert probe.statuses("boss", f"GET {prefix}/late") == [403]
    (inner if prefix else app.router).routes.insert(0, Route("/docs/{id}", probe.handler()))
    assert probe.statuses("bob", f"GET {prefix}/docs/7", f"GET {prefix}/docs/8") == [200, 403]


def test_a_route_added_in_the_middle_of_routing_is_refused(probe):
    app = Starlette()

    class Adding(BaseRoute):
        def matches(self, scope):
            app.router.add_route("/late", probe.handler())
            return Match.NONE, {}

    app.routes.append(Adding())
    probe.protect(app)
    assert probe.statuses("boss", "GET /late") == [403]


def test_a_copied_route_and_a_replaced_mounted_application_are_guarded(probe):
    route, mount = Route("/a", probe.handler()), Mount("/m", routes=[Route("/a", probe.handler())])
    probe.protect(Starlette(routes=[route, mount]), {"GET /a": "public", "GET /m/a": "public"})
    assert probe.statuses(None, "GET /a", "GET /m/a") == [200, 200]
    clone = copy.copy(route)
    vars(clone).update(vars(Route("/b", probe.handler())))
    probe.app.routes.append(clone)
    mount.app = probe.raw_app()
    assert probe.statuses("boss", "GET /b", "GET /m/a") == [403, 403]


def test_a_mount_that_cannot_be_seen_into_is_mapped_as_a_whole(probe):
    mounts = [Mount("/closed", probe.raw_app()), Mount("/docs", probe.raw_app())]
    app = Starlette(routes=[*mounts, Mount("/marked", guard("authenticated")(probe.raw_app()))])
    audit = probe.protect(app, {"GET /docs/{id:path}": DISPLAY}).audit()
    assert audit.unmapped == ["* /closed/{rest:path}"]
    requests = ["GET /closed/x", "GET /docs/7", "GET /docs/8", "POST /docs/7", "POST /marked/x/y"]
    assert probe.statuses("bob", *requests) == [403, 200, 403, 403, 200]
    assert probe.statuses(None, "GET /marked/") == [403]
    assert probe.statuses("bob", "GET /docs/7?_method=DELETE") == [403]


def test_a_stricter_rule_below_such_a_mount_is_a_mistake(probe):
    hidden = CORSMiddleware(Router([Route("/docs/{id}", probe.handler())]))
    probe.protect(
        Starlette(routes=[Mount("/api", hidden)]), {"* /api/{rest:path}": "public", "GET /api/docs/{id}": DISPLAY}
    )
    with pytest.raises(PolicyError, match="never be checked"):
        probe.statuses(None, "GET /api/docs/8")
    assert not probe.ran


def test_a_mounts_rule_covers_its_routes_that_have_none(probe):
    routes = [Route("/docs/{id}", probe.handler()), Route("/other/{id}", probe.handler(), methods=["GET", "PUT"])]
    app = Starlette(routes=[Mount("/{number}", routes=routes)])
    rules = {"GET /{f}/{rest:path}": {"action": "list", "object": "folder:{f}"}, "GET /{f}/docs/{id}": DISPLAY}
    assert probe.protect(app, rules).audit().unmapped == ["PUT /{number}/other/{id}"]
    assert probe.statuses("alice", "GET /1/other/x", "GET /2/other/x", "PUT /1/other/x", "GET /1/docs/8") == [
        200,
        403,
        403,
        403,
    ]


def test_a_rule_for_a_catch_all_route_does_not_open_its_neighbours(probe):
    routes = [Route("/secret", probe.handler()), Route("/{page:path}", probe.handler())]
    probe.protect(Starlette(routes=[Mount("/app", routes=routes)]), {"GET /app/{rest:path}": "public"})
    assert probe.statuses(None, "GET /app/page", "GET /app/secret") == [200, 403]


def test_two_parameters_of_one_name_are_a_mistake(probe):
    app = Starlette(routes=[Mount("/{id}", routes=[Route("/{id}", probe.handler())])])
    with pytest.raises(PolicyError, match="two parameters of one name"):
        probe.protect(app, {"GET /{id}/{other}": DISPLAY})


def test_a_mounted_application_with_its_own_guard_must_pass_both(probe):
    inner = Starlette(routes=[Route("/docs/{id}", probe.handler())])
    protect(inner, library({"GET /docs/{id}": DISPLAY}), identify=lambda request: "bob")
    probe.protect(Starlette(routes=[Mount("/in", inner)]), {"* /in/{rest:path}": "authenticated"})
    assert probe.statuses("eve", "GET /in/docs/7", "GET /in/docs/8") == [200, 403]
    assert probe.statuses(None, "GET /in/docs/7") == [403]


def test_a_protected_application_mounted_in_another(probe):
    probe.protect(Starlette(routes=[Route("/docs/{id}", probe.handler())]), {"GET /docs/{id}": DISPLAY})
    probe.app = Starlette(routes=[Mount("/{id}", probe.app)])
    assert probe.statuses("bob", "GET /8/docs/7", "GET /7/docs/8") == [200, 403]


def test_a_mounts_middleware_can_neither_retry_nor_rebuild_its_way_past_the_guard(probe):
    def retrying(app):
        async def discard(message):
            pass

        async def middleware(scope, receive, send):
            await app(scope, receive, discard)
            probe.ran.clear()
            await app({**scope, "path": "/retry/secret"}, receive, send)

        middleware.app = app
        return middleware

    def rebuilding(app):
        async def middleware(scope, receive, send):
            await app({key: value for key, value in scope.items() if "acl" not in key}, receive, send)

        middleware.app = app
        return middleware

    routes = [Route("/open", probe.handler()), Route("/secret", probe.handler())]
    mounts = [
        Mount(p, routes=routes, middleware=[Middleware(m)]) for p, m in (("/retry", retrying), ("/new", rebuilding))
    ]
    probe.protect(Starlette(routes=mounts), {"GET /retry/open": "public"})
    assert probe.statuses(None, "GET /retry/open") == [403]
    with pytest.raises(RuntimeError, match="dropped keys"):
        probe.statuses(None, "GET /new/secret")
    assert not probe.ran


def test_static_files(tmp_path, probe):
    (tmp_path / "site.css").write_text("body {}")
    app = Starlette(routes=[Mount(prefix, StaticFiles(directory=tmp_path)) for prefix in ("/static", "/private")])
    probe.protect(app, {"GET /static/{rest:path}": "public"})
    assert call_asgi(app, "GET", "/static/site.css").body == b"body {}"
    assert probe.statuses("boss", "GET /private/site.css") == [403]


def test_a_route_of_an_unknown_class_is_refused_and_reported(probe):
    class Anything(BaseRoute):
        handle = staticmethod(probe.raw_app())

        def matches(self, scope):
            return Match.FULL, {}

    audit = probe.protect(Starlette(routes=[Anything()]), {"* /{rest:path}": "public"}).audit()
    assert (audit.unmapped, audit.unused) == (["* /{rest:path}"], ["* /{rest:path}"])
    assert probe.statuses("boss", "GET /x") == [403]


def test_class_based_views_and_their_subclasses(probe):
    @guard(**DISPLAY)
    class Doc(HTTPEndpoint):
        get = staticmethod(probe.handler())

        @guard(**DELETE)
        async def delete(self, request):
            return await self.get(request)

    class Child(Doc):
        pass

    audit = probe.protect(Starlette(routes=[Route("/doc/{id}", Doc), Route("/child/{id}", Child)])).audit()
    assert audit.unmapped == ["DELETE /child/{id}", "GET /child/{id}"]
    assert probe.statuses("bob", "GET /doc/7", "HEAD /doc/7", "DELETE /doc/7", "PUT /doc/7") == [200, 200, 403, 405]
    assert probe.statuses("alice", "DELETE /doc/7", "GET /child/7", "DELETE /child/7") == [200, 403, 403]


def test_a_preflight_passes_but_an_options_handler_is_guarded(probe):
    app = Starlette(routes=[Route("/docs/{id}", probe.handler(), methods=["DELETE", "OPTIONS"])])
    probe.protect(app, {"DELETE /docs/{id}": DELETE})
    app.add_middleware(CORSMiddleware, allow_origins=["*"], allow_methods=["*"])
    headers = {"origin": "http://localhost:3000", "access-control-request-method": "DELETE"}
    preflight, refusal = (call_asgi(app, method, "/docs/7", headers=headers) for method in ("OPTIONS", "DELETE"))
    assert (preflight.status, refusal.status, probe.ran) == (200, 403, [])
    assert refusal.headers["access-control-allow-origin"] == "*"
    assert probe.statuses("boss", "OPTIONS /docs/7") == [403]


def test_identity_from_authentication_middleware_added_later(probe):
    class Backend(AuthenticationBackend):
        async def authenticate(self, connection):
            return from_header(connection) and (AuthCredentials(), SimpleUser(from_header(connection)))

    app = Starlette(routes=[Route("/docs/{id}", probe.handler())])
    probe.protect(app, {"GET /docs/{id}": DISPLAY}, identify=lambda request: request.user.display_name or None)
    app.add_middleware(BaseHTTPMiddleware, dispatch=lambda request, call_next: call_next(request))
    app.add_middleware(AuthenticationMiddleware, backend=Backend())
    assert probe.statuses("bob", "GET /docs/7") + probe.statuses(None, "GET /docs/7") == [200, 403]


@pytest.mark.parametrize("key", [401, HTTPException])
def test_the_applications_exception_handler_answers(probe, key):
    def answer(request, error):
        return PlainTextResponse(request.scope["acl.principal"].target, error.status_code)

    app = Starlette(routes=[Route("/docs/{id}", probe.handler())], exception_handlers={key: answer})
    probe.protect(app, {"GET /docs/{id}": DISPLAY}, challenge="Bearer")
    refusal = call_asgi(app, "GET", "/docs/7")
    assert (refusal.status, refusal.body, refusal.headers["www-authenticate"], probe.ran) == (
        401,
        b"doc:7",
        "Bearer",
        [],
    )


def test_streams_and_background_tasks_are_not_delayed(probe):
    events = []

    async def chunks():
        for chunk in ("a", "b"):
            events.append(f"made {chunk}")
            yield chunk

    def stream(request):
        return StreamingResponse(chunks(), background=BackgroundTask(lambda: events.append(current_principal().user)))

    async def send(message):
        events.append(message.get("body"))

    probe.protect(Starlette(routes=[Route("/", stream)]), {"GET /": "authenticated"})
    asyncio.run(probe.app(make_scope("GET", "/", {"x-user": "bob"}), asyncio.Event().wait, send))
    assert events == [None, "made a", b"a", "made b", b"b", b"", "user:bob"]


def test_the_audit_is_logged_at_start_up(probe, caplog):
    audit = probe.protect(Starlette(routes=[Route("/a", probe.handler())]), {"GET /gone": "public"}).audit()
    assert run_lifespan(probe.app) == ["lifespan.startup.complete", "lifespan.shutdown.complete"]
    assert (audit.unmapped, audit.unused) == (["GET /a"], ["GET /gone"])
    assert [caplog.messages.count(line) for line in str(audit).splitlines()] == [1, 1]


def test_a_mistake_in_later_routes_fails_the_start_up(probe):
    probe.protect(Starlette(), {"GET /docs/{id}": DISPLAY})
    probe.app.routes.extend(Route(path, probe.handler()) for path in ("/docs/{id:int}", "/docs/{name}"))
    sent = []
    with pytest.raises(PolicyError, match="fits more than one route"):
        run_lifespan(probe.app, sent)
    assert sent == ["lifespan.startup.failed"]


@pytest.mark.parametrize("name", ["app", "__call__"])
def test_a_router_that_routes_in_its_own_way_is_not_trusted(probe, name):
    hidden = Route("/{id}", probe.handler())
    router = type("Versioned", (Router,), {name: lambda self, *arguments: hidden(*arguments)})()
    assert probe.protect(Starlette(routes=[Mount("/docs", router)])).audit().unmapped == ["* /docs/{rest:path}"]
    assert probe.statuses("boss", "GET /docs/7") == [403]
    app = Starlette()
    app.router = router
    with pytest.raises(InvalidInputError, match="Versioned routes requests in its own way"):
        probe.protect(app)


def test_a_router_put_in_after_protect_serves_nothing(probe):
    probe.protect(Starlette())
    probe.app.router = Router([Route("/", probe.handler())])
    with pytest.raises(InvalidInputError, match="replaced after protect"):
        probe.statuses("boss", "GET /")
    assert not probe.ran


def test_misuse(probe):
    with pytest.raises(RuntimeError, match="needs a request"):
        current_principal()
    with pytest.raises(InvalidInputError, match="ASGIMiddleware"):
        probe.protect(probe.raw_app())
    probe.protect(Starlette())
    with pytest.raises(InvalidInputError, match="already protected"):
        probe.protect(probe.app)
