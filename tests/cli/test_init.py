"""`acl init` and `acl lint --app` on applications shaped as their frameworks' tutorials shape them."""

import json
import re
import sys
from pathlib import Path

import pytest

from tests.cli.running import run

APPS = Path(__file__).parent / "apps"
PROTECT = """
from acl_middleware import ACL
from {adapter} import guard, protect

acl = ACL("sqlite://", policy="policy.toml")
protect(app, acl, identify=lambda request: None)
"""
ADAPTERS = {"microblog": "acl_flask", "full_stack": "acl_starlette"}


def source(name, protected=True):
    return (APPS / f"{name}.py").read_text() + (PROTECT.format(adapter=ADAPTERS[name]) if protected else "")


def adopt(write_app, policy, name):
    """Do what the file says. Returns its text, and each route's rule in a few words."""
    write_app(source(name, protected=False))
    policy.unlink()
    run("init --app blog")
    text = policy.read_text()
    policy.write_text(re.sub(r"(?m)^#(?=\S)", "", text))
    bindings = "\n".join(re.findall(r"(?m)^#   (acl\.bind.*)", text))
    del sys.modules["blog"]
    write_app(source(name), bindings)
    assert json.loads(run("lint --app blog --json").stdout) == {"errors": [], "warnings": []}
    routes = json.loads(run("routes --app blog --json").stdout)["routes"]
    words = (rule if isinstance(rule := route["rule"], str) else " ".join(rule.values()) for route in routes)
    return text, dict(zip((f"{route['method']} {route['path']}" for route in routes), words, strict=True))


def test_a_flask_tutorial(write_app, policy):
    text, rules = adopt(write_app, policy, "microblog")
    expected = {
        "GET /static/{filename:path}": "public",
        "POST /auth/login": "public",
        "POST /auth/reset_password/{token}": "public",
        "GET /": "authenticated",
        "POST /index": "authenticated",
        "GET /explore/page/{page:int}": "authenticated",
        "GET /user/{username}": "show user:{username} username",
        "POST /follow/{username}": "follow user:{username} username",
        "POST /send_message/{recipient}": "authenticated",
        "GET /post/{id:int}": "show post:{id}",
        "GET /posts/{language}": "public",
        "GET /edit/{id:int}": "edit post:{id}",
        "POST /post/{post_id:int}/delete": "delete post:{post_id}",
        "GET /api/users/{id:int}": "show user:{id}",
        "PUT /api/users/{id:int}": "edit user:{id}",
        "GET /api/users": "public",
        "POST /api/tokens": "authenticated",
        "DELETE /api/tokens": "administer",
        "GET /reports/daily": "authenticated",
        "GET /manage/": "administer",
        "POST /manage/post/delete/": "administer",
    }
    assert {key: rules[key] for key in expected} == expected
    assert re.findall(r'"\* (\S+)"', text) == ["/reports/**", "/manage/**"]
    assert 'acl.bind(Post, "post", live=True, roles={"owner": Post.user_id})' in text
    assert re.search(r'#show += { requires = "read", allow = \["everyone"\] }\n#edit += { requires = "write"', text)
    assert re.search(r'#follow += { requires = "read", allow = \["authenticated"\] }', text)


def test_a_fastapi_template(write_app, policy):
    text, rules = adopt(write_app, policy, "full_stack")
    assert {key.replace("/api/v1", ""): rule for key, rule in rules.items()} == {
        "GET /openapi.json": "public",
        "GET /docs": "public",
        "GET /docs/oauth2-redirect": "public",
        "GET /redoc": "public",
        "POST /login/access-token": "public",
        "POST /password-recovery/{email}": "public",
        "POST /password-recovery-html-content/{email}": "administer",
        "GET /users/": "administer",
        "GET /users/me": "authenticated",
        "PATCH /users/me/password": "authenticated",
        "POST /users/signup": "public",
        "GET /users/{user_id}": "show user:{user_id}",
        "DELETE /users/{user_id}": "administer",
        "GET /items/": "authenticated",
        "GET /items/{id}": "show item:{id}",
        "PUT /items/{id}": "edit item:{id}",
        "DELETE /items/{id}": "delete item:{id}",
        "POST /utils/test-email/": "administer",
        "POST /utils/flush/": "administer",
    }
    assert 'acl.bind_users(User, roles={"superuser": User.is_superuser})' in text


def test_what_is_lacking_uses_the_bindings_and_actions_that_exist(write_app, policy):
    write_app(source("microblog"), 'acl.bind(Post, "article")')
    policy.write_text('[controllers.article.actions]\nshow = { requires = "read" }\nedit = { requires = "admin" }\n')
    printed = run("init --app blog --output -").stdout
    assert '{ action = "show", object = "article:{id}" }' in printed
    assert '{ action = "main_edit", object = "article:{id}" }' in printed
    assert "acl.bind(Post" not in printed
    Path("more.toml").write_text(re.sub(r"(?m)^#(?=\S)", "", printed))
    run("lint policy.toml more.toml")


