import functools

import flask
import flask_cors
import flask_login
import pytest
from flask.views import MethodView
from werkzeug.middleware.dispatcher import DispatcherMiddleware
from werkzeug.middleware.proxy_fix import ProxyFix
from werkzeug.routing import BaseConverter, Rule

from acl_flask import current_principal, guard, protect
from acl_middleware.errors import InvalidInputError, PolicyError
from tests.http.clients import call_wsgi
from tests.http.sites import DELETE, DISPLAY, from_header, library


class App(flask.Flask):
    def __init__(self, **options):
        super().__init__(__name__, **{"static_folder": None, **options})
        self.testing, self.secret_key, self.ran = True, "test", []

    def view(self, rule, on=None, **options):
        def view(**values):
            self.ran.append(values)
            return "ok"

        (on or self).add_url_rule(rule, options.pop("endpoint", rule), view, **options)
        return view

    def guarded(self, routes=None, identify=from_header, **options):
        return protect(self, library(routes), identify=identify, **options)

    def status(self, request, user=None, headers=None, **details):
        """The status, having checked that a view ran if, and only if, it is 200."""
        self.ran.clear()
        answer = call_wsgi(
            self, *request.split(), headers={"x-user": user, **(headers or {})} if user else headers, **details
        )
        assert len(self.ran) == (answer.status == 200)
        return answer.status


@pytest.fixture
def app():
    return App()


def test_nested_blueprints_and_routes_added_after_protect(app):
    app.guarded({"GET /api/v1/docs/{id}": DISPLAY})
    outer, inner = flask.Blueprint("outer", __name__), flask.Blueprint("inner", __name__, url_prefix="/v1")
    app.view("/docs/<int:number>", inner)
    app.view("/other", inner)
    outer.register_blueprint(inner)
    app.register_blueprint(outer, url_prefix="/api")
    app.register_blueprint(outer, url_prefix="/old", name="old")
    assert [app.status(f"GET {path}", "bob") for path in ("/api/v1/docs/7", "/api/v1/docs/8")] == [200, 403]
    assert [app.status(f"GET {path}", "boss") for path in ("/api/v1/other", "/old/v1/docs/7")] == [403, 403]


def test_a_rule_or_view_put_in_after_the_first_request(app):
    guard("public")(app.view("/a"))
    app.guarded()
    assert app.status("GET /a") == 200
    app.url_map.add(Rule("/b", endpoint="b"))
    app.view_functions["b"] = app.view_functions["/a"] = lambda: app.ran.append(1) or "ok"
    assert [app.status("GET /a", "boss"), app.status("GET /b", "boss")] == [403, 403]


@pytest.mark.parametrize("calls_the_original", [False, True])
def test_an_extension_that_replaces_dispatch_request_gets_no_way_around(app, calls_the_original):
    app.view("/docs/<id>")
    app.guarded({"GET /docs/{id}": DISPLAY})
    original = app.dispatch_request if calls_the_original else functools.partial(flask.Flask.dispatch_request, app)
    for _ in range(2):
        app.dispatch_request = lambda *arguments: original(*arguments)
        assert [app.status("GET /docs/8", "bob"), app.status("GET /docs/7", "bob")] == [403, 200]


def test_static_files(tmp_path):
    (tmp_path / "site.css").write_text("body {}")
    for routes, status in (({}, 403), ({"GET /static/{rest:path}": "public"}, 200)):
        app = App(static_folder=tmp_path, static_url_path="/static")
        app.guarded(routes)
        answer = call_wsgi(app, "GET", "/static/site.css")
        assert (answer.status, answer.body == b"body {}") == (status, status == 200)


def test_a_stricter_rule_below_a_static_folder_is_a_mistake(tmp_path):
    app = App(static_folder=tmp_path, static_url_path="/static")
    app.guarded({"GET /static/{rest:path}": "public", "GET /static/private/{rest:path}": "authenticated"})
    with pytest.raises(PolicyError, match="never be checked"):
        app.status("GET /static/private/a.txt")


def test_guard_on_a_function_survives_other_decorators(app):
    def logged(view):
        return functools.wraps(view)(lambda **values: view(**values))

    @app.get("/docs/<int:number>")
    @logged
    @guard(action="display", object="doc:{number}")
    def show(number):
        app.ran.append(number)
        return current_principal().target

    app.guarded()
    assert [app.status("GET /docs/7", "bob"), app.status("GET /docs/8", "bob")] == [200, 403]


