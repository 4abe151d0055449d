import pytest
from sqlalchemy import event, select
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from acl_middleware import ROOT, SITE, ConflictError, InvalidInputError
from tests.orm.app import ANN, BOB, App
from tests.orm.models import Article, Comment, Folder, Media, Note, Photo, Remark, Sound, Tag, Video


def test_insert_move_and_delete(app, session):
    session.add(article := Article(folder=session.get(Folder, 1)))
    session.commit()
    name = f"article:{article.id}"
    assert app.readers(article) == app.readers(name) == {ANN}
    article.folder = session.get(Folder, 2)
    session.commit()
    assert app.readers(article) == {BOB}
    session.delete(article)
    session.commit()
    assert app.tree("article") == {}
    assert app.readers(name) == set()


@pytest.mark.parametrize(
    "move",
    [
        lambda article, folder: setattr(article, "folder_id", 2),
        lambda article, folder: setattr(article, "home", 2),
        lambda article, folder: folder.articles.append(article),
        lambda article, folder: setattr(article, "folder_id", Article.folder_id + 1),
    ],
    ids=["column", "synonym", "collection", "expression"],
)
def test_every_way_to_change_a_parent(app, session, move):
    session.add(article := Article(id=7, folder_id=1))
    session.commit()
    move(article, session.get(Folder, 2))
    session.commit()
    assert app.readers("article:7") == {BOB}


def test_a_tree_in_one_flush(app):
    top = Folder(id=30)
    app.add(Article(id=1, folder=Folder(id=10, parent=Folder(id=20, parent=top))), Tag(id=1), Comment(id=1))
    assert app.tree() == {
        "folder:30": ROOT,
        "folder:20": "folder:30",
        "folder:10": "folder:20",
        "article:1": "folder:10",
        "tag:1": SITE,
    }


def test_a_null_parent_never_publishes_a_row(app, acl, session):
    acl.grant("everyone", "read", SITE)
    app.add(Article(id=1), Article(id=2, folder_id=1), Folder(id=3, parent_id=1))
    session.get(Article, 2).folder = None
    session.flush()
    session.delete(session.get(Folder, 1))  # the database sets the parent of folder 3 to NULL
    session.commit()
    assert app.tree() == dict.fromkeys(["article:1", "article:2", "folder:2", "folder:3"], ROOT)
    assert app.readers("folder:3") == set()


def test_default_parent(engine):
    def bind(acl):
        acl.bind(Folder, "folder", parent=Folder.parent, default_parent=SITE)
        acl.bind(Tag, "tag", default_parent="page:tags")

    app = App(engine, bind)
    app.acl.add_object("page:tags")
    app.add(Folder(id=1), Tag(id=1))
    assert app.tree() == {"folder:1": SITE, "page:tags": SITE, "tag:1": "page:tags"}


def test_a_row_that_is_its_own_parent_is_a_top(app):
    app.add(Folder(id=1, parent_id=1))
    assert app.tree() == {"folder:1": ROOT}


def test_cascading_deletes(app, acl, session):
    app.add(Article(id=1, folder_id=1), Note(id=1, folder_id=1), Note(id=2, folder_id=2), Tag(id=1))
    acl.add_object("page:no-row", parent="article:1")
    acl.move("tag:1", "note:1")
    session.delete(session.get(Folder, 1))
    session.commit()
    assert app.tree() == {"folder:2": ROOT, "note:2": "folder:2", "tag:1": ROOT}


@pytest.mark.parametrize("how", ["commit", "flush", "one flush", "raw", "cascade"])
def test_a_reused_key_inherits_nothing(app, acl, session, how):
    app.add(Note(id=5, folder_id=1))
    acl.grant(ANN, "read", "note:5")
    acl.assign(ANN, "role:manager", "note:5")
    acl.add_object("page:attachment", parent="note:5")
    if how == "raw":
        app.raw("DELETE FROM notes")
    else:
        session.delete(session.get(Folder, 1) if how == "cascade" else session.get(Note, 5))
        {"commit": session.commit, "one flush": lambda: None}.get(how, session.flush)()
    session.add(note := Note(id=5, folder_id=2))
    acl.using(session).grant("user:cat", "read", note)
    session.commit()
    assert acl.who("display", "note:5").users == [BOB, "user:cat"]
    assert app.tree("page") == {}


def test_a_change_for_the_old_row_does_not_reach_the_new_one(app, acl, session):
    app.add(Note(id=5))
    acl.using(session).grant(ANN, "read", old := session.get(Note, 5))
    session.delete(old)
    session.add(new := Note(id=5))
    acl.using(session).grant(BOB, "read", new)
    session.commit()
    assert app.readers("note:5") == {BOB}


def test_rows_older_than_tracking_are_adopted_as_they_are_met(app):
    app.raw("INSERT INTO folders (id) VALUES (1)", "INSERT INTO folders (id, parent_id) VALUES (2, 1)")
    app.add(Article(id=1, folder_id=2))
    assert app.tree() == {"folder:1": ROOT, "folder:2": "folder:1", "article:1": "folder:2"}


