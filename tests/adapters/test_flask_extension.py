import gc
import weakref
from types import SimpleNamespace

import flask
import pytest
from flask_sqlalchemy import SQLAlchemy
from jinja2 import DictLoader
from sqlalchemy import event

from acl_flask import FlaskACL, protect
from acl_middleware import InvalidInputError, StoreError
from acl_middleware.admin import mount_admin
from acl_middleware.testing import memory_acl

POLICY = {
    "controllers": {"post": {"actions": {"show": {"requires": "read", "allow": ["everyone"]}}}},
    "routes": {"GET /posts/{id}": {"action": "show", "object": "post:{id}"}},
}
ANN = {"x-user": "ann"}


def identify(request):
    return request.headers.get("x-user")


@pytest.fixture
def blog():
    """A package with its extensions, a model and a factory."""
    db = SQLAlchemy()
    acl = FlaskACL(db, policy=POLICY, identify=identify, challenge="Bearer")
    shown = []

    class Post(db.Model):
        id = db.Column(db.Integer, primary_key=True)

    acl.bind(Post, "post")

    def create_app(url="sqlite://", migrate=True, **config):
        app = flask.Flask(__name__, static_folder=None)
        app.config.update(SQLALCHEMY_DATABASE_URI=url, **config)
        db.init_app(app)
        acl.init_app(app)
        app.get("/posts/<int:id>", endpoint="show")(lambda id: shown.append(id) or "shown")
        if migrate:
            with app.app_context():
                db.create_all()
                acl.migrate()
        return app

    def add_post(app, reader=None):
        with app.app_context():
            db.session.add(post := Post())
            if reader:
                acl.using(db.session).grant(reader, "read", post)
            db.session.commit()

    return SimpleNamespace(**locals())


def test_each_application_has_its_own_store(blog, database_url):
    first, second = blog.create_app(database_url), blog.create_app()
    blog.add_post(first, "user:ann")
    blog.add_post(second)
    assert second.test_client().get("/posts/1", headers=ANN).status_code == 403
    assert first.test_client().get("/posts/1").headers["WWW-Authenticate"] == "Bearer"
    assert blog.shown == []
    with second.app_context():
        assert first.test_client().get("/posts/1", headers=ANN).text == "shown"
        assert not blog.acl.check("user:ann", "show", "post:1")
        blog.acl.close()
    blog.add_post(first, "user:ann")
    with first.app_context():
        assert blog.acl.objects("user:ann", "show", "post") == ["post:1", "post:2"]
        blog.db.engine.dispose()


def test_a_call_needs_an_application_of_its_own(blog):
    blog.add_post(blog.create_app(), "user:ann")
    with pytest.raises(StoreError, match="app_context"):
        blog.acl.check("user:ann", "show", "post:1")
    with flask.Flask("other").app_context(), pytest.raises(StoreError, match="init_app"):
        blog.acl.grant("user:ann", "read", "post:1")


def test_it_does_not_migrate(blog):
    assert blog.create_app(migrate=False).test_client().get("/posts/1", headers=ANN).status_code == 503
    assert blog.shown == []


def test_a_url_in_the_config(sqlite_url):
    acl, app = FlaskACL(policy=POLICY, identify=identify), flask.Flask(__name__)
    with pytest.raises(InvalidInputError, match="ACL_DATABASE_URL"):
        acl.init_app(app)
    app.config["ACL_DATABASE_URL"] = sqlite_url.replace("sqlite", "sqlite+aiosqlite", 1)
    with pytest.raises(InvalidInputError, match="async engine"):
        acl.init_app(app)
    app.config["ACL_DATABASE_URL"] = sqlite_url
    assert acl.init_app(app).audit().unused == ["GET /posts/{id}"]
    mount_admin(app, acl)
    with app.app_context():
        acl.migrate()
        acl.assign("user:ann", "role:manager", "root")
    assert app.test_client().get("/acl/", headers=ANN, follow_redirects=True).status_code == 200


def test_mistakes_in_setting_up(blog):
    with pytest.raises(InvalidInputError, match=r"db\.init_app\(app\) before"):
        blog.acl.init_app(flask.Flask(__name__))
    with pytest.raises(InvalidInputError, match="already protected"):
        blog.acl.init_app(blog.create_app())
    with pytest.raises(InvalidInputError, match="init_app"):
        blog.acl.connect("sqlite://")
    with pytest.raises(InvalidInputError, match="Pass the application to init_app"):
        FlaskACL(flask.Flask(__name__), policy=POLICY, identify=identify)
    with pytest.raises(InvalidInputError, match="identify must be a function"):
        FlaskACL(policy=POLICY, identify="user")


def test_a_hundred_applications_leave_nothing_behind(blog):
    def cost_of_a_commit():
        app, statements = blog.create_app(), []
        with app.app_context():
            event.listen(blog.db.engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
            listeners = [len(getattr(blog.db.session().dispatch, name)) for name in ("after_flush", "before_commit")]
        blog.add_post(app, "user:ann")
        assert app.test_client().get("/posts/1", headers=ANN).status_code == 200
        return weakref.ref(app), (len(statements), listeners)

    first, cost = cost_of_a_commit()
    discarded = [first, *(weakref.ref(blog.create_app(migrate=False)) for _ in range(100))]
    assert cost_of_a_commit()[1] == cost
    gc.collect()
    assert [each for each in discarded if each()] == []


def test_the_flask_command(blog, sqlite_url, monkeypatch):
    monkeypatch.setenv("ACL_APP", "another:app")
    monkeypatch.setenv("ACL_DATABASE_URL", "sqlite:///another.db")
    app = blog.create_app(sqlite_url, migrate=False)

    def run(line):
        result = app.test_cli_runner().invoke(args=["acl", *line.split()])
        return result.exit_code, result.output

    assert run("migrate")[0] == 0
    with app.app_context():
        blog.db.create_all()
    blog.add_post(app)
    assert run("check user:ann show post:1")[0] == 1
    assert run("grant -- user:ann read post:1")[0] == 0
    assert run("check user:ann show post:1 --json")[0] == 0
    assert "show on post:{id}" in run("routes")[1]
    assert "Changing the data" in run("--help")[1]
    status, output = run("grant user:ann raed post:1")
    assert status == 2 and "Did you mean 'read'" in output


def test_templates_can_ask():
    acl, app = memory_acl(POLICY), flask.Flask(__name__)
    acl.add_object("post:1")
    acl.grant("user:ann", "read", "post:1")
    protect(app, acl, identify=identify)
    app.jinja_options = {"trim_blocks": True}
    app.jinja_loader = DictLoader({"m": "{% macro may(o) %}{{ can('show', o).allowed }}{% endmacro %}"})
    page = "{% from 'm' import may %}\n{{ current_principal().user }} {{ can('show').allowed }} {{ may('post:2') }}"
    app.get("/posts/<int:id>")(lambda id: flask.render_template_string(page))
    assert app.test_client().get("/posts/1", headers=ANN).text == "user:ann True False"


def test_an_applications_own_template_names_stay():
    app = flask.Flask(__name__)
    app.add_template_global(lambda: "mine", "can")
    protect(app, memory_acl(POLICY), identify=identify)
    with app.app_context():
        assert flask.render_template_string("{{ can() }}") == "mine"