def test_class_based_views_and_their_subclasses(app):
    @guard(**DISPLAY)
    class Doc(MethodView):
        def get(self, id):
            app.ran.append(id)
            return "ok"

        @guard(**DELETE)
        def delete(self, id):
            return self.get(id)

    class Decorated(MethodView):
        decorators = [guard("public")]
        get = Doc.get

    for cls in (Doc, type("Child", (Doc,), {}), Decorated, type("Heir", (Decorated,), {})):
        app.add_url_rule(f"/{cls.__name__}/<id>", view_func=cls.as_view(cls.__name__))
    app.guarded()
    assert [app.status(f"{method} /Doc/7", "bob") for method in ("GET", "HEAD", "DELETE")] == [200, 200, 403]
    assert [app.status("DELETE /Doc/7", "alice"), app.status("GET /Decorated/7")] == [200, 200]
    assert [app.status(request, "boss") for request in ("GET /Child/7", "DELETE /Child/7", "GET /Heir/7")] == [403] * 3


def test_a_rule_that_fits_two_routes_is_a_mistake_until_one_has_a_guard(app):
    app.view("/docs/<int:id>")
    by_name = app.view("/docs/<name>")
    with pytest.raises(PolicyError, match="fits more than one route"):
        app.guarded({"GET /docs/{id}": DISPLAY})
    guard("authenticated")(by_name)
    app.guarded({"GET /docs/{id}": DISPLAY})
    assert [app.status("GET /docs/8", "bob"), app.status("GET /docs/eight", "bob")] == [403, 200]


def test_a_rule_that_fits_two_hosts_breaks_only_those_routes():
    app = App(host_matching=True)
    app.guarded({"GET /": "public", "GET /other": "public"})
    app.view("/", host="localhost")
    app.view("/", host="admin.localhost", endpoint="admin")
    app.view("/other", host="localhost")
    with pytest.raises(PolicyError, match=r"admin\.localhost"):
        app.status("GET /")
    assert not app.ran
    assert app.status("GET /other") == 200


def test_a_guard_does_not_quietly_overrule_a_rule(app):
    guard("public")(app.view("/docs/<id>"))
    audit = app.guarded({"GET /docs/{id}": DISPLAY}).audit
    for attempt in (audit, lambda: app.status("GET /docs/8")):
        with pytest.raises(PolicyError, match="both a @guard and the route rule"):
            attempt()
    assert not app.ran


def test_a_mistake_in_a_guard_is_found_by_protect(app):
    guard(action="dispaly", object="doc:{id}")(app.view("/docs/<id>"))
    with pytest.raises(PolicyError, match=r"@guard on view.*Did you mean 'display'"):
        app.guarded()


def test_the_audit_is_logged_once(app, caplog):
    app.view("/docs/<int:id>", methods=["GET", "PUT"])
    audit = app.guarded({"GET /docs/{id}": DISPLAY, "GET /gone": "public"}).audit()
    assert (audit.unmapped, audit.unused) == (["PUT /docs/{id:int}"], ["GET /gone"])
    assert "The route PUT /docs/{id:int} is not mapped." in caplog.messages
    assert "GET /gone" not in caplog.text, "its route might still be added"
    for _ in range(2):
        app.status("GET /docs/7", "bob")
    assert [caplog.messages.count(line) for line in str(audit).splitlines()] == [1, 1]


def test_a_preflight_passes_but_an_options_view_is_guarded(app):
    app.view("/docs/<id>", methods=["DELETE"])
    app.view("/own", methods=["OPTIONS"])
    flask_cors.CORS(app)
    app.guarded({"DELETE /docs/{id}": DELETE})
    headers = {"origin": "http://localhost:3000", "access-control-request-method": "DELETE"}
    preflight, refusal = (call_wsgi(app, method, "/docs/7", headers=headers) for method in ("OPTIONS", "DELETE"))
    assert (preflight.status, refusal.status, app.ran) == (200, 403, [])
    assert "access-control-allow-origin" in preflight.headers.keys() & refusal.headers.keys()
    assert app.status("OPTIONS /own", headers=headers) == 403


