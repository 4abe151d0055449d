from pathlib import Path

import pytest
from blog import create_app
from blog.extensions import acl, db
from blog.models import Post, User
from flask_login import FlaskLoginClient

from acl_middleware.testing import assert_routes_covered

DRAFT = {"title": "Plans", "body": "Not yet."}
CHANGED = {"title": "Changed", "body": "Again."}


@pytest.fixture
def app():
    app = create_app(SQLALCHEMY_DATABASE_URI="sqlite://", SECRET_KEY="test", TESTING=True, WTF_CSRF_ENABLED=False)
    app.test_client_class = FlaskLoginClient
    with app.app_context():
        db.create_all()
        acl.migrate()
    return app


def client_for(app, name):
    with app.app_context():
        db.session.add(user := User(username=name, password_hash=""))
        db.session.commit()
        return app.test_client(user=user)


@pytest.fixture
def ann(app):
    return client_for(app, "ann")


@pytest.fixture
def bob(app):
    return client_for(app, "bob")


@pytest.fixture
def draft(ann):
    return ann.post("/posts/new", data=DRAFT).location


def sees(client, address):
    """The page and the list must agree."""
    shown = client.get(address).status_code == 200
    assert (f'href="{address}"' in client.get("/").text) == shown
    return shown


def titles(app):
    with app.app_context():
        return db.session.scalars(db.select(Post.title)).all()


def test_every_route_has_a_rule(app):
    assert_routes_covered(app)


def test_a_draft_is_its_authors_alone(app, ann, bob, draft):
    assert sees(ann, draft) and not sees(bob, draft) and not sees(app.test_client(), draft)
    assert bob.get("/posts/404").status_code == 404


def test_a_visitor_signs_in_and_comes_back(app):
    visitor, account = app.test_client(), {"username": "eve", "password": "secret"}
    visitor.post("/auth/register", data=account)
    draft = visitor.post("/posts/new", data=DRAFT).location
    visitor.post("/auth/logout")
    assert visitor.post(visitor.get(draft).location, data=account).location == draft


def test_everyone_reads_a_published_post_and_only_its_author_changes_it(app, ann, bob, draft):
    ann.post(f"{draft}/publish")
    assert sees(bob, draft) and sees(app.test_client(), draft)
    assert "Edit" in ann.get(draft).text and "Edit" not in bob.get(draft).text
    for verb in ("edit", "publish", "share", "delete"):
        assert bob.post(f"{draft}/{verb}", data=CHANGED).status_code == 403
    assert titles(app) == ["Plans"]
    ann.post(f"{draft}/publish", data={"withdraw": ""})
    assert not sees(bob, draft)


def test_a_team_reads_its_drafts(app, ann, bob):
    team = ann.post("/teams/new", data={"name": "Desk"}).location
    draft = ann.post(f"{team}/posts/new", data=DRAFT).location
    assert bob.post(f"{team}/members", data={"username": "bob", "change": "add"}).status_code == 403
    assert bob.post(f"{team}/posts/new", data=CHANGED).status_code == 403
    assert not sees(bob, draft)

    ann.post(f"{team}/members", data={"username": "bob", "change": "add"})
    assert sees(bob, draft) and "Plans" in bob.get(team).text
    assert bob.post(f"{draft}/edit", data=CHANGED).status_code == 403
    assert titles(app) == ["Plans"]

    ann.post(f"{team}/members", data={"username": "bob", "change": "remove"})
    assert not sees(bob, draft)


def test_sharing(app, ann, bob, draft):
    ann.post(f"{draft}/share", data={"username": "bob", "access": "read"})
    assert sees(bob, draft)
    assert bob.post(f"{draft}/edit", data=CHANGED).status_code == 403
    assert titles(app) == ["Plans"]

    ann.post(f"{draft}/share", data={"username": "bob", "access": "read and write"})
    bob.post(f"{draft}/edit", data=CHANGED)
    assert titles(app) == ["Changed"]

    ann.post(f"{draft}/share", data={"username": "bob", "access": "none"})
    assert not sees(bob, draft)


def test_a_share_ends_with_its_post(ann, bob, draft):
    ann.post(f"{draft}/share", data={"username": "bob", "access": "read"})
    ann.post(f"{draft}/delete")
    assert ann.post("/posts/new", data=DRAFT).location == draft  # SQLite uses the id again
    assert not sees(bob, draft)


def test_a_superuser_may_do_anything(app, bob, draft):
    assert bob.get("/acl/", follow_redirects=True).status_code == 403
    app.test_cli_runner().invoke(args=["promote", "bob"])
    assert sees(bob, draft)
    assert bob.get("/acl/", follow_redirects=True).status_code == 200
    bob.post(f"{draft}/delete")
    assert titles(app) == []


def test_the_migrations_make_the_models_and_leave_the_acl_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    runner = create_app(SQLALCHEMY_DATABASE_URI=f"sqlite:///{tmp_path / 'blog.db'}").test_cli_runner()
    for command in ("db upgrade", "acl migrate", "db check", "acl lint --strict"):
        result = runner.invoke(args=command.split())
        assert result.exit_code == 0, result.output
