"""Changes to a tracked table that come by another way than its model in a tracked session."""

import pytest
from sqlalchemy import MetaData, Table, column, create_engine, delete, insert, select, table, update
from sqlalchemy.orm import Session, registry

from acl_middleware import InvalidInputError
from tests.orm.models import Article, Base, Comment

TABLES = {
    "reflected": lambda engine: Table("articles", MetaData(), autoload_with=engine),
    "lightweight": lambda engine: table("articles", *map(column, ("id", "folder_ref", "title"))),
    "with its schema": lambda engine: Table(
        "articles", MetaData(), schema=engine.dialect.default_schema_name, autoload_with=engine
    ),
}


@pytest.fixture(autouse=True)
def article(app, session):
    app.add(Article(id=1, folder_id=1))


@pytest.mark.parametrize("kind", TABLES)
def test_another_table_object_is_refused_like_the_models(app, session, kind):
    other = TABLES[kind](app.engine)
    for call in [
        (update(other).values(folder_ref=2),),
        (update(other), {"folder_ref": 2}),
        (insert(other).values(id=2),),
        (delete(other),),
    ]:
        with pytest.raises(InvalidInputError, match="Article.*cannot be tracked"):
            session.execute(*call)
    session.execute(update(other).values(title="new"))
    assert session.execute(select(Article.title, Article.folder_id)).all() == [("new", 1)]


CHANGES = {
    "insert": lambda s: s.add(Article(id=2)),
    "move": lambda s: setattr(s.get(Article, 1), "folder_id", 2),
    "delete": lambda s: s.delete(s.get(Article, 1)),
    "bulk move": lambda s: s.execute(update(Article).values(folder_id=2)),
    "bulk delete": lambda s: s.connection().execute(delete(Article.__table__)),
}


@pytest.mark.parametrize("how", CHANGES)
def test_an_untracked_session_is_logged_once(app, caplog, how):
    for _ in range(2):
        with Session(app.engine) as plain:
            CHANGES[how](plain)
            plain.flush()
    assert len(caplog.messages) == 1
    assert "articles outside a tracked session is not tracked" in caplog.text


def test_harmless_changes_and_other_databases_are_not_logged(app, caplog, tmp_path):
    with Session(app.engine) as plain, plain.begin():
        plain.get(Article, 1).title = "new"
        plain.add(Comment())
        plain.execute(update(Article).values(folder_id=2).execution_options(acl_untracked=True))
    Base.metadata.create_all(elsewhere := create_engine(f"sqlite:///{tmp_path}/other.db"))
    with Session(elsewhere) as plain, plain.begin():
        plain.add(Article())
    elsewhere.dispose()
    assert caplog.messages == []


@pytest.mark.parametrize("reflected", [False, True])
def test_another_model_on_the_table_is_logged(app, session, caplog, reflected):
    class Legacy:
        pass

    models = registry()
    models.map_imperatively(Legacy, TABLES["reflected"](app.engine) if reflected else Article.__table__)
    session.get(Legacy, 1).folder_ref = 2
    session.flush()
    session.close()
    models.dispose()
    assert "articles through the model Legacy is not tracked" in caplog.text
