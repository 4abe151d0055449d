"""One small application, with a model for each kind of key and of inheritance."""

import uuid

from sqlalchemy import BigInteger, Column, ForeignKey, ForeignKeyConstraint, Integer, String, Uuid
from sqlalchemy.orm import DeclarativeBase, relationship, synonym

from acl_middleware.store.column_types import exact_text

DISPLAY = {"requires": "read", "allow": ["everyone"]}
POLICY = {
    "actions": {"display": DISPLAY},
    "controllers": {
        "folder": {"actions": {"create_article": {"requires": "write", "template": True, "allow": ["everyone"]}}},
        "article": {"actions": {"review": DISPLAY | {"hook": True}}},
        "photo": {"extends": "media"},
        "video": {"extends": "media"},
        **{name: {} for name in ("media", "note", "event", "token", "ticket", "page", "cell", "remark", "tag")},
    },
    "routes": {"GET /articles/{id}": {"action": "display", "object": "article:{id}"}},
}


class Base(DeclarativeBase):
    pass


class Folder(Base):
    __tablename__ = "folders"
    id = Column(Integer, primary_key=True)
    title = Column(String(50))
    parent_id = Column(ForeignKey("folders.id", ondelete="SET NULL"))
    parent = relationship("Folder", remote_side=id)
    articles = relationship("Article", back_populates="folder", cascade="all")


class Article(Base):
    """The ORM deletes it with its folder."""

    __tablename__ = "articles"
    id = Column(Integer, primary_key=True)
    title = Column(String(50))
    stars = Column(Integer)
    folder_id = Column("folder_ref", ForeignKey("folders.id"))
    folder = relationship(Folder, back_populates="articles")
    home = synonym("folder_id")


class Note(Base):
    """The database deletes it with its folder."""

    __tablename__ = "notes"
    id = Column(Integer, primary_key=True)
    folder_id = Column(ForeignKey("folders.id", ondelete="CASCADE"))


class Tag(Base):
    """Has no parent."""

    __tablename__ = "tags"
    id = Column(Integer, primary_key=True)


class Comment(Base):
    """Is not bound."""

    __tablename__ = "comments"
    id = Column(Integer, primary_key=True)
    article_id = Column(ForeignKey("articles.id"))
    article = relationship(Article)


class Media(Base):
    __tablename__ = "media"
    id = Column(Integer, primary_key=True)
    kind = Column(String(20))
    folder_id = Column(ForeignKey("folders.id"))
    folder = relationship(Folder)
    __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "media"}


class Photo(Media):
    __tablename__ = "photos"
    id = Column(ForeignKey("media.id", ondelete="CASCADE"), primary_key=True)
    width = Column(Integer)
    __mapper_args__ = {"polymorphic_identity": "photo"}


class Video(Media):
    __mapper_args__ = {"polymorphic_identity": "video"}


class Sound(Media):
    """Has no binding of its own."""

    __tablename__ = "sounds"
    id = Column(ForeignKey("media.id", ondelete="CASCADE"), primary_key=True)
    seconds = Column(Integer)
    __mapper_args__ = {"polymorphic_identity": "sound"}


class Event(Base):
    __tablename__ = "events"
    id = Column(BigInteger, primary_key=True, autoincrement=False)


class Token(Base):
    __tablename__ = "tokens"
    id = Column(Uuid, primary_key=True, default=uuid.uuid4)


class Ticket(Base):
    __tablename__ = "tickets"
    id = Column(Uuid(as_uuid=False, native_uuid=False), primary_key=True)


class Page(Base):
    __tablename__ = "pages"
    slug = Column(exact_text(250), primary_key=True)


class Cell(Base):
    __tablename__ = "cells"
    sheet = Column(exact_text(20), primary_key=True)
    label = Column(exact_text(20), primary_key=True)
    number = Column(Integer, primary_key=True, autoincrement=False)


class Remark(Base):
    __tablename__ = "remarks"
    id = Column(Integer, primary_key=True)
    sheet = Column(exact_text(20))
    label = Column(exact_text(20))
    number = Column(Integer)
    media_id = Column(ForeignKey("media.id"))
    __table_args__ = (ForeignKeyConstraint([sheet, label, number], [Cell.sheet, Cell.label, Cell.number]),)


def bind_all(acl):
    acl.bind(Article, "article", parent=Article.folder)
    acl.bind(Folder, "folder", parent=Folder.parent)
    acl.bind(Note, "note", parent=Note.folder_id)
    acl.bind(Media, "media", parent=Media.folder)
    acl.bind(Remark, "remark", parent=Remark.sheet)
    for model in (Photo, Video, Tag, Event, Token, Ticket, Page, Cell):
        acl.bind(model, model.__name__.lower())
