"""Stored folders with roles from their rows, above live objects whose keys are UUIDs and texts."""

from uuid import UUID

import pytest
from sqlalchemy import ForeignKey, String, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

from acl_middleware import ACL
from tests.admin.newsroom import make_app
from tests.admin.test_pages import objects_on
from tests.admin.visitors import Visitor, client_of

KEY = UUID("0123abcd-0123-4bcd-8123-0123456789ab")
POLICY = {
    "roles": {"owner": {"grants": ["admin"]}, "barred": {"denies": ["write"]}},
    "actions": {"edit": {"requires": "write", "allow": ["authenticated"]}},
    "controllers": {"folder": {}, "note": {}, "tag": {}},
}


class Base(DeclarativeBase):
    pass


class Folder(Base):
    __tablename__ = "folders"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(50))
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("folders.id"))
    owner: Mapped[str | None] = mapped_column(String(50))
    barred: Mapped[str | None] = mapped_column(String(50))


class Note(Base):
    __tablename__ = "notes"
    id: Mapped[UUID] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(String(50))
    folder_id: Mapped[int | None] = mapped_column(ForeignKey("folders.id"))


class Tag(Base):
    __tablename__ = "tags"
    id: Mapped[str] = mapped_column(String(50), primary_key=True)
    note_id: Mapped[UUID] = mapped_column(ForeignKey("notes.id"))


@pytest.fixture
def site(database_url):
    engine = create_engine(database_url)
    acl, sessions = ACL(engine, POLICY), sessionmaker(engine)
    Base.metadata.create_all(engine)
    acl.migrate()
    acl.bind(
        Folder,
        "folder",
        parent=Folder.parent_id,
        label=Folder.name,
        roles={"owner": Folder.owner, "barred": Folder.barred},
    )
    acl.bind(Note, "note", live=True, parent=Note.folder_id, label=Note.title)
    acl.bind(Tag, "tag", live=True, parent=Tag.note_id)
    acl.track(sessions)
    rows = [Folder(id=1, name="Top"), Folder(id=2, name="Plans", parent_id=1, owner="ann")]
    rows += [Folder(id=3, name="Old plans", parent_id=2), Note(id=KEY, title="A plan", folder_id=3)]
    with sessions.begin() as session:
        for row in (*rows, *(Tag(id=key, note_id=KEY) for key in ("v10", "v9", "Z"))):
            session.add(row)
            session.flush()
    yield acl, sessions, Visitor(client_of(make_app("starlette", acl)), "ann")
    acl.close()
    engine.dispose()


def test_an_owner_by_rows_manages_the_stored_and_the_live_below(site):
    acl, sessions, ann = site
    below = ["folder:2", "folder:3", f"note:{KEY}"]
    assert (
        objects_on(ann.open()) == objects_on(ann.open("access", user="ann")) == [*below, "tag:Z", "tag:v9", "tag:v10"]
    )
    assert objects_on(ann.open(q="PLAN")) == below and "A plan" in ann.open().words and "Top" not in ann.open().words
    assert "user:ann edit write: admin is carried by role:owner" in ann.open("reach", name="tag:v9").words

    page = ann.open("object", name="folder:2").save(("bo", "write", "grant"))
    assert acl.check("user:bo", "edit", "tag:Z")
    acl.deny("user:ann", "write", "tag:v9")
    assert "objects below" in page.save(("cy", "write", "grant")).problem
    acl.revoke("user:ann", "write", "tag:v9")
    with sessions.begin() as session:
        session.get(Folder, 3).barred = "ann"
    assert "objects below" in page.save(("cy", "write", "grant")).problem
    assert objects_on(ann.open()) == ["folder:2"] and not acl.check("user:cy", "edit", "tag:Z")
