"""Facts from rows behind the guard, and on async engines."""

import flask
import httpx
import pytest
from fastapi import FastAPI
from flask_login import LoginManager, current_user
from sqlalchemy import delete, select
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

import acl_flask
import acl_starlette
from acl_middleware import ACL, Identity, InvalidInputError
from tests.orm.rows.blog import ANN, BOB, CY, POLICY, ROOT_USER, Base, Post, Team, User, bind_blog, rows
from tests.support.databases import async_url

ROUTED = POLICY | {
    "routes": {
        "GET /posts/{id}": {"action": "show", "object": "post:{id}"},
        "PUT /posts/{id}": {"action": "edit", "object": "post:{id}"},
    }
}


def teams_of(user):
    return select(Team.slug).join(Team.members).where(User.id == user.id)


@pytest.fixture
def site(make_site):
    return make_site(Base.metadata, *rows(), policy=ROUTED)


def test_flask_login(site, acl):
    bind_blog(acl, groups=teams_of)
    app, ran = flask.Flask(__name__, static_folder=None), []
    app.secret_key, app.testing = "test", True
    acl_flask.protect(app, acl, identify=lambda request: current_user)

    @LoginManager(app).request_loader
    def load(request):
        with site.Session() as session:
            return session.get(User, int(request.headers["user"]))

    @app.get("/posts/<int:id>")
    def show(id):
        caller = acl_flask.current_principal()
        if caller.id is None:
            with pytest.raises(InvalidInputError):
                acl.grant(current_user, "read", "post:1")
        assert caller.identity == (caller.id and Identity(caller.id))
        page = flask.render_template_string("{{ 'edit' if can('edit') }}")
        listed = site.allowed(current_user)
        return [caller.id, sorted(caller.groups), sorted(caller.roles), caller.object.id, page, listed]

    @app.put("/posts/<int:id>")
    def edit(id):
        ran.append(id)
        with acl.transaction(actor=current_user) as tx:
            tx.grant(current_user, "write", "post:2")
        return ""

    def send(user, method, id):
        return app.test_client().open(f"/posts/{id}", method=method, headers={"user": user})

    assert send(2, "GET", 1).json == [2, ["group:red"], ["role:member"], 1, "", [1, 2]]
    assert send(1, "GET", 1).json == [1, [], ["role:author"], 1, "edit", [1, 2, 3]]
    assert send(0, "GET", 2).json == [None, [], ["role:reader"], 2, "", [2]]
    assert ([send(user, "PUT", 1).status_code for user in (0, 2)], ran) == ([403, 403], [])
    assert [send(1, "PUT", id).status_code for id in (2, 1, 2)] == [403, 200, 200]
    assert acl.history(limit=1)[0].actor == ANN


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_fastapi_on_an_async_engine(site, database_url):
    engine = create_async_engine(async_url(database_url))
    sessions, acl, app = async_sessionmaker(engine), ACL(engine, ROUTED), FastAPI(openapi_url=None)
    bind_blog(acl, groups=teams_of)

    async def identify(request):
        if (id := request.headers["user"]).startswith("token"):
            return Identity(id.removeprefix("token"), roles=["author"])
        async with sessions() as session:
            return await session.get(User, int(id))

    @app.get("/posts/{id}")
    async def show(id: int):
        caller = acl_starlette.current_principal()
        async with sessions() as session:
            listed = await session.scalars(select(Post.id).where(acl.filter(caller, "show", Post)).order_by(Post.id))
        return [caller.id, sorted(caller.groups), sorted(caller.roles), (await caller.aio.object()).id, listed.all()]

    app.put("/posts/{id}")(lambda id: None)
    acl_starlette.protect(app, acl, identify=identify)
    try:
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://testserver") as client:
            response = await client.get("/posts/1", headers={"user": "2"})
            assert response.json() == [2, ["group:red"], ["role:member"], 1, [1, 2]]
            for user in ("0", "3", "token3", "tokenx", f"token{2**40}"):
                assert (await client.get("/posts/1", headers={"user": user})).status_code == 403
        await acl.aio.grant(CY, "write", "post:1")
        assert (await acl.aio.who("edit", "post:1")).users == [ANN, CY, ROOT_USER]
        assert await acl.aio.objects(BOB, "show", "post") == ["post:1", "post:2"]
        assert list(map(bool, await acl.aio.check_many(CY, "edit", ["post:1", "post:2"]))) == [True, False]
        async with sessions.begin() as session:
            await session.execute(delete(Post).where(Post.id == 1))
            await session.delete(await session.get(User, 3))
            session.add_all([user := User(id=7), post := Post(id=7)])
            acl.using(session).grant(user, "write", post)
        assert site.stored() == {"post:7"}
        assert await acl.aio.actions("user:7", "post:7") == {"edit"}
    finally:
        await acl.aio.close()
        await engine.dispose()


def test_a_hook_sees_a_caller_without_a_row_as_anonymous(make_site):
    actions = {"show": {"requires": "read", "hook": True}}
    site = make_site(Base.metadata, *rows(), policy=POLICY | {"controllers": {"post": {"actions": actions}}})
    site.acl.bind_users(User)
    site.acl.bind(Post, "post", live=True, roles={"reader": Post.published})
    site.acl.hook("post::show")(lambda context: context.principal.user is not None)
    assert [bool(site.acl.check(user, "show", "post:2")) for user in (ANN, "user:9")] == [True, False]


@pytest.mark.parametrize("source", ["query", "json", "form"])
def test_the_guard_reads_a_key_as_its_type_and_follows_the_rows(make_site, source):
    routes = {"POST /edit": {"action": "edit", "object": f"post:{{{source}.id}}"}}
    site = make_site(Base.metadata, *rows(), policy=POLICY | {"routes": routes})
    bind_blog(site.acl)
    app, ran = flask.Flask(__name__, static_folder=None), []
    app.post("/edit")(lambda: ran.append(acl_flask.current_principal().target) or "")
    acl_flask.protect(app, site.acl, identify=lambda request: 1)

    def send(id):
        argument = {"query": "query_string", "json": "json", "form": "data"}[source]
        return app.test_client().post("/edit", **{argument: {"id": id}}).status_code

    assert [send(id) for id in ("1", "01", "02", "x")] == [200, 200, 403, 403]
    site.sql("UPDATE posts SET author_id = 2")
    assert (send("1"), ran) == (403, ["post:1", "post:1"])
