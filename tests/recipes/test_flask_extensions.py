"""The recipes of docs/integrations.md, on the real packages."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import flask
import pytest
from flask_admin import Admin
from flask_admin.contrib.sqla import ModelView
from flask_httpauth import HTTPBasicAuth, HTTPTokenAuth
from flask_jwt_extended import (
    JWTManager,
    create_access_token,
    create_refresh_token,
    get_jwt,
    get_jwt_identity,
    jwt_required,
    verify_jwt_in_request,
)
from flask_login import LoginManager, UserMixin, login_user
from flask_migrate import Migrate
from flask_sqlalchemy import SQLAlchemy
from flask_wtf import CSRFProtect
from sqlalchemy import inspect

from acl_flask import FlaskACL, current_principal, guard
from acl_middleware import ROOT, AccessDenied, Identity, ignore_acl_tables
from acl_middleware.admin import mount_admin
from tests.support.needs import PROJECT
from tests.test_docs import blocks_of

POLICY = {
    "actions": {"administer": {}},
    "controllers": {"post": {"actions": {"show": {"requires": "read", "allow": ["everyone"]}}}},
    "routes": {"GET /posts/{id}": {"action": "show", "object": "post:{id}"}},
}


@pytest.fixture
def site(sqlite_url):
    """Ann and the group `staff` may read post 1. Root is a manager."""
    app, db, ran = flask.Flask(__name__, static_folder=None), SQLAlchemy(), []
    app.config.update(SQLALCHEMY_DATABASE_URI=sqlite_url, SECRET_KEY="k" * 32)
    db.init_app(app)

    class Post(db.Model):
        id = db.Column(db.Integer, primary_key=True)

    def protect(identify, decorator=lambda view: view, routes=None, **options):
        acl = FlaskACL(db, policy=[POLICY, {"routes": routes or {}}], identify=identify, **options)
        acl.bind(Post, "post")
        acl.init_app(app)
        app.get("/posts/<int:id>", endpoint="show")(decorator(lambda id: ran.append(current_principal()) or "shown"))
        with app.app_context():
            db.create_all()
            acl.migrate()
            db.session.add(Post())
            db.session.commit()
            acl.grant("user:ann", "read", "post:1")
            acl.grant("group:staff", "read", "post:1")
            acl.assign("user:root", "role:manager", ROOT)
        return acl

    yield SimpleNamespace(app=app, db=db, Post=Post, ran=ran, protect=protect, client=app.test_client())
    with app.app_context():
        db.engine.dispose()


def by_header(request):
    return request.headers.get("x-user")


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def documented_options(package):
    """What the package's recipe passes to `FlaskACL`."""
    (block,) = (each for each in blocks_of(PROJECT / "docs/integrations.md") if f"from {package} " in each.code)
    names = {"app": flask.Flask(__name__), "db": None, "FlaskACL": lambda db, policy, **options: options}
    exec(block.code, names)
    return names["acl"]


@pytest.mark.parametrize("own_handler", [False, True])
def test_flask_login(site, own_handler):
    deactivated = set()

    class User(UserMixin):
        def __init__(self, id):
            self.id = id

        @property
        def is_active(self):
            return self.id not in deactivated

    login = LoginManager(site.app)
    login.user_loader(User)
    login.login_view = "sign_in"
    if own_handler:
        login.unauthorized_handler(lambda: flask.redirect("/welcome"))

    @site.app.get("/login")
    @guard("public")
    def sign_in():
        return str(login_user(User(flask.request.args["name"])))

    site.protect(**documented_options("flask_login"))
    site.app.register_error_handler(401, lambda error: login.unauthorized())

    assert site.client.get("/posts/1").location == ("/welcome" if own_handler else "/login?next=%2Fposts%2F1")
    site.client.get("/login?name=bob")
    assert site.client.get("/posts/1").status_code == 403
    assert site.ran == []
    site.client.get("/login?name=ann")
    assert site.client.get("/posts/1").text == "shown"
    deactivated.add("ann")
    assert (site.client.get("/posts/1").status_code, len(site.ran)) == (302, 1)


@pytest.mark.parametrize("scheme", ["Basic", "Bearer"])
def test_flask_httpauth(site, scheme):
    if scheme == "Basic":
        auth = HTTPBasicAuth()
        auth.verify_password(lambda name, password: name if password == "right" else None)
        ann, bob, wrong = ({"auth": pair} for pair in [("ann", "right"), ("bob", "right"), ("ann", "wrong")])
    else:
        auth = HTTPTokenAuth()
        auth.verify_token({"a": "ann", "b": "bob"}.get)
        ann, bob, wrong = ({"headers": bearer(token)} for token in "abc")

    @auth.login_required(optional=True)
    def identify(request):
        return auth.current_user() or None

    site.protect(identify, auth.login_required, challenge=f'{scheme} realm="blog"')
    for credentials in ({}, wrong):
        refused = site.client.get("/posts/1", **credentials)
        assert (refused.status_code, refused.headers["WWW-Authenticate"]) == (401, f'{scheme} realm="blog"')
    assert site.client.get("/posts/1", **bob).status_code == 403
    assert site.ran == []
    assert site.client.get("/posts/1", **ann).text == "shown"