@pytest.mark.parametrize("flush_between", [False, True])
def test_parent_and_child_swap_places(app, session, flush_between):
    one, two = session.get(Folder, 1), session.get(Folder, 2)
    two.parent_id = 1
    session.commit()
    one.parent_id = 2
    if flush_between:
        session.flush()
    two.parent_id = None
    session.commit()
    assert app.tree() == {"folder:1": "folder:2", "folder:2": ROOT}


def test_a_cycle_of_rows_cannot_commit(app, session):
    session.get(Folder, 1).parent_id = 2
    session.get(Folder, 2).parent_id = 1
    with pytest.raises(ConflictError, match="cycle"):
        session.commit()
    session.rollback()
    assert app.scalars(select(Folder.parent_id)) == [None, None]
    assert set(app.tree().values()) == {ROOT}


@pytest.mark.parametrize(("attribute", "value"), [("id", 9), ("kind", "media")])
def test_a_key_or_a_type_cannot_change(app, session, attribute, value):
    app.add(Video(id=1))
    setattr(session.get(Video, 1), attribute, value)
    with pytest.raises(InvalidInputError, match="cannot change.*video:1"):
        session.commit()
    session.rollback()
    assert app.scalars(select(Video.id)) == [1]


def test_subclasses_have_their_own_controller_or_their_bases(app, session):
    app.add(*(model(id=n, folder_id=1) for n, model in enumerate((Media, Photo, Video, Sound), 1)))
    names = ["media:1", "photo:2", "video:3", "media:4"]
    assert app.tree() == {"folder:1": ROOT, "folder:2": ROOT} | dict.fromkeys(names, "folder:1")
    session.get(Media, 2).folder_id = 2
    session.delete(session.get(Media, 4))
    session.commit()
    assert [app.readers(name) for name in names] == [{ANN}, {BOB}, {ANN}, set()]


def test_a_parent_is_named_by_its_own_subclass(engine):
    def bind(acl):
        acl.bind(Remark, "remark", parent=Remark.media_id)
        acl.bind(Photo, "photo")

    app = App(engine, bind)
    app.add(Photo(id=1), Video(id=2))
    app.add(Remark(id=1, media_id=1), Remark(id=2, media_id=2))
    assert app.tree() == {"photo:1": SITE, "remark:1": "photo:1", "remark:2": ROOT}


def test_other_changes_do_not_touch_the_store(app, session):
    statements = app.record_statements()
    session.get(Folder, 1).title = "new"
    session.add(Comment())
    session.commit()
    assert statements
    assert not [statement for statement in statements if "acl_" in statement]


def test_the_write_lock_is_taken_at_commit_and_rows_are_written_in_batches(app, acl, session):
    counts = []
    statements = app.record_statements()
    for size in (70, 110):  # too many for a lane
        statements.clear()
        for _ in range(size):
            session.add(article := Article(folder_id=1))
            acl.using(session).grant(BOB, "read", article)
            session.flush()
        assert not [statement for statement in statements if "acl_" in statement]
        session.commit()
        counts.append(sum("acl_" in statement and "DELETE FROM acl_log" not in statement for statement in statements))
    assert counts[0] == counts[1]
    assert len(app.tree("article")) == 180


def test_rows_added_by_listeners_during_the_commit(app, session):
    event.listen(session, "before_commit", lambda session: session.add(Tag(id=1)))
    event.listen(session, "after_flush_postexec", lambda session, _: session.add(Tag(id=2)), once=True)
    session.commit()
    assert app.tree("tag") == {"tag:1": SITE, "tag:2": SITE}


@pytest.mark.parametrize("kind", ["scoped", "class", "instance", "twice", "binds"])
def test_what_can_be_tracked(app, acl, kind):
    class Own(Session):
        pass

    factory = sessionmaker(class_=Own, **({"binds": {Tag: app.engine, Article: app.engine}} if kind == "binds" else {}))
    factory.configure(**({} if kind == "binds" else {"bind": app.engine}))
    with factory() as session:
        targets = {"scoped": [scoped_session(factory)], "class": [Own], "instance": [session], "twice": [Own, factory]}
        for target in targets.get(kind, [factory, factory]):
            acl.track(target)
        session.add(Tag(id=1))
        session.commit()
    assert app.tree() == {"tag:1": SITE}


def test_other_sessions_and_a_closed_acl_are_not_tracked(app):
    with Session(app.engine) as other:
        other.add(Tag(id=1))
        other.commit()
        assert other.info == {}
    app.acl.close()
    app.add(Tag(id=2))
    assert app.tree() == {}


def test_sessions_that_share_a_connection(app):
    with app.engine.connect() as connection, connection.begin():
        first, second = app.Session(bind=connection), app.Session(bind=connection)
        first.scalars(select(Tag)).all()
        second.add_all([Tag(id=1), Tag(id=2)])
        second.flush()
        second.commit()
        second.scalars(select(Tag)).all()
        first.query(Tag).filter_by(id=1).delete()
        first.commit()
        second.close()
    assert app.tree() == {"tag:2": SITE}
