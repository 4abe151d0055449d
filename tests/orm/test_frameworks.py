"""Flask-SQLAlchemy, SQLModel, Alembic, and the row that a handler gets."""

import uuid

import pytest
import sqlmodel
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from flask import Flask, request
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import StaticPool, create_engine, select
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.testclient import TestClient

import acl_flask
import acl_starlette
from acl_middleware import ACL, guard, ignore_acl_tables
from tests.orm.app import ANN, BOB, App
from tests.orm.models import POLICY, Article, Base, Sound, Tag


def test_flask_sqlalchemy(database_url):
    db, flask = SQLAlchemy(), Flask(__name__)
    flask.config.update(SQLALCHEMY_DATABASE_URI=database_url, TESTING=True)
    db.init_app(flask)

    class Story(db.Model):
        id = db.Column(db.Integer, primary_key=True)
        views = db.Column(db.Integer, default=0)

    with flask.app_context():
        db.create_all()
        acl = ACL(engine := db.engine, POLICY)
    acl.migrate()
    acl.bind(Story, "article")
    acl.track(db.session)
    acl.hook("article::review")(lambda context: context.object.views > 0)

    @flask.post("/articles")
    @guard("authenticated")
    def create():
        db.session.add(story := Story())
        acl.using(db.session).grant(acl_flask.current_principal(), "read", story)
        db.session.commit()
        mine = Story.query.filter(acl.filter(acl_flask.current_principal(), "display", Story))
        page = mine.order_by(Story.id.desc()).paginate(per_page=1)
        return [page.items[0].id, page.total]

    @flask.get("/articles/<int:number>")
    def show(number):
        acl_flask.current_principal().object.views += 1
        db.session.commit()
        return ""

    acl_flask.protect(flask, acl, identify=lambda _: request.args["user"])
    client = flask.test_client()
    assert [client.post(f"/articles?user={user}").json for user in ("ann", "bob", "ann")] == [[1, 1], [2, 1], [3, 2]]
    assert [client.get(f"/articles/{n}?user=ann").status_code for n in (1, 2)] == [200, 403]
    assert acl.objects(ANN, "review", "article") == ["article:1"]  # with no application context
    assert {change.actor for change in acl.history("article:2")} == {BOB}
    engine.dispose()


class Shelf(sqlmodel.SQLModel, table=True):
    name: str = sqlmodel.Field(primary_key=True, max_length=50)


class Book(sqlmodel.SQLModel, table=True):
    id: uuid.UUID = sqlmodel.Field(default_factory=uuid.uuid4, primary_key=True)
    shelf_name: str = sqlmodel.Field(foreign_key="shelf.name", max_length=50)
    shelf: Shelf = sqlmodel.Relationship()


def test_sqlmodel(database_url):
    engine = sqlmodel.create_engine(database_url)
    sqlmodel.SQLModel.metadata.create_all(engine)
    acl = ACL(engine, POLICY)
    acl.migrate()
    acl.bind(Shelf, "folder")
    acl.bind(Book, "article", parent=Book.shelf)
    acl.track(sqlmodel.Session)
    try:
        with sqlmodel.Session(engine) as session:
            session.add_all([first := Book(shelf=Shelf(name="a")), second := Book(shelf=Shelf(name="b"))])
            acl.using(session).grant(ANN, "read", first.shelf)
            session.commit()
            assert session.exec(sqlmodel.select(Book).where(acl.filter(ANN, "display", Book))).all() == [first]
            second.shelf_name = "a"
            session.delete(first)
            session.commit()
            assert acl.objects(ANN, "display", "article") == [f"article:{second.id}"]
    finally:
        acl.close()
        engine.dispose()


def test_autogenerate_leaves_our_tables_alone(database_url):
    engine = create_engine(database_url)
    ACL(engine, POLICY).migrate()
    with engine.begin() as connection:
        connection.exec_driver_sql("CREATE TABLE acl_of_the_app (id INTEGER)")

        def dropped(**options):
            changes = compare_metadata(MigrationContext.configure(connection, opts=options), Base.metadata)
            return {
                (change[1].table if change[0] == "remove_index" else change[1]).name
                for change in changes
                if change[0].startswith("remove")
            }

        assert {"acl_objects", "acl_alembic_version"} < dropped()
        assert dropped(include_name=ignore_acl_tables) == {"acl_of_the_app"}
    engine.dispose()


@pytest.mark.parametrize("framework", ["flask", "starlette"])
def test_the_row_is_loaded_only_when_it_is_used(app, acl, session, framework):
    app.add(Article(id=1, folder_id=1, title="Hello"))
    if framework == "flask":
        site = Flask(__name__)

        @site.get("/articles/<int:number>")
        def show(number):
            principal = acl_flask.current_principal()
            return principal.object.title + principal.object.title if request.args else ""

        acl_flask.protect(site, acl, identify=lambda request: "ann")
        client = site.test_client()
    else:

        async def show(request):
            load = acl_starlette.current_principal().aio.object
            return PlainTextResponse((await load()).title + (await load()).title if request.query_params else "")

        site = Starlette(routes=[Route("/articles/{number:int}", show)])
        acl_starlette.protect(site, acl, identify=lambda request: "ann")
        client = TestClient(site)
    statements = app.record_statements()
    for path, text, loads in [("/articles/1", "", 0), ("/articles/1?title=1", "HelloHello", 1)]:
        response = client.get(path)
        assert (response.status_code, response.text) == (200, text)
        assert sum("FROM articles" in statement for statement in statements) == loads
    assert app.engine.pool.checkedout() == 0


def test_a_row_is_loaded_whole_and_only_by_its_own_name(engine):
    hooked = {"requires": [], "hook": True}
    acl = ACL(engine, {"controllers": {"media": {"actions": {"play": hooked}}}})
    acl.bind(Sound.__base__, "media")
    acl.hook("media::play")(lambda context: context.object is not None and context.object.seconds == 9)
    App(engine, lambda acl: None).add(Sound(id=1, seconds=9))
    names = ["media:1", "media:01", "media:x", f"media:{2**40}", f"media:{2**70}"]
    for name in names:
        acl.add_object(name)
    assert [bool(decision) for decision in acl.check_many(ANN, "play", names)] == [True, False, False, False, False]


def test_loading_a_row_leaves_a_shared_connection_in_its_transaction():
    engine = create_engine("sqlite://", poolclass=StaticPool)
    Base.metadata.create_all(engine)
    app = App(engine)
    app.acl.migrate()
    app.acl.hook("article::review")(lambda context: context.object.id == 1)
    app.add_folders()
    app.add(Article(id=1, folder_id=1))
    with app.Session.begin() as session:
        session.add(Tag(id=1))
        session.flush()
        assert app.acl.check(ANN, "review", "article:1")
    assert app.scalars(select(Tag.id)) == [1]