def test_flask_jwt_extended(site):
    JWTManager(site.app).token_in_blocklist_loader(lambda header, claims: claims.get("revoked", False))

    def identify(request):
        if verify_jwt_in_request(optional=True):
            return Identity(get_jwt_identity(), groups=get_jwt().get("groups", []))
        return None

    site.protect(identify, jwt_required(), {"POST /refresh": "public"}, challenge="Bearer")
    site.app.post("/refresh")(jwt_required(refresh=True)(lambda: "fresh"))
    with site.app.app_context():
        ann, bob, refresh = create_access_token("ann"), create_access_token("bob"), create_refresh_token("ann")
        staff = create_access_token("bob", additional_claims={"groups": ["staff"]})
        revoked = create_access_token("ann", additional_claims={"revoked": True})

    assert site.client.get("/posts/1").status_code == 401
    answers = [site.client.get("/posts/1", headers=bearer(token)) for token in (bob, revoked, refresh, ann[:-9])]
    assert [answer.status_code for answer in answers] == [403, 401, 422, 422]
    assert answers[1].json == {"msg": "Token has been revoked"}
    assert site.ran == []
    assert [site.client.get("/posts/1", headers=bearer(token)).text for token in (ann, staff)] == ["shown"] * 2
    assert site.client.post("/refresh", headers=bearer(refresh)).text == "fresh"


@pytest.mark.filterwarnings("ignore:'get_engine' is deprecated")  # in Flask-Migrate's own template
def test_flask_migrate_leaves_the_tables_alone(site, tmp_path, monkeypatch):
    monkeypatch.setattr("logging.config.fileConfig", lambda *_: None)  # which would silence the other tests' loggers
    monkeypatch.chdir(tmp_path)
    Migrate(site.app, site.db, include_name=ignore_acl_tables)
    site.protect(by_header)

    class Tag(site.db.Model):
        id = site.db.Column(site.db.Integer, primary_key=True)

    for line in ("db init", "db migrate", "db upgrade", "acl migrate"):
        result = site.app.test_cli_runner().invoke(args=line.split())
        assert result.exit_code == 0, result.output
    (revision,) = tmp_path.glob("migrations/versions/*.py")
    assert "acl_" not in revision.read_text()
    with site.app.app_context():
        assert inspect(site.db.engine).has_table("tag")
    assert site.client.get("/posts/1", headers={"x-user": "ann"}).text == "shown"


@pytest.mark.parametrize("csrf_first", [True, False])
def test_flask_wtf_and_the_admin_pages(site, csrf_first):
    if csrf_first:
        CSRFProtect(site.app)
    acl = site.protect(lambda request: "root", routes={"POST /own": "public"})
    site.app.post("/own", endpoint="own")(lambda: site.ran.append("own"))
    mount_admin(site.app, acl)
    if not csrf_first:
        CSRFProtect(site.app)

    with site.app.app_context():
        acl.add_member("group:guests", member="user:bob")  # or the page would ask whether the name is a typo
    address = "/acl/party?name=group:staff"
    token = re.search(r'name="token" value="(.*?)"', site.client.get(address).text)[1]

    def add_bob(token):
        status = site.client.post(address, data={"token": token, "do": "add", "member": "user:bob"}).status_code
        with site.app.app_context():
            return status, acl.check("user:bob", "show", "post:1").allowed

    assert add_bob("forged") == (403, False)
    assert add_bob(token) == (303, True)
    assert site.client.post("/own").status_code == 400
    assert site.ran == []


def test_flask_admin(site):
    acl = site.protect(by_header, routes={"* /admin/**": {"action": "administer"}})
    Admin(site.app).add_view(ModelView(site.Post, site.db))
    assert site.app.test_cli_runner().invoke(args=["acl", "routes"]).exit_code == 0

    def delete_as(user):
        status = site.client.post("/admin/post/delete/", data={"id": 1}, headers={"x-user": user}).status_code
        with site.app.app_context():
            return status, site.db.session.query(site.Post).count(), acl.objects("user:ann", "show", "post")

    for path in ("/admin/", "/admin/post/", "/admin/static/admin/js/form.js"):
        statuses = [
            site.client.get(path, headers={"x-user": user}, buffered=True).status_code for user in ("ann", "root")
        ]
        assert statuses == [403, 200]
    assert delete_as("ann") == (403, 1, ["post:1"])
    assert delete_as("root") == (302, 0, [])


def test_a_background_job_is_checked_when_it_runs(site):
    acl = site.protect(lambda request: Identity("bob", groups=["staff"]))
    site.client.get("/posts/1")
    queued = pickle.dumps(site.ran[0].identity)

    def job():
        with site.app.app_context():
            return acl.require(pickle.loads(queued), "show", "post:1")

    with ThreadPoolExecutor(1) as worker:
        assert worker.submit(job).result()
        with site.app.app_context():
            acl.deny("user:bob", "read", "post:1")
        with pytest.raises(AccessDenied):
            worker.submit(job).result()
