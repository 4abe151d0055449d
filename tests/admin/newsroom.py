"""A small site to administer, served by any of the frameworks."""

from datetime import UTC, datetime

import fastapi
import flask
from starlette.applications import Starlette

import acl_flask
import acl_starlette
from acl_middleware import ROOT, SITE
from acl_middleware.admin import mount_admin

LATER = datetime(2090, 6, 30, 17, tzinfo=UTC)

POLICY = {
    "permissions": {"publish": []},
    "roles": {"reviewer": {"title": "Reviewer"}},
    "controllers": {
        "content": {
            "actions": {
                "display": {"requires": ["read"], "allow": ["everyone"]},
                "edit": {"requires": ["read", "write"]},
                "delete": {"requires": ["delete"]},
            }
        },
        "article": {"extends": "content", "actions": {"publish": {"requires": ["publish"], "template": True}}},
        "folder": {"extends": "content", "actions": {"create_article": {"requires": ["create"], "template": True}}},
    },
    "routes": {"GET /health": "public", "GET /articles/{id}": {"action": "display", "object": "article:{id}"}},
}

EVERY_PAGE = (
    "",
    "object?name=folder:sport",
    "actions?controller=article",
    "template?action=article::publish",
    "types",
    "groups",
    "reach?name=folder:sport",
    "access?user=ada",
    "party?name=group:editors",
    "roles",
    "why?user=ada&action=edit&object=article:marathon",
    "users",
    "routes",
    "history",
)


def filled(acl):
    acl.migrate()
    acl.set_lease(0)
    with acl.transaction() as tx:
        fill(tx)
    return acl


def fill(tx):
    """`user:maria` manages everything, and `user:sam` manages `folder:sport`, except for the draft in it."""
    tx.assign("user:maria", "role:manager", ROOT)
    tx.add_object("folder:newsroom")
    for name in ("sport", "politics", "culture"):
        tx.add_object(f"folder:{name}", parent="folder:newsroom")
    for name in ("football", "tennis"):
        tx.add_object(f"folder:{name}", parent="folder:sport")
    tx.add_object("article:cup-final", parent="folder:football")
    tx.add_object("article:marathon", parent="folder:sport")
    tx.add_object("article:draft", parent="folder:tennis", inherit=False, creator="user:ada")
    tx.add_object("article:budget", parent="folder:politics")
    tx.add_member("group:editors", member="user:ada")
    tx.add_member("group:staff", member="group:editors")
    tx.grant("everyone", "read", SITE)
    tx.grant("group:staff", "create", "folder:newsroom")
    tx.grant("user:sam", "admin", "folder:sport")
    tx.grant("group:editors", "write", "folder:sport")
    tx.grant("user:ada", "read", "article:draft")
    tx.grant_action("group:editors", "content::edit")


def identify(request):
    return request.headers.get("x-user") or request.cookies.get("user")


def make_app(framework, acl, path="/acl", admin=None, **settings):
    settings.setdefault("identify", identify)
    if framework == "flask":
        app = flask.Flask(__name__, static_folder=None)
        app.testing = True
        for rule in ("/health", "/articles/<id>"):
            app.add_url_rule(rule, rule, lambda id=None: "ok")
        acl_flask.protect(app, acl, **settings)
    else:
        app = fastapi.FastAPI(openapi_url=None) if framework == "fastapi" else Starlette()
        for rule in ("/health", "/articles/{id}"):
            app.router.add_route(rule, lambda request: fastapi.Response("ok"))
        acl_starlette.protect(app, acl, **settings)
    mount_admin(app, acl, path, **admin or {})
    return app
