from contextlib import suppress

import pytest
from sqlalchemy import event, select
from sqlalchemy.exc import IntegrityError, PendingRollbackError
from sqlalchemy.orm import Session, sessionmaker

from acl_middleware import ACL, ROOT, SITE, ConflictError, InvalidInputError, StoreError, UnknownObjectError
from acl_middleware.orm.tracking import journal
from tests.orm.app import ANN, BOB, App
from tests.orm.models import POLICY, Article, Comment, Folder, Tag


def visible(acl, session, user):
    return session.scalars(select(Article.id).where(acl.filter(user, "display", Article)).order_by(Article.id)).all()


def share(acl, session, number, user=ANN):
    session.add(article := Article(id=number))
    acl.using(session).grant(user, "read", article)


def test_a_row_without_a_key_and_its_grant_commit_together(app, acl, session):
    article = Article()
    acl.using(session).grant(ANN, "read", article)
    session.add(article)
    session.flush()
    assert app.readers(article) == set()
    session.commit()
    assert app.readers(article) == {ANN}


@pytest.mark.parametrize("end", ["rollback", "close"])
@pytest.mark.parametrize("applied", [False, True])
def test_they_roll_back_together(app, acl, session, end, applied):
    share(acl, session, 1)
    acl.using(session).grant(ANN, "read", "folder:2")
    if applied:
        assert visible(acl, session, ANN) == [1]
        assert app.readers("folder:2") == {BOB}
    getattr(session, end)()
    session.commit()
    assert app.scalars(select(Article)) == []
    assert app.tree("article") == {}
    assert app.readers("folder:2") == {BOB}


def test_a_change_alone_begins_a_transaction_in_an_untracked_session(app, acl, session):
    with Session(app.engine) as plain:
        acl.using(plain).grant(ANN, "read", "folder:2")
        plain.rollback()
        acl.using(plain).grant(BOB, "read", "folder:1")
        plain.commit()
    assert (app.readers("folder:1"), app.readers("folder:2")) == ({ANN, BOB}, {BOB})


@pytest.mark.parametrize("applied", [False, True])
def test_savepoints(app, acl, session, applied):
    share(acl, session, 1)
    with session.begin_nested():
        share(acl, session, 2)
        with suppress(KeyError), session.begin_nested():
            share(acl, session, 3)
            acl.using(session).revoke(ANN, "read", "article:1")
            with session.begin_nested():
                share(acl, session, 4)
            if applied:
                assert visible(acl, session, ANN) == [2, 3, 4]
            raise KeyError
        share(acl, session, 5)
    assert app.tree("article") == {}
    session.commit()
    assert acl.objects(ANN, "display", "article") == sorted(app.tree("article")) == [f"article:{n}" for n in "125"]


def test_a_released_savepoint_rolls_back_with_its_transaction(app, acl, session):
    with session.begin_nested():
        share(acl, session, 1)
        assert visible(acl, session, ANN) == [1]
    session.rollback()
    assert (app.scalars(select(Article)), app.tree("article")) == ([], {})


@pytest.mark.parametrize("depth", [1, 2])
@pytest.mark.parametrize("by_block", [False, True])
def test_a_commit_over_open_savepoints(app, acl, session, depth, by_block):
    transaction = session.begin()
    for number in range(1, depth + 1):
        session.begin_nested()
        share(acl, session, number)
    (transaction if by_block else session).commit()
    assert len(acl.objects(ANN, "display", "article")) == depth


def test_a_flush_that_fails_in_a_savepoint(app, acl, session):
    app.add(Article(id=1))
    share(acl, session, 2)
    with pytest.raises(IntegrityError), session.begin_nested():
        share(acl, session, 1)
    session.commit()
    assert acl.objects(ANN, "display", "article") == ["article:2"]


def test_a_change_waits_for_the_insert_of_its_instance(app, acl, session):
    acl.using(session).grant(ANN, "read", article := Article(id=1))
    session.delete(session.get(Folder, 2))
    with session.begin_nested():
        session.add(article)
    session.commit()
    assert app.readers(article) == {ANN}


