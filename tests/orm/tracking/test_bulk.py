import pytest
from sqlalchemy import bindparam, delete, insert, lambda_stmt, select, update
from sqlalchemy.dialects import mysql, postgresql, sqlite

from acl_middleware import ROOT, InvalidInputError
from tests.orm.app import BOB
from tests.orm.models import Article, Comment, Folder, Media, Note, Photo, Sound, Video

TABLE = Article.__table__


@pytest.fixture(autouse=True)
def articles(app, session):
    app.add(Article(id=1, folder_id=1), Article(id=2, folder_id=1), Article(id=3, folder_id=2))


DELETES = {
    "orm": lambda s: s.execute(delete(Article).where(Article.folder_id == 1)),
    "fetch": lambda s: s.execute(delete(Article).where(Article.id < 3).execution_options(synchronize_session="fetch")),
    "returning": lambda s: s.execute(delete(Article).where(Article.id < 3).returning(Article.id)).all(),
    "from_statement": lambda s: s.execute(
        select(Article).from_statement(delete(Article).where(Article.id < 3).returning(Article))
    ).all(),
    "query": lambda s: s.query(Article).filter_by(folder_id=1).delete(),
    "subquery": lambda s: s.execute(delete(Article).where(Article.folder.has(title="f1"))),
    "lambda": lambda s: s.execute(lambda_stmt(lambda: delete(Article).where(Article.id < 3))),
    "parameter": lambda s: s.execute(TABLE.delete().where(TABLE.c.id < bindparam("n")), {"n": 3}),
    "many": lambda s: s.connection().execute(TABLE.delete().where(TABLE.c.id == bindparam("n")), [{"n": 1}, {"n": 2}]),
}


@pytest.mark.parametrize("how", DELETES)
def test_a_bulk_delete_is_tracked(app, session, how):
    loaded = session.get(Article, 1)
    DELETES[how](session)
    session.rollback()
    assert len(app.tree("article")) == 3
    assert loaded.id == 1
    DELETES[how](session)
    session.commit()
    assert app.scalars(select(Article.id)) == [3]
    assert app.tree("article") == {"article:3": "folder:2"}


def test_a_bulk_delete_cascades(app, session):
    app.add(Folder(id=3), Folder(id=4, parent_id=3), Note(id=1, folder_id=3))
    session.execute(delete(Folder).where(Folder.id == 3))
    session.commit()
    assert (app.tree("note"), app.tree("folder")) == ({}, {f"folder:{n}": ROOT for n in "124"})


def test_a_bulk_delete_of_one_subclass(app, session):
    app.add(Media(id=1), Video(id=2), Photo(id=3), Photo(id=4))
    session.execute(delete(Video))
    session.execute(delete(Media).where(Media.id == 3))
    session.commit()
    assert (*app.tree("media"), *app.tree("video"), *app.tree("photo")) == ("media:1", "photo:4")


def test_bulk_writes_of_a_joined_subclass_that_is_not_bound_itself(app, session):
    app.add(Sound(id=1, folder_id=1))
    for statement, key in [(update(Sound), 1), (insert(Sound), 2)]:
        with pytest.raises(InvalidInputError, match="cannot be tracked"):
            session.execute(statement, [{"id": key, "folder_id": 2}])
        session.rollback()
    assert app.scalars(select(Media.folder_id)) == [1]


def upsert(session):
    if session.bind.dialect.name in ("mariadb", "mysql"):
        return session.execute(mysql.insert(Article).values(id=1).on_duplicate_key_update(folder_ref=2))
    statement = {"sqlite": sqlite, "postgresql": postgresql}[session.bind.dialect.name].insert(Article).values(id=1)
    return session.execute(statement.on_conflict_do_update(index_elements=["id"], set_={"folder_ref": 2}))


REFUSED = {
    "insert": lambda s: s.execute(insert(Article), [{"id": 8}, {"id": 9}]),
    "insert values": lambda s: s.execute(insert(Article).values(id=9)),
    "insert core": lambda s: s.connection().execute(TABLE.insert(), {"id": 9}),
    "insert subclass": lambda s: s.execute(insert(Photo), [{"id": 9}]),
    "upsert": upsert,
    "bulk_save_objects": lambda s: s.bulk_save_objects([Article(id=9)]),
    "bulk_insert_mappings": lambda s: s.bulk_insert_mappings(Article, [{"id": 9}]),
    "parent": lambda s: s.execute(update(Article).values(folder_id=2)),
    "synonym": lambda s: s.execute(update(Article).values(home=2)),
    "ordered": lambda s: s.execute(update(Article).ordered_values((Article.folder_id, 2))),
    "key": lambda s: s.execute(update(Article).values({Article.id: Article.id + 10})),
    "type": lambda s: s.execute(update(Media).values(kind="video")),
    "query": lambda s: s.query(Article).update({"folder_id": 2}),
    "core": lambda s: s.execute(TABLE.update().values(folder_ref=2)),
    "core parameters": lambda s: s.execute(TABLE.update(), {"folder_ref": 2}),
    "lambda": lambda s: s.execute(lambda_stmt(lambda: update(Article).values(folder_id=2))),
    "alias": lambda s: s.execute(update(TABLE.alias()).values(folder_ref=2)),
    "other table": lambda s: s.execute(
        update(Comment).where(Comment.article_id == Article.id).values({Article.folder_id: 2})
    ),
    "by key": lambda s: s.execute(update(Article), [{"id": 1, "folder_id": 2}]),
    "bulk_update_mappings": lambda s: s.bulk_update_mappings(Article, [{"id": 1, "folder_id": 2}]),
}


@pytest.mark.parametrize("how", REFUSED)
def test_what_cannot_be_tracked_is_refused(app, session, how):
    session.add(Comment())
    session.flush()
    statements = app.record_statements()
    with pytest.raises(InvalidInputError, match="cannot be tracked.*acl_untracked=True"):
        REFUSED[how](session)
    assert not [statement for statement in statements if statement.startswith(("INSERT", "UPDATE"))]


def test_other_bulk_statements_pass(app, session):
    session.execute(update(Article).where(Article.folder_id == 1).values(title="a"))
    session.execute(update(Article), [{"id": 3, "title": "b"}])
    session.execute(insert(Comment), [{"article_id": 1}])
    session.commit()
    assert app.scalars(select(Article.title).order_by(Article.id)) == ["a", "a", "b"]


@pytest.mark.parametrize("on_statement", [False, True])
def test_untracked_statements_and_then_sync(app, acl, session, on_statement):
    for statement, parameters in [
        (insert(Article), [{"id": 8, "folder_id": 2}, {"id": 9, "folder_id": 2}]),
        (update(Article), [{"id": 1, "folder_id": 2}]),
        (update(Article).where(Article.id == 2).values(folder_id=2), None),
        (delete(Article).where(Article.id == 3), None),
    ]:
        if on_statement:
            session.execute(statement.execution_options(acl_untracked=True), parameters)
        else:
            session.execute(statement, parameters, execution_options={"acl_untracked": True})
    report = acl.sync(session)
    session.commit()
    assert (report.added, report.moved, report.removed) == (2, 2, 1)
    assert acl.objects(BOB, "display", "article") == [f"article:{n}" for n in "1289"]
