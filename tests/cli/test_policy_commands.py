import json
import re
from contextlib import closing

import pytest

from acl_middleware import ACL
from acl_middleware.policy import load_policy
from tests.cli.running import run

FLASK = """
    from flask import Flask
    from acl_flask import guard, protect
    from acl_middleware import ACL

    app = Flask(__name__, static_folder=None)

    def add(path, methods=("GET",), name="view", mark=lambda view: view):
        app.add_url_rule(path, f"{name}{len(app.view_functions)}", mark(lambda **_: "ran"), methods=methods)

    add("/health")
    add("/articles/<int:number>", ["GET", "DELETE"])
    add("/articles", ["POST"])
"""
FASTAPI = """
    from fastapi import FastAPI
    from acl_starlette import guard, protect
    from acl_middleware import ACL

    app = FastAPI(openapi_url=None)

    def add(path, methods=("GET",), name="view", mark=lambda view: view):
        app.add_api_route(path, mark(lambda: "ran"), methods=list(methods), name=name)

    add("/health")
    add("/articles/{number:int}", ["GET", "DELETE"])
    add("/articles", ["POST"])
"""
PROTECT = """
    acl = ACL("sqlite:///acl.db", policy="policy.toml")
    protect(app, acl, identify=lambda request: None)
"""
AWKWARD = """
    for path in ['/say "hi"/\\U0001f600\\x1b\\U000e0001', "/", "/sites/{id}", "/{slug}/x", "/news/{id}/entries/{key}"]:
        add(path if "fastapi" in str(type(app)) else path.replace("{", "<").replace("}", ">"), name="a view")
"""

frameworks = pytest.mark.parametrize("framework", [FLASK, FASTAPI], ids=["flask", "fastapi"])


def report(line, **settings):
    return json.loads(run(line, "--json", **settings).stdout)


@frameworks
def test_routes_lists_each_with_its_rule(write_app, framework):
    write_app(framework, PROTECT, 'add("/me", mark=guard("authenticated"))')
    lines = [" ".join(line.split()) for line in run("routes --app blog").stdout.splitlines()]
    assert lines == [
        "METHOD PATH RULE",
        "GET /health public",
        "DELETE /articles/{number:int} delete on article:{id}",
        "GET /articles/{number:int} display on article:{id}",
        "POST /articles create_article on folder:{json.folder}",
        "GET /me authenticated (@guard)",
        "",
        "Every route is mapped, and every rule fits a route.",
    ]
    found = report("routes --app blog")
    assert found.pop("routes")[1] | {"view": ""} == {
        "method": "DELETE",
        "path": "/articles/{number:int}",
        "host": None,
        "view": "",
        "rule": {"action": "delete", "object": "article:{id}"},
    }
    assert found == {"compared": True, "unmapped": [], "unused": [], "errors": []}


@frameworks
@pytest.mark.parametrize(
    ("code", "rule", "key", "finding"),
    [
        ('add("/secret")', "", "unmapped", "GET /secret"),
        ("", '"GET /gone" = "public"', "unused", "GET /gone"),
        ('add("/x", mark=guard(action="nothing"))', "", "errors", "'nothing' is not declared"),
    ],
)
def test_routes_fails_on_a_finding(write_app, policy, framework, code, rule, key, finding):
    write_app(framework, PROTECT, code)
    policy.write_text(policy.read_text() + rule)
    assert finding in report("routes --app blog", status=1)[key][0]
    assert finding in run("routes --app blog", status=1).stdout


@frameworks
def test_routes_of_an_application_that_is_not_protected_yet(write_app, framework):
    write_app(framework, 'add("/secret")')
    assert report("routes --app blog --policy policy.toml", status=1)["unmapped"] == ["GET /secret"]
    assert "Name the policy" in run("routes --app blog", status=2).stderr


def test_routes_says_when_it_could_not_compare(write_app):
    write_app("""
        from acl_middleware import ACL, WSGIMiddleware
        app = WSGIMiddleware(print, ACL("sqlite://", "policy.toml"), identify=print)
        other = object()
    """)
    assert "compared with nothing" in run("routes --app blog").stderr
    found = report("routes --app blog")
    assert (found["compared"], len(found["routes"])) == (False, 4)
    assert "Name the application" in run("routes --policy policy.toml", status=2).stderr
    assert "cannot be seen" in run("routes --app blog:other --policy policy.toml", status=2).stderr
    assert "cannot be seen" in run("init --app blog --output -", status=2).stderr


@frameworks
def test_a_request_goes_through_the_applications_router(acl, write_app, framework):
    write_app(framework, PROTECT, 'add("/secret")')
    assert report("check user:alice --app blog --request 'DELETE /articles/007'")["object"] == "article:7"
    assert report("check user:alice --app blog --request 'GET /secret'", status=1)["status"] == 403
    assert "no handler would run" in run("check user:alice --app blog --request 'GET /articles/x'", status=1).stdout


