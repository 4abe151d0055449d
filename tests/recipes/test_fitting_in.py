"""A database that comes later or is overridden, an `Identity` as a caller, and the request in a hook."""

import asyncio
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import flask
import pytest
from sqlalchemy import String, create_engine, event, select, text
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, scoped_session, sessionmaker
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.testclient import TestClient

import acl_flask
import acl_starlette
from acl_middleware import ACL, AccessDenied, Identity, InvalidInputError, StoreError, UnknownObjectError
from acl_middleware.testing import acting_as, memory_acl, override
from tests.support.databases import async_url

SHOW = {"requires": "read", "allow": ["everyone"]}
POLICY = {
    "roles": {"editor": {}},
    "controllers": {"post": {"actions": {"show": SHOW, "peek": {"requires": [], "hook": True}}}},
    "routes": {
        "GET /posts/{id}": {"action": "show", "object": "post:{id}"},
        "GET /peek/{id}": {"action": "peek", "object": "post:{id}"},
    },
}
frameworks = pytest.mark.parametrize("framework", ["flask", "starlette"])


class Base(DeclarativeBase):
    pass


class Post(Base):
    __tablename__ = "post"
    id: Mapped[int] = mapped_column(primary_key=True)


class Person(Base):
    __tablename__ = "person"
    id: Mapped[str] = mapped_column(String(20), primary_key=True)


def serve(framework, acl, caller="ann"):
    """A client, and the principals of the requests that reached a handler."""
    ran, paths = [], ("/posts/{id}", "/peek/{id}")
    if framework == "flask":
        app = flask.Flask(__name__, static_folder=None)
        for path in paths:
            rule = path.replace("{id}", "<id>")
            app.add_url_rule(rule, path, lambda id: ran.append(acl_flask.current_principal()) or "")
        acl_flask.protect(app, acl, identify=lambda request: caller)
        return app.test_client(), ran

    def handler(request):
        ran.append(acl_starlette.current_principal())
        return PlainTextResponse("")

    app = Starlette(routes=[Route(path, handler) for path in paths])
    acl_starlette.protect(app, acl, identify=lambda request: caller)
    return TestClient(app), ran


def filled(acl):
    acl.migrate()
    acl.add_object("post:1")
    acl.grant("user:ann", "read", "post:1")
    return acl


@pytest.fixture
def engine(database_url):
    engine = create_engine(database_url)
    yield engine
    engine.dispose()


@frameworks
def test_the_database_may_come_after_protect(framework, database_url):
    with closing(ACL(policy=POLICY)) as acl:
        client, ran = serve(framework, acl)
        with pytest.raises(StoreError, match="connect"):
            acl.check("user:ann", "show", "post:1")
        assert (client.get("/posts/1").status_code, ran) == (503, [])
        acl.connect(database_url)
        filled(acl)
        assert client.get("/posts/1").status_code == 200


def test_another_database_needs_a_close_and_inherits_no_answer(sqlite_url):
    acl = filled(ACL(sqlite_url, POLICY))
    acl.set_lease(0.05)
    assert acl.check("user:ann", "show", "post:1")
    with pytest.raises(InvalidInputError, match="close"):
        acl.connect("sqlite://")
    acl.close()
    acl.connect("sqlite://")
    acl.migrate()
    assert not acl.check("user:ann", "show", "post:1")


@pytest.mark.parametrize("wrap", [lambda maker: maker, scoped_session, lambda maker: maker()])
def test_tracking_resumes_when_a_lifespan_connects_again(engine, wrap):
    acl, sessions = ACL(policy=POLICY), wrap(sessionmaker(engine))
    acl.bind(Post, "post")
    acl.track(sessions)
    Base.metadata.create_all(engine)
    acl.connect(engine)
    filled(acl)
    acl.close()
    acl.connect(engine)
    with closing(acl), sessions if isinstance(sessions, Session) else sessions() as session:
        session.execute(text("INSERT INTO post VALUES (1)"))
        session.delete(session.get(Post, 1))
        session.commit()
        assert acl.check("user:ann", "show", "post:1").reason == "unknown"


def test_acting_as_takes_a_users_row(engine):
    Base.metadata.create_all(engine)
    with Session(engine) as session, closing(filled(ACL(engine, POLICY))) as acl:
        acl.bind_users(Person)
        session.add_all([ann := Person(id="ann"), bob := Person(id="bob")])
        session.commit()
        client, ran = serve("flask", acl, caller=None)
        for user, status in ((ann, 200), (bob, 403)):
            with acting_as(client.application, user):
                assert client.get("/posts/1").status_code == status
    assert [principal.user for principal in ran] == ["user:ann"]


def test_an_async_engine_that_comes_late_opens_no_flask_route(sqlite_url):
    acl = ACL(policy=POLICY)
    client, ran = serve("flask", acl)
    acl.connect(create_async_engine(async_url(sqlite_url)))
    assert (client.get("/posts/1").status_code, ran) == (500, [])


def test_override_holds_in_all_threads_and_ends_with_its_block(engine):
    acl = filled(memory_acl(POLICY))
    with pytest.raises(ZeroDivisionError), override(acl, engine), ThreadPoolExecutor(1) as other:
        acl.migrate()
        assert not other.submit(acl.check, "user:ann", "show", "post:1").result()
        with override(acl, create_engine("sqlite://")):
            filled(acl)
        assert not acl.check("user:ann", "show", "post:1")
        raise ZeroDivisionError
    assert acl.check("user:ann", "show", "post:1")