@pytest.mark.parametrize(
    ("name", "route", "rule", "warning"),
    [
        ("microblog", "GET /user/{x}", 'object = "user:{x}"', "like User.username, but the key of User is id. Add by"),
        ("microblog", "GET /user/{x}", 'object = "user:{x}", by = "username"', None),
        ("microblog", "GET /posts/{x}", 'object = "post:{x}"', "looks like Post.language"),
        ("microblog", "POST /post/{x}/delete", 'object = "user:{x}"', "key of Post, but is used as that of User"),
        ("microblog", "POST /post/{x}/delete", 'object = "post:{x}"', None),
        ("microblog", "GET /api/users", 'object = "user:{query.email}"', 'Add by = "email"'),
        ("full_stack", "GET /api/v1/items/{id}", 'object = "post:{id}"', None),
        ("full_stack", "GET /numbers/{id}", 'object = "post:{id}"', "is an integer, but the key of Item is id, a UUID"),
    ],
)
def test_lint_warns_where_a_placeholder_cannot_be_the_key(write_app, policy, name, route, rule, warning):
    more = '\nPost = Item\n@app.get("/numbers/{id}")\ndef number(id: int): ...\n' if name == "full_stack" else ""
    write_app(source(name), more, 'acl.bind(User, "user"); acl.bind(Post, "post")')
    declared = '[actions]\nshow = { requires = "read" }\n[controllers.user]\n[controllers.post]\n'
    policy.write_text(f'{declared}[routes]\n"{route}" = {{ action = "show", {rule} }}')
    found = json.loads(run("lint --app blog --json").stdout)["warnings"]
    assert [warning in each and each.startswith(route) for each in found] == ([True] if warning else [])


@pytest.mark.parametrize("column", ["language", "day"])
def test_lint_finds_a_by_that_is_no_fit_column(write_app, policy, column):
    write_app(source("microblog"), 'Post.day = mapped_column(sa.Date, unique=True); acl.bind(Post, "post")')
    rule = f'{{ action = "show", object = "post:{{x}}", by = "{column}" }}'
    policy.write_text(f'[controllers.post.actions]\nshow = {{}}\n[routes]\n"GET /posts/{{x}}" = {rule}')
    (error,) = json.loads(run("lint --app blog --json", status=1).stdout)["errors"]
    assert column in error


def test_lint_counts_a_guard_as_a_use(write_app, policy):
    write_app(source("microblog"), 'app.get("/x/<int:id>")(guard(action="pin", object="post:{id}")(lambda id: ""))')
    policy.write_text('[controllers.post.actions]\npin = {}\nidle = {}\n[routes]\n"GET /" = "public"')
    assert len(json.loads(run("lint policy.toml --json").stdout)["warnings"]) == 2
    (warning,) = json.loads(run("lint --app blog --json").stdout)["warnings"]
    assert "'post::idle' is unused" in warning


HAND_MADE = """
    import functools, flask, flask_restx
    from flask.views import MethodView
    from flask_jwt_extended import jwt_required

    def owner_only(view):
        return functools.wraps(view)(lambda: view())

    class Note(MethodView):
        def get(self, id): ...
        @jwt_required()
        def put(self, id): ...

    app = flask.Flask(__name__, static_folder=None)
    app.add_url_rule("/notes/<uuid:id>", view_func=Note.as_view("note_api"))
    app.post("/purge", endpoint="purge")(owner_only(lambda: ""))
    app.get("/feed", endpoint="feed")(jwt_required(optional=True)(lambda: ""))

    @flask_restx.Api(app).route("/report")
    class Report(flask_restx.Resource):
        method_decorators = [jwt_required()]
        def get(self): ...
"""
MOUNTS = """
    from fastapi import Depends, FastAPI
    from fastapi.security import HTTPBearer
    from starlette.staticfiles import StaticFiles

    app, inner = FastAPI(openapi_url=None), FastAPI(openapi_url=None)
    app.get("/feed", dependencies=[Depends(HTTPBearer(auto_error=False))])(lambda: "")
    inner.get("/me", dependencies=[Depends(HTTPBearer())])(lambda: "")
    app.mount("/v2", inner)
    app.mount("/static", StaticFiles(directory="."))
    app.mount("/uploads", StaticFiles(directory="."))
"""


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (
            HAND_MADE,
            {
                "GET /notes/{id:uuid}": "show",
                "PUT /notes/{id:uuid}": "edit",
                "POST /purge": "authenticated",
                "GET /feed": "public",
                "GET /report": "authenticated",
                "GET /": "public",
                "GET /swagger.json": "public",
                "GET /swaggerui/{filename:path}": "public",
            },
        ),
        (
            MOUNTS,
            {
                "GET /feed": "public",
                "GET /v2/me": "authenticated",
                "* /static/{rest:path}": "public",
                "* /uploads/{rest:path}": "uploads",
            },
        ),
    ],
    ids=["flask", "fastapi"],
)
def test_other_ways_to_write_a_view(write_app, code, expected):
    write_app(code)
    printed = run("init --app blog --output -").stdout
    assert dict(re.findall(r'(?m)^#"(.*?)" *= .*?"(.*?)"', printed)) == expected
