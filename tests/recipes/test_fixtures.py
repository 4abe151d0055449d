"""The fixtures of docs/testing.md, taken from the page, each around two tests of an application."""

import asyncio
from contextlib import asynccontextmanager, closing, contextmanager

import flask
import httpx
import pytest
from fastapi import FastAPI
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy import create_engine, select
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

import acl_starlette
from acl_flask import FlaskACL
from acl_middleware import ACL
from tests.support.databases import async_url
from tests.support.needs import PROJECT
from tests.test_docs import blocks_of

POLICY = {
    "controllers": {"post": {"actions": {"show": {"requires": "read", "allow": ["everyone"]}}}},
    "routes": {"GET /posts/{id}": {"action": "show", "object": "post:{id}"}},
}
WAYS = [("rolled_back", None), ("emptied", "empty_everything"), ("emptied", "drop_everything")]


class Base(DeclarativeBase):
    pass


class Post(Base):
    __tablename__ = "post"
    id: Mapped[int] = mapped_column(primary_key=True)


def documented(name, cleaner=None, **application):
    for block in blocks_of(PROJECT / "docs/testing.md"):
        if "@pytest.fixture" in block.code:
            exec(block.code, application)
    if cleaner:
        application["empty_everything"] = application[cleaner]
    return (asynccontextmanager if name.endswith("async") else contextmanager)(application[name].__wrapped__)


def add_posts(acl, session):
    """As an application would: one that is shared with user 1, and one that fails."""
    session.add_all([shared := Post(id=1), Post(id=2)])
    acl.using(session).grant("user:1", "read", shared)
    session.commit()
    session.add(Post(id=3))
    session.flush()
    session.rollback()


@pytest.mark.parametrize(("name", "cleaner"), WAYS)
def test_sync(database_url, name, cleaner):
    engine = create_engine(database_url)
    Session = sessionmaker(engine)
    with closing(ACL(engine, POLICY)) as acl:
        acl.bind(Post, "post")
        acl.track(Session)
        Base.metadata.create_all(engine)
        acl.migrate()
        fixture = documented(name, cleaner, acl=acl, engine=engine, Session=Session, Base=Base)
        for _ in range(2):
            with fixture(), Session() as session:
                assert acl.history() == []
                add_posts(acl, session)
                assert session.scalars(select(Post.id).where(acl.filter("user:1", "show", Post))).all() == [1]
                session.commit()
                assert not acl.check("user:1", "show", "post:2")
                acl.grant("user:1", "read", "site")
                assert acl.objects("user:1", "show", "post") == ["post:1", "post:2"]
    engine.dispose()


@pytest.mark.parametrize(("name", "cleaner", "live"), [*((*way, False) for way in WAYS), ("rolled_back", None, True)])
def test_async(database_url, name, cleaner, live):
    engine = create_async_engine(async_url(database_url))
    Session = async_sessionmaker(engine)
    acl, app = ACL(engine, POLICY), FastAPI(openapi_url=None)
    acl.bind(Post, "post", live=live)
    acl.track(Session)
    app.get("/posts/{id}")(lambda id: "shown")
    acl_starlette.protect(app, acl, identify=lambda request: 1)
    fixture = documented(f"{name}_async", cleaner, acl=acl, engine=engine, Session=Session, Base=Base)

    async def statuses():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test") as client:
            answers = await asyncio.gather(*(client.get(f"/posts/{id}") for id in (1, 2, 3)))
            return [answer.status_code for answer in answers]

    async def suite():
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        await acl.aio.migrate()
        for _ in range(2):
            async with fixture(), Session() as session:
                assert await acl.aio.history() == []
                await session.run_sync(lambda plain: add_posts(acl, plain))
                assert await statuses() == [200, 403, 403]
                await acl.aio.grant("user:1", "read", "site")
                assert await statuses() == [200, 200, 403]
        await acl.aio.close()
        await engine.dispose()

    asyncio.run(suite())


@pytest.mark.parametrize("live", [False, True])
def test_flask(database_url, live):
    app, db = flask.Flask(__name__, static_folder=None), SQLAlchemy(metadata=Base.metadata)
    app.config["SQLALCHEMY_DATABASE_URI"] = database_url
    acl = FlaskACL(db, policy=POLICY, identify=lambda request: 1)
    acl.bind(Post, "post", live=live)
    db.init_app(app)
    acl.init_app(app)
    app.get("/posts/<int:id>")(lambda id: f"post {db.get_or_404(Post, id).id}")
    with app.app_context():
        db.create_all()
        acl.migrate()

    def statuses():
        return [app.test_client().get(f"/posts/{id}").status_code for id in (1, 2, 3)]

    for _ in range(2):
        with documented("rolled_back_flask", acl=acl, db=db)(app):
            with app.app_context():
                add_posts(acl, db.session)
            assert statuses() == [200, 403, 403]
            acl.grant("user:1", "read", "site")
            assert statuses() == [200, 200, 403]
        assert statuses() == [403] * 3
    with app.app_context():
        db.engine.dispose()
