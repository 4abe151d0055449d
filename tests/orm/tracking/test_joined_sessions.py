"""Sessions whose connection the application commits itself."""

import gc

import pytest
from sqlalchemy import select

from acl_middleware import StoreError, UnknownObjectError
from tests.orm.app import ANN, BOB
from tests.orm.models import Article


@pytest.fixture(autouse=True)
def article(app, session):
    app.add(Article(id=1, folder_id=1))


def change(app, session):
    session.get(Article, 1).folder_id = 2
    app.acl.using(session).revoke(BOB, "read", "folder:2")
    session.flush()


def outcome(app):
    return app.scalars(select(Article.folder_id)), app.readers("article:1"), app.readers("folder:2")


CHANGED, UNCHANGED = ([2], set(), set()), ([1], {ANN}, {BOB})


@pytest.mark.parametrize("savepoint", [False, True])
@pytest.mark.parametrize("mode", ["conditional_savepoint", "rollback_only", "create_savepoint"])
@pytest.mark.parametrize("end", ["close", "commit", "stay open", "drop"])
def test_objects_and_grants_go_with_the_rows(app, end, mode, savepoint):
    with app.engine.begin() as connection:
        connection.execute(Article.__table__.update().values(stars=1))  # SQLite's driver begins only now
        if savepoint:
            connection.begin_nested()
        session = app.Session(bind=connection, join_transaction_mode=mode)
        change(app, session)
        if end == "drop":
            del session
            gc.collect()
        elif end != "stay open":
            getattr(session, end)()
    own_savepoint = mode == "create_savepoint" or (savepoint and mode == "conditional_savepoint")
    assert outcome(app) == (UNCHANGED if end == "close" and own_savepoint else CHANGED)


@pytest.mark.parametrize("closed", [False, True])
def test_a_rollback_of_the_connection_takes_them_along(app, closed):
    with app.engine.connect() as connection:
        connection.begin()
        change(app, session := app.Session(bind=connection))
        if closed:
            session.close()
        connection.rollback()
        with connection.begin():
            pass
    assert outcome(app) == UNCHANGED


@pytest.mark.parametrize(("end", "readers"), [("close", set()), ("rollback", {BOB})])
def test_a_staged_change_with_no_flush(app, acl, end, readers):
    with app.engine.begin() as connection, app.Session(bind=connection) as session:
        acl.using(session).revoke(BOB, "read", "folder:2")
        getattr(session, end)()
    assert app.readers("folder:2") == readers


def test_a_commit_on_the_sessions_own_connection(app, session):
    change(app, session)
    session.connection().commit()
    session.close()
    assert outcome(app) == CHANGED


@pytest.mark.parametrize(("closed", "error"), [(False, UnknownObjectError), (True, StoreError)])
def test_the_rows_do_not_commit_without_a_change_that_fails(app, acl, closed, error):
    with app.engine.connect() as connection:
        connection.begin()
        change(app, session := app.Session(bind=connection))
        acl.using(session).deny(ANN, "read", "folder:404")
        if closed:
            session.close()
        with pytest.raises(error):
            connection.commit()
        connection.rollback()
        with connection.begin():
            pass
    assert outcome(app) == UNCHANGED


@pytest.mark.parametrize("first", ["commit", "rollback"])
@pytest.mark.parametrize("closed", [False, True])
def test_one_session_over_several_transactions(app, first, closed):
    with app.engine.connect() as connection:
        connection.begin()
        session = app.Session(bind=connection)
        session.add(Article(id=2, folder_id=1))
        session.flush()
        getattr(connection, first)()
        change(app, session)
        if closed:
            session.close()
        connection.commit()
    assert app.tree("article") == {"article:1": "folder:2"} | ({"article:2": "folder:1"} if first == "commit" else {})


@pytest.mark.parametrize("older", [False, True])
def test_a_savepoint_that_the_connection_rolls_back(app, acl, older):
    with app.engine.begin() as connection:
        connection.execute(Article.__table__.update().values(stars=1))
        session = app.Session(bind=connection, join_transaction_mode="rollback_only")
        if older:
            acl.using(session).grant(ANN, "read", "folder:2")
        savepoint = connection.begin_nested()
        change(app, session)
        savepoint.rollback()
    assert outcome(app) == ([1], {ANN}, {ANN, BOB} if older else {BOB})