def test_a_resolver_may_refuse_a_request(acl, write_app):
    write_app(
        FLASK,
        PROTECT,
        """
        acl.resolver("strict")(lambda request, values: acl.require(None, "delete", "article:7"))
        add("/x", mark=guard(action="display", resolver="strict"))
    """,
    )
    assert "write is missing" in run("check user:alice --app blog --request 'GET /x'", status=1).stdout


@frameworks
@pytest.mark.parametrize("protection", ["", PROTECT], ids=["unprotected", "protected"])
def test_init_refuses_every_route_until_it_is_filled_in(write_app, policy, framework, protection):
    write_app(framework, AWKWARD, protection)
    policy.unlink()
    run("init --app blog")
    assert load_policy(policy).routes == ()
    assert len(report("routes --app blog --policy policy.toml", status=1)["unmapped"]) == 9

    text = policy.read_text(encoding="utf-8")
    assert all(map(str.isprintable, text.split("\n")))
    policy.write_text(re.sub(r"(?m)^#(?=\S)", "", text), encoding="utf-8")
    rules = [route["rule"] for route in report("routes --app blog --policy policy.toml")["routes"]]
    assert len({(rule["action"], rule.get("object")) for rule in rules}) == 9
    objects = {"article:{number}", "site_item:{id}", "entry:{key}", None}
    assert {rule.get("object") for rule in rules} == objects
    assert report("lint policy.toml") == {"errors": [], "warnings": []}


def test_init_overwrites_nothing_and_prints_what_is_lacking(write_app, policy):
    write_app(FLASK, PROTECT, 'add("/secret"); add("/x/<int:a>"); add("/x/<a>")')
    before = policy.read_text()
    assert "policy.toml exists" in run("init --app blog", status=2).stderr
    assert policy.read_text() == before
    printed = run("init --app blog --output -").stdout
    assert re.findall(r'(?m)^#"(.*?)"', printed) == ["GET /secret"]
    assert printed.count("Give its view a @guard") == 2


def test_a_failed_init_leaves_no_file(tmp_path):
    run("init --app nothing --output new.toml", status=2)
    assert not (tmp_path / "new.toml").exists()


@pytest.mark.parametrize("source", ["policy.toml", "--policy policy.toml", "--app blog"])
def test_lint_prints_every_mistake(write_app, policy, source):
    write_app(FLASK, PROTECT)
    policy.write_text('mode = "enforced"\n[actions]\nx = { requires = "raed" }')
    lines = run(f"lint {source}", status=1).stdout.splitlines()
    assert sorted(line[:21] for line in lines) == [
        "2 errors, 0 warnings.",
        "error: policy.toml:1:",
        "error: policy.toml:3:",
    ]
    assert "2 mistakes in the policy:\n  policy.toml:" in run("routes --app blog", status=2).stderr


def test_warnings_fail_only_a_strict_lint():
    assert "view statistics" in report("lint policy.toml")["warnings"][0]
    assert "warning: policy.toml:" in run("lint policy.toml --strict", status=1).stdout


def test_lint_finds_code_that_the_policy_counts_on(write_app, policy):
    write_app(FLASK, PROTECT, 'add("/x", mark=guard(action="pay", resolver="by_slug"))')
    policy.write_text("[actions]\npay = { hook = true }")
    hook, resolver = report("lint --app blog", status=1)["errors"]
    assert "@acl.hook('*::pay')" in hook and "@acl.resolver('by_slug')" in resolver


def test_stored_names_that_the_policy_has_lost_are_reported_denies_first(acl_everywhere, policy, caplog):
    acl = acl_everywhere
    acl("grant user:bob comment article:7")
    acl("deny role:editor read article:7")
    acl("deny-action user:eve article::publish")
    assert not [warning for warning in acl.json("lint")["warnings"] if "does not declare" in warning]

    renamed = policy.read_text().replace("comment =", "reply =").replace("publish =", "release =")
    policy.write_text(renamed.replace("editor =", "author ="))
    role, action, permission = acl.json("lint")["warnings"][:3]
    assert "deny names the role 'editor'" in role and "deny names the action 'article::publish'" in action
    assert "data names the permission 'comment'" in permission
    assert acl("migrate").stderr.splitlines() == [f"Warning: {each}" for each in (role, action, permission)]
    caplog.clear()
    with closing(ACL(acl.url, policy)) as restarted:
        restarted.migrate()
    assert [line for line in caplog.messages if "does not declare" in line] == [role, action, permission]


def test_lint_needs_no_store_and_makes_none(policy, tmp_path):
    result = run(f"lint --policy {policy} --database sqlite:///missing.db")
    assert "not compared" in result.stderr
    assert not (tmp_path / "missing.db").exists()
