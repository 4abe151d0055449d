"""Several ACLs that track the same sessions, as an application factory makes them."""

import gc
import weakref

import pytest
from sqlalchemy import delete, select
from sqlalchemy.orm import Session, sessionmaker

from acl_middleware import ACL, ROOT, SITE, InvalidInputError
from tests.orm.app import ANN, BOB
from tests.orm.models import POLICY, Article, Folder, Note, Tag, bind_all


def another(engine, factory, bind=bind_all, policy=POLICY):
    acl = ACL(engine, policy)
    acl.track(factory)
    bind(acl)
    return acl


def bind_articles(acl):
    acl.bind(Folder, "folder", parent=Folder.parent)
    acl.bind(Article, "article", parent=Article.folder_id)


@pytest.mark.parametrize("bind", [bind_all, bind_articles])
@pytest.mark.parametrize("query", [False, True])
def test_staged_changes_of_either_hold_in_their_order(app, acl, session, bind, query):
    second = another(app.engine, app.Session, bind)
    session.add_all([private := Article(id=1, folder_id=1), denied := Article(id=2, folder_id=1)])
    acl.using(session).add_object(private, inherit=False)
    second.using(session).grant(ANN, "read", private)
    if query:
        assert session.scalars(select(Article.id).where(second.filter(BOB, "display", Article))).all() == []
    acl.using(session).revoke(ANN, "read", private)
    second.using(session).grant(BOB, "read", private)
    acl.using(session).deny(ANN, "read", denied)
    session.commit()
    assert (app.readers(private), app.readers(denied)) == ({BOB}, set())
    assert [change.verb for change in acl.history("article:2")] == ["deny", "add_object"]
    session.execute(delete(Article))
    session.commit()
    assert app.tree("article") == {}


def test_each_keeps_its_own_models_and_policy(app, acl):
    factory = sessionmaker(app.engine)
    notes = another(app.engine, factory, lambda acl: acl.bind(Note, "note"))
    tags = another(app.engine, factory, lambda acl: acl.bind(Tag, "tag"), POLICY | {"roles": {"tagger": {}}})
    with factory.begin() as session:
        session.add_all([note := Note(id=1), tag := Tag(id=1)])
        notes.using(session).grant(ANN, "read", note)
        tags.using(session).grant("role:tagger", "read", tag)
        tags.using(session).assign(BOB, "role:tagger", tag)
    assert app.readers("note:1") == {ANN}
    assert tags.check(BOB, "display", "tag:1")


def test_bindings_that_disagree_are_refused(app, session):
    second = another(app.engine, app.Session, lambda acl: acl.bind(Article, "article"))
    session.add(Article(id=1, folder_id=1))
    with pytest.raises(InvalidInputError, match="different parents.*close"):
        session.commit()
    session.rollback()
    second.close()
    app.add(Article(id=1, folder_id=1))
    assert app.tree("article") == {"article:1": "folder:1"}


def test_more_acls_add_no_listener_and_no_statement_and_are_not_kept(app):
    def cost(number):
        statements.clear()
        with app.Session.begin() as session:
            session.add(Tag(id=number))
            listeners = len(session.dispatch.after_flush), len(Session().dispatch.after_flush)
        return listeners, sum("DELETE FROM acl_log" not in statement for statement in statements)

    app.add(Tag(id=1))
    statements = app.record_statements()
    alone = cost(2)
    others = [another(app.engine, app.Session) for _ in range(20)]
    assert cost(3) == alone
    gone = [weakref.ref(part) for acl in others for part in (acl, acl.policy)]
    del others
    gc.collect()
    assert cost(4) == alone
    gc.collect()
    assert not any(each() for each in gone)


def test_tracking_outlasts_an_acl_that_is_dropped(app):
    factory = sessionmaker(app.engine)
    gone = weakref.ref(another(app.engine, factory))
    gc.collect()
    with factory.begin() as session:
        session.add(Tag(id=1))
    assert (gone(), app.tree()) == (None, {"tag:1": SITE})


def test_closing_one_leaves_the_other_tracking(app):
    another(app.engine, app.Session).close()
    app.add(Folder(id=1))
    assert app.tree() == {"folder:1": ROOT}
