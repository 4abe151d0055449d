"""Unrelated tracked inserts in transactions that overlap."""

import pytest
from sqlalchemy import select, text
from sqlalchemy.exc import DBAPIError

from acl_middleware import StoreError
from tests.orm.models import Article, Folder

SETTING = "innodb_snapshot_isolation"


@pytest.mark.parametrize("shared_url", ["mariadb"], indirect=True)
def test_snapshot_isolation_is_set_aside_for_our_statements_alone(app, session):
    if not session.execute(text(f"SHOW VARIABLES LIKE '{SETTING}'")).all():
        pytest.skip("This server is older than the setting.")
    session.execute(text(f"SET SESSION {SETTING} = ON"))
    session.scalars(select(Folder)).all()
    app.add(Article(id=1, folder_id=1))
    session.add(Article(id=2, folder_id=2))
    session.commit()
    assert app.tree("article") == {"article:1": "folder:1", "article:2": "folder:2"}

    session.execute(text(f"SET SESSION {SETTING} = ON"))
    session.add(Article(id=3, folder_id=2))
    session.scalars(select(Article).where(app.acl.filter(None, "display", Article))).all()
    assert session.scalar(text(f"SELECT @@{SETTING}")) == 1


@pytest.mark.parametrize("shared_url", ["postgresql"], indirect=True)
@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
def test_the_level_is_named_at_first_use_and_at_a_collision(app, session, caplog, level):
    def insert(number, meanwhile=lambda: None):
        session.connection(execution_options={"isolation_level": level})
        session.add(Article(id=number, folder_id=2))
        session.flush()
        meanwhile()
        session.commit()

    assert caplog.messages == []
    insert(1)
    with pytest.raises(StoreError, match=f"{level}.*Use READ COMMITTED") as caught:
        insert(2, lambda: app.add(Article(id=3, folder_id=1)))
    assert isinstance(caught.value.__cause__, DBAPIError)
    session.rollback()
    insert(2)
    assert len(app.tree("article")) == 3
    assert [level in message for message in caplog.messages] == [True]
