import asyncio
import inspect
import threading
from contextlib import suppress

import pytest
from sqlalchemy import delete, event, insert, select
from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session, async_sessionmaker, create_async_engine
from sqlalchemy.orm import sessionmaker

from acl_middleware import ACL, InvalidInputError, UnknownObjectError
from acl_middleware.orm.tracking import journal
from acl_middleware.store.verbs import Verbs
from tests.orm.app import ANN, BOB, enforce_foreign_keys
from tests.orm.models import POLICY, Article, Folder, Tag, bind_all
from tests.support.databases import async_url

pytestmark = pytest.mark.anyio


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=["async", "mixed"])
async def aio(request, app, shared_url):
    """An ACL and an async session factory. Mixed: the ACL has a sync engine, and PostgreSQL's sessions use psycopg."""
    mixed = request.param == "mixed"
    engine = create_async_engine(async_url(shared_url, "psycopg" if mixed and "postgresql" in shared_url else None))
    enforce_foreign_keys(engine.sync_engine)
    acl, factory = ACL(app.engine if mixed else engine, POLICY), async_sessionmaker(engine)
    bind_all(acl)
    acl.track(factory)
    app.add_folders()
    yield acl, factory
    await acl.aio.close()
    await engine.dispose()


async def test_rows_and_grants_commit_or_roll_back_together(aio):
    acl, factory = aio
    query = select(Article.title).where(acl.filter(BOB, "display", Article))
    async with factory() as session:
        for title, end in [("lost", session.rollback), ("kept", session.commit)]:
            session.add(article := Article(title=title, folder_id=1))
            acl.using(session).grant(BOB, "read", article)
            with suppress(KeyError):
                async with session.begin_nested():
                    acl.using(session).deny(BOB, "read", article)
                    assert (await session.scalars(query)).all() == []
                    raise KeyError
            assert [found async for found in await session.stream_scalars(query)] == [title]
            assert not await acl.aio.check(BOB, "display", article)
            await end()
        # The commit has expired the instance, and naming it needs no query.
        assert (await acl.aio.who("display", article)).users == [ANN, BOB]
        assert (await session.scalars(query)).all() == ["kept"]


async def test_moves_deletes_and_bulk_statements(app, aio):
    _, factory = aio
    async with factory.begin() as session:
        session.add_all(Article(id=n, folder_id=1) for n in (1, 2, 3))
    async with factory.begin() as session:
        (await session.get(Article, 1)).folder_id = 2
        await session.delete(await session.get(Article, 2))
        await session.execute(delete(Article).where(Article.id == 3))
        with pytest.raises(InvalidInputError, match="bulk INSERT"):
            await session.execute(insert(Article).values(id=4))
    assert app.tree("article") == {"article:1": "folder:2"}


async def test_a_failed_change(app, aio):
    acl, factory = aio
    with pytest.raises(UnknownObjectError):
        async with factory.begin() as session:
            session.add(Tag(id=1))
            acl.using(session).grant(ANN, "read", "tag:2")
    assert (app.scalars(select(Tag)), app.tree("tag")) == ([], {})


async def test_a_commit_awaits_the_lease(aio, monkeypatch):
    acl, factory = aio
    waits, wait_out = [], journal.wait_out

    async def recording(runner, seconds):
        await wait_out(runner, seconds)
        waits.append((runner.on_loop, seconds))

    await acl.aio.set_lease(0.02)
    monkeypatch.setattr(journal, "wait_out", recording)
    async with factory.begin() as session:
        acl.using(session).revoke(ANN, "read", "folder:1")
    assert waits == [(True, 0.02)]


async def test_many_tasks_on_a_scoped_session(app, aio):
    acl, factory = aio
    scoped = async_scoped_session(factory, asyncio.current_task)
    acl.track(scoped)

    async def create(number):
        scoped.add(tag := Tag(id=number))
        acl.using(scoped).grant(f"user:{number}", "read", tag)
        await asyncio.sleep(0)
        await (scoped.commit() if number % 2 else scoped.rollback())
        await scoped.remove()
        return await acl.aio.objects(f"user:{number}", "display", "tag")

    assert await asyncio.gather(*map(create, range(1, 7))) == [[f"tag:{n}"] * (n % 2) for n in range(1, 7)]