def test_override_neither_trusts_nor_waits_out_a_lease(engine, monkeypatch):
    with closing(filled(ACL(engine, POLICY))) as acl:
        with engine.begin() as connection:
            connection.execute(text("UPDATE acl_state SET lease = 5000000"))
        monkeypatch.setattr("acl_middleware.database.runners.Runner.sleep", lambda *_: pytest.fail("It waited."))
        with override(acl, engine):
            acl.grant("user:bob", "read", "post:1")
            assert acl.check("user:bob", "show", "post:1")
            with engine.begin() as connection:
                connection.execute(text("DELETE FROM acl_grants"))
            assert not acl.check("user:bob", "show", "post:1")


def test_on_a_connection_nothing_is_committed_and_a_refused_write_spoils_nothing(engine):
    with closing(filled(ACL(engine, POLICY))) as acl, engine.connect() as connection:
        event.listen(connection, "commit", lambda _: pytest.fail("It committed."))
        with override(acl, connection):
            acl.migrate()
            acl.grant("user:bob", "read", "post:1")
            with pytest.raises(UnknownObjectError), acl.transaction() as changes:
                changes.grant("user:eve", "read", "post:1")
                changes.grant("user:eve", "read", "post:404")
            with ThreadPoolExecutor(4) as pool:
                answers = pool.map(lambda name: acl.check(f"user:{name}", "show", "post:1").allowed, ["bob", "eve"] * 5)
                assert list(answers) == [True, False] * 5
            connection.rollback()
            assert not acl.check("user:bob", "show", "post:1")
            acl.grant("user:eve", "read", "post:1")  # under the revision that bob's grant had
            assert acl.who("show", "post:1").users == ["user:ann", "user:eve"]
        connection.rollback()
        assert acl.who("show", "post:1").users == ["user:ann"]


def test_on_an_async_connection(database_url):
    filled(ACL(database_url, POLICY)).close()
    acl = ACL(policy=POLICY)

    async def test():
        engine = create_async_engine(async_url(database_url))
        with pytest.raises(InvalidInputError, match="open connection"), override(acl, engine.connect()):
            pass
        async with engine.connect() as connection:
            with override(acl, connection):
                await asyncio.gather(*(acl.aio.grant(f"user:{n}", "read", "post:1") for n in range(3)))
                assert all(await asyncio.gather(*(acl.aio.check(f"user:{n}", "show", "post:1") for n in range(3))))
                await connection.rollback()
                assert not await acl.aio.check("user:1", "show", "post:1")
        await engine.dispose()

    asyncio.run(test())


def test_on_an_async_engine_in_memory():
    acl, engine = ACL(policy=POLICY), create_async_engine("sqlite+aiosqlite://")

    async def test():
        with override(acl, engine):
            await acl.aio.migrate()
            await acl.aio.add_object("post:1")
            await acl.aio.grant("user:ann", "read", "post:1")
            assert await acl.aio.check("user:ann", "show", "post:1")
        await engine.dispose()

    asyncio.run(test())


def test_migrating_on_a_connection_commits_nothing(engine):
    acl = ACL(policy=POLICY)
    with engine.connect() as connection, override(acl, connection):
        if engine.name in ("mariadb", "mysql"):
            with pytest.raises(InvalidInputError, match="before the test's transaction"):
                acl.migrate()
        else:
            assert filled(acl).check("user:ann", "show", "post:1")
    with override(acl, engine), pytest.raises(StoreError, match="migrate"):
        acl.check("user:ann", "show", "post:1")


def test_an_identity_is_a_caller_everywhere(engine):
    Base.metadata.create_all(engine)
    with closing(ACL(engine, POLICY)) as acl, Session(engine) as session:
        acl.migrate()
        acl.bind(Post, "post")
        acl.hook("post::peek")(lambda context: None)
        acl.track(session)
        session.add_all(Post(id=id) for id in range(1, 5))
        session.commit()
        bob = Identity("bob", groups=["staff"], roles=["editor"])
        with acl.transaction(actor=bob) as changes:
            for id, party in enumerate([bob, "group:staff", "role:editor"], 1):
                changes.grant(party, "read", f"post:{id}")

        names = [f"post:{id}" for id in range(1, 5)]
        assert list(map(bool, acl.check_many(bob, "show", names))) == [True, True, True, False]
        assert list(map(bool, acl.check_many("user:bob", "show", names))) == [True, False, False, False]
        assert acl.objects(bob, "show", "post") == names[:3]
        assert sorted(session.scalars(select(Post.id).where(acl.filter(bob, "show", Post)))) == [1, 2, 3]
        assert (acl.permissions(bob, "post:2"), acl.actions(bob, "post:2")) == ({"read"}, {"show"})
        assert [change.actor for change in acl.history(party=bob)] == ["user:bob"]
        with pytest.raises(AccessDenied):
            acl.require(bob, "show", "post:4")


@frameworks
@pytest.mark.parametrize("caller", [None, 7, Identity("bob", groups=["staff"])])
def test_a_principals_identity_pickles(framework, caller):
    acl = filled(memory_acl(POLICY))
    acl.grant("everyone", "read", "post:1")
    client, ran = serve(framework, acl, caller)
    client.get("/posts/1")
    assert pickle.loads(pickle.dumps(ran[0].identity)) == (Identity(7) if caller == 7 else caller)


@frameworks
def test_a_hook_gets_the_request_it_runs_for(framework):
    acl = filled(memory_acl(POLICY))
    acl.hook("post::peek")(lambda context: context.request is not None and "x-key" in context.request.headers)
    client, ran = serve(framework, acl)
    assert (client.get("/peek/1").status_code, ran) == (403, [])
    assert client.get("/peek/1", headers={"x-key": "1"}).status_code == 200
    assert ran[0].can("peek")
    assert not acl.check(ran[0].identity, "peek", "post:1")
    assert not acl.check("user:ann", "peek", "post:1")