def test_an_instance_that_was_rolled_back_does_not_lend_its_key(app, acl, session):
    acl.using(session).grant(ANN, "read", article := Article(id=1))
    with suppress(KeyError), session.begin_nested():
        session.add(article)
        session.flush()
        raise KeyError
    session.add(Article(id=1))
    with pytest.raises(InvalidInputError, match="new Article that is not in the session"):
        session.commit()
    session.rollback()
    assert app.tree("article") == {}


@pytest.mark.parametrize("flushed", [False, True])
def test_nothing_commits_after_a_failed_change(app, acl, session, flushed):
    share(acl, session, 1)
    acl.using(session).grant(BOB, "read", "folder:1")
    acl.using(session).grant(ANN, "read", "folder:404")
    if flushed:
        session.flush()
    with pytest.raises(UnknownObjectError, match="folder:404"):
        session.commit()
    with pytest.raises((StoreError, PendingRollbackError), match="(?i)roll"):
        session.commit()
    session.rollback()
    assert (app.scalars(select(Article)), app.readers("folder:1")) == ([], {ANN})
    share(acl, session, 2)
    session.commit()
    assert app.readers("article:2") == {ANN}


def test_a_savepoint_contains_a_failed_change(app, acl, session):
    share(acl, session, 1)
    with pytest.raises(UnknownObjectError), session.begin_nested():
        acl.using(session).grant(ANN, "read", "folder:404")
        visible(acl, session, ANN)
    session.commit()
    assert app.readers("article:1") == {ANN}


@pytest.mark.parametrize("moment", ["before_commit", "before_flush", "after_flush", "after_flush_postexec"])
@pytest.mark.parametrize("tracked", [None, "before", "after"])
def test_staging_from_the_applications_own_listeners(app, acl, moment, tracked):
    factory, tag = sessionmaker(app.engine), Tag(id=1)

    def listener(session, *_):
        acl.using(session).add_object(tag)
        acl.using(session).grant(ANN, "read", tag)

    if tracked == "before":
        acl.track(factory)
    event.listen(factory, moment, listener)
    if tracked == "after":
        acl.track(factory)
    with factory.begin() as session:
        session.add(tag)
    assert app.readers("tag:1") == {ANN}


def test_staging_after_the_commit_is_an_error(app, acl, session):
    event.listen(session, "after_commit", lambda session: acl.using(session).grant(BOB, "read", "folder:1"))
    with pytest.raises(InvalidInputError, match="has committed"):
        session.commit()
    assert app.readers("folder:1") == {ANN}


def test_a_new_row_through_a_template(app, acl, session):
    acl.set_template("folder::create_article", {"creator": ["read", "write"]})
    session.add(article := Article(folder_id=1))
    acl.using(session).add_object(article, via="create_article", creator=BOB)
    session.commit()
    assert app.tree("article") == {f"article:{article.id}": "folder:1"}
    assert app.readers(article) == {BOB}
    assert acl.permissions(BOB, article) == {"read", "write"}


def test_a_new_row_copies_the_grants_of_a_new_parent(app, acl, session):
    session.add(article := Article(id=1, folder=Folder(id=3)))
    acl.using(session).grant(ANN, "read", article.folder)
    acl.using(session).add_object(article, parent=article.folder, via="create_article")
    acl.using(session).grant(BOB, "read", article.folder)
    session.commit()
    assert app.readers(article) == {ANN}


@pytest.mark.parametrize("way", ["at once", "after a query", "untracked", "by name"])
def test_add_object_keeps_the_rows_parent(app, acl, session, way):
    acl.grant("everyone", "read", SITE)
    with Session(app.engine) if way == "untracked" else app.Session() as session:
        session.add(article := Article(id=1, folder_id=1))
        if way == "after a query":
            assert visible(acl, session, ANN) == [1]
        for _ in range(2):
            acl.using(session).add_object("article:1" if way == "by name" else article, creator=ANN)
        session.commit()
        acl.using(session).add_object(article, creator=ANN)
        session.commit()
    assert app.tree("article") == {"article:1": "folder:1"}
    assert app.readers("article:1") == {ANN}