def test_identity_from_the_session_and_from_a_later_before_request(app):
    app.view("/me")
    app.guarded({"GET /me": "authenticated"}, identify=lambda request: flask.g.user)
    app.before_request(lambda: setattr(flask.g, "user", flask.session.get("user")))
    client = app.test_client()
    assert (client.get("/me").status_code, app.ran) == (403, [])
    with client.session_transaction() as session:
        session["user"] = 5
    assert client.get("/me").status_code == 200


def test_identity_from_flask_login(app):
    @flask_login.LoginManager(app).request_loader
    def load(request):
        return from_header(request) and type("User", (flask_login.UserMixin,), {"id": from_header(request)})()

    app.view("/docs/<id>")
    app.guarded({"GET /docs/{id}": DISPLAY}, identify=lambda request: flask_login.current_user.get_id())
    assert [app.status("GET /docs/7", "bob"), app.status("GET /docs/7")] == [200, 403]


def test_error_handlers_answer_and_may_ask_for_the_principal(app):
    app.view("/docs/<id>")
    for status in (403, 404):
        app.register_error_handler(status, lambda error: (f"{current_principal().user}: {error.code}", error.code))
    app.guarded({"GET /docs/{id}": DISPLAY})
    bodies = [call_wsgi(app, "GET", path, headers={"x-user": "bob"}).body for path in ("/docs/8", "/nowhere")]
    assert (bodies, app.ran) == ([b"user:bob: 403", b"user:bob: 404"], [])


def test_an_error_handlers_answer_keeps_the_challenge(app):
    app.view("/me")
    app.register_error_handler(401, lambda error: ("Who are you?", 401))
    app.guarded({"GET /me": "authenticated"}, challenge="Bearer")
    answer = call_wsgi(app, "GET", "/me")
    assert (answer.body, answer.headers["www-authenticate"], app.ran) == (b"Who are you?", "Bearer", [])


@pytest.mark.parametrize("read", [lambda request: request.form, lambda request: request.get_data()])
def test_a_body_that_was_read_before_the_check(app, read):
    app.view("/save", methods=["POST"])
    app.before_request(lambda: read(flask.request) and None)
    app.guarded({"POST /save": {"action": "display", "object": "doc:{form.id}"}})
    form = {"content-type": "application/x-www-form-urlencoded"}
    assert [app.status("POST /save", "bob", form, body=b) for b in (b"id=7", b"id=8", b"id=7&id=8")] == [200, 403, 400]


def test_the_view_may_read_a_checked_body_as_a_stream(app):
    app.add_url_rule("/save", "save", lambda: flask.request.stream.read(), methods=["POST"])
    app.guarded({"POST /save": {"action": "display", "object": "doc:{json.id}"}})
    assert app.test_client().post("/save", json={"id": 7}, headers={"x-user": "bob"}).data == b'{"id": 7}'


def test_values_that_a_preprocessor_takes_or_changes(app):
    @app.url_value_preprocessor
    def take(endpoint, values):
        values.pop("folder")
        values["id"] += 1

    app.view("/<int:folder>/<int:id>")
    app.guarded({"GET /{folder}/{id}": {**DISPLAY, "within": "folder:{folder}"}})
    assert [app.status(f"GET {path}", "bob") for path in ("/1/6", "/2/6", "/1/7")] == [200, 403, 403]


def test_a_converter_that_returns_an_object_needs_a_resolver(app):
    app.url_map.converters["row"] = type("Row", (BaseConverter,), {"to_python": lambda self, value: object()})
    app.view("/docs/<row:id>")
    app.guarded({"GET /docs/{id}": DISPLAY})
    with pytest.raises(PolicyError, match="resolver"):
        app.status("GET /docs/7", "boss")
    assert not app.ran


def test_under_a_dispatcher_and_proxyfix(app):
    app.view("/docs/<id>")
    app.guarded({"GET /docs/{id}": DISPLAY})
    app.wsgi_app = ProxyFix(DispatcherMiddleware(None, {"/d": app.wsgi_app}), x_prefix=1)
    headers = {"x-forwarded-prefix": "/docs/7"}
    assert [app.status(f"GET /d/docs/{key}", "bob", headers) for key in (7, 8)] == [200, 403]