async def test_another_factory_is_not_tracked(app, aio):
    async with async_sessionmaker(aio[1].kw["bind"]).begin() as session:
        session.add(Tag(id=1))
    assert app.tree("tag") == {}


async def test_sync(app, aio):
    acl, factory = aio
    app.raw("INSERT INTO tags VALUES (1)")
    async with factory() as session:
        with pytest.raises(InvalidInputError, match=r"await acl\.aio\.sync"):
            acl.sync(session)
        assert (await session.run_sync(acl.sync)).added == 1
        await session.rollback()
        assert (await acl.aio.sync(session)).added == 1
        await session.commit()
    assert list(app.tree("tag")) == ["tag:1"]


@pytest.mark.parametrize("hook_is_async", [False, True])
async def test_a_hook_gets_the_row(app, aio, hook_is_async):
    acl, _ = aio
    app.add(Article(id=1, folder_id=1, stars=1), Article(id=2, folder_id=1, stars=5))

    def good(context):
        return context.object.stars > 3

    async def async_good(context):
        return good(context)

    acl.hook("article::review")(async_good if hook_is_async else good)
    assert await acl.aio.objects(ANN, "review", "article") == ["article:2"]


async def test_every_call_works_and_none_uses_a_sync_engine_on_the_loop(app, aio):
    acl, threads = aio[0], set()
    event.listen(app.engine, "before_cursor_execute", lambda *_: threads.add(threading.current_thread()))
    await acl.aio.migrate()
    async with acl.aio.transaction(actor=ANN) as tx:
        tx.add_object("article:1", parent="folder:1")
    await acl.aio.grant(BOB, "write", "article:1")
    assert await acl.aio.require(ANN, "display", "article:1")
    assert list(map(bool, await acl.aio.check_many(BOB, "display", ["article:1", "folder:2"]))) == [False, True]
    assert await acl.aio.permissions(BOB, "article:1") == {"write"}
    assert await acl.aio.actions(ANN, "folder:1") == {"display"}
    assert await acl.aio.objects(ANN, "display", "article") == ["article:1"]
    assert (await acl.aio.who("display", "article:1")).users == [ANN]
    assert [change.actor for change in await acl.aio.history("article:1")] == [None, ANN]
    with app.Session() as session:
        assert (await acl.aio.sync(session)).removed == 1
    assert threads
    assert threading.current_thread() not in threads


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("check", (ANN, "display", "folder:1")),
        ("require", (ANN, "display", "folder:1")),
        ("objects", (ANN, "display", "folder")),
        ("grant", (ANN, "read", Folder(id=1))),
        ("transaction", ()),
        ("migrate", ()),
    ],
)
def test_a_blocking_call_on_an_async_engine_names_its_async_version(sqlite_url, name, arguments):
    acl = ACL(async_url(sqlite_url), POLICY)
    bind_all(acl)
    with pytest.raises(InvalidInputError, match=rf"acl\.aio\.{name}\("):
        getattr(acl, name)(*arguments)


def test_each_call_that_may_wait_has_an_async_version_with_its_parameters(sqlite_url):
    acl = ACL(sqlite_url, POLICY)
    calls = {name for name in dir(ACL) if not name.startswith("_") and inspect.isfunction(getattr(ACL, name))}
    calls -= {"bind", "bind_users", "connect", "track", "using", "filter", "hook", "resolver"}
    assert calls > {name for name in vars(Verbs) if not name.startswith("_")}
    for name in calls:
        assert inspect.signature(getattr(acl.aio, name)).parameters == inspect.signature(getattr(acl, name)).parameters


async def test_a_plain_sessionmaker_of_async_sessions(app, acl, shared_url):
    engine = create_async_engine(async_url(shared_url))
    tracked, other = (sessionmaker(engine, class_=AsyncSession) for _ in range(2))
    acl.track(tracked)
    for number, factory in enumerate((tracked, other)):
        async with factory() as session:
            session.add(Tag(id=number + 1))
            await session.commit()
    await engine.dispose()
    assert list(app.tree()) == ["tag:1"]
