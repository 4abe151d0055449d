"""A row that a session cannot see is not a deleted row."""

import pytest
from sqlalchemy import Column, Integer, create_engine, event, text
from sqlalchemy.orm import DeclarativeBase, with_loader_criteria

from acl_middleware import ROOT, InvalidInputError
from tests.orm.app import ANN, BOB, App
from tests.orm.models import Article, Base, Folder, Note
from tests.support import databases


def test_loader_criteria_hide_nothing_from_sync(app, acl, session):
    app.add(Article(id=1, folder_id=1))

    @event.listens_for(session, "do_orm_execute")
    def hide(state):
        state.statement = state.statement.options(*(with_loader_criteria(m, m.id < 0) for m in (Folder, Article)))

    assert not acl.sync(session)


@pytest.mark.parametrize("kind", ["view", "query"])
def test_sync_keeps_what_a_view_or_a_mapped_query_hides(app, acl, session, caplog, kind):
    app.add(Article(id=1, folder_id=1, stars=1), Article(id=2, folder_id=1))

    class Own(DeclarativeBase):
        pass

    class Starred(Own):
        if kind == "view":
            __tablename__ = "starred"
            id = Column(Integer, primary_key=True)
        else:
            __table__ = Article.__table__.select().where(Article.__table__.c.stars > 0).subquery()

    viewer = App(app.engine, lambda acl: acl.bind(Starred, "article"))
    app.raw("CREATE VIEW starred AS SELECT id FROM articles WHERE stars > 0")
    try:
        with viewer.Session.begin() as own:
            assert not viewer.acl.sync(own)
    finally:
        viewer.acl.close()
        app.raw("DROP VIEW starred")
    assert app.readers("article:2") == {ANN}
    assert "kept the article objects" in caplog.text


@pytest.fixture
def secured(tmp_path):
    """An application, and a function that opens a session which cannot see the rows with even keys."""
    with databases.scratch("postgresql", tmp_path) as url:
        app = App(create_engine(url))
        app.acl.migrate()
        Base.metadata.create_all(app.engine)
        app.add_folders()
        app.raw("GRANT ALL ON ALL TABLES IN SCHEMA public TO pg_database_owner")
        for table in ("folders", "articles", "notes"):
            app.raw(f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY", f"CREATE POLICY p ON {table} USING (id % 2 = 1)")

        def limited():
            session = app.Session()
            session.execute(text("SET LOCAL ROLE pg_database_owner"))
            return session

        yield app, limited
        app.acl.close()
        app.engine.dispose()


def test_sync_under_postgresql_row_security(secured, caplog):
    app, limited = secured
    app.add(Article(id=1, folder_id=2), Article(id=2, folder_id=1), Article(id=5, folder_id=1))
    app.acl.deny(ANN, "read", "article:2")
    app.raw("INSERT INTO articles (id, folder_ref) VALUES (3, 1)", "DELETE FROM articles WHERE id = 5")
    with limited() as session:
        report = app.acl.sync(session)
        session.commit()
    assert (report.added, report.moved, report.removed) == (1, 0, 0)
    assert [app.readers(f"article:{n}") for n in (1, 2, 3)] == [{BOB}, set(), {ANN}]
    assert "row-level security" in caplog.text
    with app.Session.begin() as session:
        assert app.acl.sync(session).removed == 1


def test_tracking_under_postgresql_row_security(secured):
    app, limited = secured
    app.add(Folder(id=4, parent_id=1), Note(id=2, folder_id=1))
    app.acl.deny(BOB, "read", "folder:4")
    app.acl.grant("everyone", "read", ROOT)
    with limited() as session:
        session.add(Article(id=1, folder_id=2))
        session.delete(session.get(Folder, 1))
        session.commit()
    assert app.tree() == {"folder:2": ROOT, "folder:4": ROOT, "article:1": "folder:2"}
    assert app.readers("folder:4") == {ANN}

    app.raw("INSERT INTO folders (id, parent_id) VALUES (6, 4)")
    with limited() as session, pytest.raises(InvalidInputError, match="parent of 'article:3'.*row-level security"):
        session.add(Article(id=3, folder_id=6))
        session.commit()