def test_a_websocket_rule_needs_a_ws_rule(app):
    app.view("/a", websocket=True)
    app.view("/b", websocket=True)
    app.guarded({"WS /a": "public", "* /b": "public"})
    upgrade = {"connection": "upgrade", "upgrade": "websocket"}
    assert [app.status("GET /a", headers=upgrade), app.status("GET /b", headers=upgrade)] == [200, 403]


def test_a_stream_is_not_buffered(app):
    def chunks():
        yield current_principal().user
        app.ran.append("second")
        yield "!"

    app.add_url_rule("/", "stream", lambda: flask.stream_with_context(chunks()))
    app.guarded({"GET /": "authenticated"})
    with app.test_client().get("/", headers={"x-user": "bob"}) as response:
        assert (next(response.response), app.ran) == (b"user:bob", [])


def test_misuse(app):
    with pytest.raises(RuntimeError, match="needs a request"):
        current_principal()
    with pytest.raises(InvalidInputError, match="WSGIMiddleware"):
        protect(app.wsgi_app, library(), identify=from_header)
    with pytest.raises(InvalidInputError, match="must be an ACL"):
        protect(app, "policy.toml", identify=from_header)
    app.guarded()
    with pytest.raises(InvalidInputError, match="already protected"):
        app.guarded()
    for misuse in (guard, lambda: guard(print), lambda: guard("open"), lambda: guard("public", action="edit")):
        with pytest.raises(PolicyError, match="Write @guard"):
            misuse()
    with pytest.raises(PolicyError, match="already has another"):
        guard("public")(guard("authenticated")(lambda: None))


@pytest.mark.parametrize("routes", [{}, {"OPTIONS /docs/{id}": "public"}])
@pytest.mark.parametrize("order", [1, -1])
def test_cross_origin_answers_a_preflight_and_the_view_does_not_run(app, routes, order):
    def view(id):
        app.ran.append(id)
        return "ok"

    for decorator in (guard(**DELETE), flask_cors.cross_origin())[::order]:
        view = decorator(view)
    app.delete("/docs/<id>")(view)
    assert str(app.guarded(routes).audit()).startswith("Every route is mapped")
    headers = {"origin": "http://localhost:3000", "access-control-request-method": "DELETE"}
    preflight = call_wsgi(app, "OPTIONS", "/docs/7", headers=headers)
    assert (preflight.status, "DELETE" in preflight.headers["access-control-allow-methods"], app.ran) == (200, True, [])
    assert [app.status("DELETE /docs/7", user) for user in ("bob", "alice")] == [403, 200]
    app.config["CORS_AUTOMATIC_OPTIONS"] = False
    assert app.status("OPTIONS /docs/7", headers=headers) == 403


def test_one_rule_covers_rules_that_are_spelled_alike_as_flask_restx_makes_them(app):
    app.view("/", endpoint="doc")
    app.view("/", endpoint="root")
    app.guarded({"GET /": "authenticated"})
    assert [app.status("GET /", "bob"), app.status("GET /")] == [200, 403]


def test_a_view_may_raise_the_limit_on_a_body_that_was_checked(app):
    @app.post("/<int:limit>")
    def save(limit):
        flask.request.max_content_length = limit or None
        app.ran.append(flask.request.form["text"])
        return "ok"

    app.config["MAX_CONTENT_LENGTH"] = 10
    app.guarded({"POST /{limit}": {"action": "display", "object": "doc:{form.id}"}})
    form = {"content-type": "application/x-www-form-urlencoded"}
    statuses = [app.status(f"POST /{limit}", "bob", form, body=b"id=7&text=" + b"x" * 50) for limit in (100, 20, 0)]
    assert statuses == [200, 413, 413]


def test_json_that_was_parsed_before_the_check_is_checked_as_the_view_gets_it(app):
    @app.before_request
    def lower_the_keys():
        flask.request.json.update({key.lower(): value for key, value in flask.request.json.items()})

    app.view("/show", methods=["POST"])
    app.guarded({"POST /show": {"action": "display", "object": "doc:{json.id}"}})
    headers = {"content-type": "application/json"}
    bodies = [b'{"ID": 7}', b'{"id": 7, "ID": 8}', b'{"id": 7.0}', b'{"id": true}']
    assert [app.status("POST /show", "bob", headers, body=body) for body in bodies] == [200, 403, 400, 400]
