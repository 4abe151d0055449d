import pytest

from acl_middleware import ROOT, SITE, ConflictError, SyncReport
from acl_middleware.orm.tracking import syncing
from tests.orm.app import ANN, BOB
from tests.orm.models import Article, Folder, Note, Tag, Video


@pytest.fixture(autouse=True)
def small_pages(monkeypatch):
    monkeypatch.setattr(syncing, "BATCH", 2)


def sync(app):
    with app.Session.begin() as session:
        report = app.acl.sync(session)
        assert not app.acl.sync(session)
    return report


def test_adopts_rows_in_any_order(app):
    app.raw(
        *(f"INSERT INTO folders (id, parent_id) VALUES ({n}, {n + 1 if n < 5 else 'NULL'})" for n in range(5, 0, -1)),
        "INSERT INTO articles (id, folder_ref) VALUES (1, 1), (2, NULL), (3, 4)",
    )
    assert sync(app) == SyncReport(added=8, moved=0, removed=0)
    assert app.tree("folder") == {f"folder:{n}": f"folder:{n + 1}" for n in range(1, 5)} | {"folder:5": ROOT}
    assert app.tree("article") == {"article:1": "folder:1", "article:2": ROOT, "article:3": "folder:4"}


def test_repairs_what_raw_sql_changed_and_keeps_grants(app, acl, session):
    app.add(Article(id=1, folder_id=1), Article(id=2, folder_id=1), Note(id=1, folder_id=1), Folder(id=3, parent_id=1))
    acl.grant(ANN, "write", "article:1")
    app.raw(
        "UPDATE articles SET folder_ref = 2 WHERE id = 1",
        "DELETE FROM articles WHERE id = 2",
        "DELETE FROM folders WHERE id = 1",
        "INSERT INTO tags VALUES (1)",
    )
    assert sync(app) == SyncReport(added=1, moved=2, removed=3)
    assert app.tree() == {"folder:2": ROOT, "folder:3": ROOT, "article:1": "folder:2", "tag:1": SITE}
    assert (app.readers("article:1"), acl.permissions(ANN, "article:1")) == ({BOB}, {"write"})
    assert acl.history("article:2")[0].verb == "remove_object"


def test_leaves_the_commit_to_the_caller(app, acl, session):
    app.raw("INSERT INTO tags VALUES (1)")
    session.add(Tag(id=2))
    assert acl.sync(session) == SyncReport(added=1, moved=0, removed=0)
    assert app.tree("tag") == {}
    session.rollback()
    assert app.tree("tag") == {}


def test_leaves_alone_what_no_row_speaks_of(app, acl, session):
    app.add(Tag(id=1))
    acl.move("tag:1", "folder:1")
    acl.add_object("folder:top")
    acl.set_inherit("folder:1", False)
    before = app.tree()
    assert not sync(app)
    assert app.tree() == before


def test_a_row_whose_parent_is_gone_is_not_published(app, acl, session):
    app.add(Tag(id=1))
    acl.move("tag:1", "folder:1")
    app.raw("DELETE FROM folders WHERE id = 1")
    sync(app)
    assert app.tree("tag") == {"tag:1": ROOT}


def test_a_reversed_chain(app):
    app.add(Folder(id=4, parent=Folder(id=3, parent=Folder(id=2, parent=Folder(id=1)))))
    app.raw("UPDATE folders SET parent_id = NULLIF(id + 1, 5)")
    assert sync(app) == SyncReport(added=0, moved=4, removed=0)
    assert app.tree() == {"folder:1": "folder:2", "folder:2": "folder:3", "folder:3": "folder:4", "folder:4": ROOT}


@pytest.mark.parametrize("known", [False, True])
def test_a_cycle_is_named(app, known):
    app.raw("INSERT INTO folders (id) VALUES (1), (2), (3)")
    if known:
        sync(app)
    app.raw("UPDATE folders SET parent_id = CASE id WHEN 1 THEN 2 WHEN 2 THEN 3 ELSE 2 END")
    with pytest.raises(ConflictError, match="'folder:[23]' form a cycle"):
        sync(app)
    assert set(app.tree().values()) <= {ROOT}


def test_a_row_that_changed_its_type_is_a_new_object(app):
    app.add(Video(id=1))
    app.raw("UPDATE media SET kind = 'media'")
    assert sync(app) == SyncReport(added=1, moved=0, removed=1)
    assert app.tree() == {"media:1": ROOT}