def test_add_object_keeps_a_default_parent_and_may_name_another(engine):
    app = App(engine, lambda acl: acl.bind(Tag, "tag", default_parent=ROOT))
    with app.Session.begin() as session:
        session.add_all([first := Tag(id=1), second := Tag(id=2)])
        app.acl.using(session).add_object(first, creator=ANN)
        app.acl.using(session).add_object(second, parent=first)
    assert app.tree() == {"tag:1": ROOT, "tag:2": "tag:1"}


def test_add_object_does_not_replace_an_older_object(app, acl, session):
    acl.using(session).add_object(session.get(Folder, 1), inherit=False)
    with pytest.raises(ConflictError, match="added before"):
        session.commit()


def test_an_insert_does_not_quietly_undo_an_add_object(app, acl, session):
    acl.using(session).add_object("article:1", parent="folder:1", inherit=False)
    visible(acl, session, ANN)
    session.add(Article(id=1, folder_id=1))
    with pytest.raises(ConflictError, match="Add the row to the session first"):
        session.commit()


def test_a_change_may_name_a_row_that_is_deleted_with_it(app, acl, session):
    acl.using(session).revoke(ANN, "read", folder := session.get(Folder, 1))
    session.delete(folder)
    session.commit()
    assert app.tree() == {"folder:2": ROOT}


def test_a_commit_waits_out_the_lease_once_its_connection_is_free(app, acl, session, monkeypatch):
    waits = []

    async def wait_out(runner, seconds):
        waits.extend([(seconds, app.engine.pool.checkedout())] if seconds else [])

    acl.set_lease(0.01)
    monkeypatch.setattr(journal, "wait_out", wait_out)
    share(acl, session, 1)
    visible(acl, session, ANN)
    session.rollback()
    session.add(Comment())
    session.commit()
    assert waits == []
    share(acl, session, 1)  # a new row, which no cache can know
    session.commit()
    assert waits == []
    acl.using(session).grant(BOB, "read", "article:1")
    acl.using(session).grant(BOB, "read", "folder:1")
    session.commit()
    assert waits == [(0.01, 0)]


def test_another_instance_sees_a_commit_at_once(app, acl, session):
    acl.set_lease(0.05)
    other = ACL(app.engine, POLICY)
    for verb, allowed in [("revoke", False), ("grant", True)] * 2:
        assert bool(other.check(ANN, "display", "folder:1")) != allowed
        getattr(acl.using(session), verb)(ANN, "read", "folder:1")
        session.commit()
        assert bool(other.check(ANN, "display", "folder:1")) == allowed


def test_a_session_that_has_already_read_sees_later_objects(app, acl, session):
    """MariaDB's default isolation would show it the state as of its first query."""
    session.get(Folder, 1)
    app.add(Folder(id=3))
    share(acl, session, 1)
    session.add(Article(id=2, folder_id=3))
    acl.using(session).grant(BOB, "read", "folder:3")
    session.commit()
    assert app.tree("article") == {"article:1": ROOT, "article:2": "folder:3"}
    assert app.readers("article:2") == {BOB}


def test_two_sessions_make_the_same_move(app, session):
    app.add(Article(id=1, folder_id=1))
    article = session.get(Article, 1)
    with app.Session.begin() as other:
        other.get(Article, 1).folder_id = 2
    article.folder_id = 2
    session.commit()
    assert app.readers("article:1") == {BOB}


def test_an_autocommit_session_cannot_commit_half(app, acl, session):
    with Session(app.engine.execution_options(isolation_level="AUTOCOMMIT")) as loose:
        acl.using(loose).grant(BOB, "read", "folder:1")
        acl.using(loose).grant(BOB, "read", "folder:404")
        with pytest.raises((InvalidInputError, UnknownObjectError), match="AUTOCOMMIT|folder:404"):
            loose.commit()
    assert app.readers("folder:1") == {ANN}
