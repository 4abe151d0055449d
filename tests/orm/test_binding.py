"""Mistakes in setting up. None depends on the database."""

import pytest
from sqlalchemy import Column, Date, ForeignKey, Integer, String, case, create_engine
from sqlalchemy.ext.declarative import ConcreteBase
from sqlalchemy.orm import DeclarativeBase, Session, relationship

from acl_middleware import ACL, InvalidInputError, StoreError
from tests.orm.app import ANN
from tests.orm.models import POLICY, Article, Comment, Folder, Media, Photo, Tag


class Base(DeclarativeBase):
    pass


class Day(Base):
    __tablename__ = "days"
    date = Column(Date, primary_key=True)


class Computed(Base):
    __tablename__ = "computed"
    id = Column(Integer, primary_key=True)
    __mapper_args__ = {"polymorphic_on": case((id > 0, "a"), else_="b"), "polymorphic_identity": "a"}


class Box(ConcreteBase, Base):
    __tablename__ = "boxes"
    id = Column(Integer, primary_key=True)
    __mapper_args__ = {"polymorphic_identity": "box", "concrete": True}


class Crate(Box):
    __tablename__ = "crates"
    id = Column(Integer, primary_key=True)
    __mapper_args__ = {"polymorphic_identity": "crate", "concrete": True}


class Node(Base):
    __tablename__ = "nodes"
    id = Column(Integer, primary_key=True)
    owner_type = Column(String(10))
    owner_id = Column(ForeignKey("nodes.id"))
    owner = relationship(
        "Node", primaryjoin="and_(Node.owner_id == remote(Node.id), Node.owner_type == 'node')", viewonly=True
    )


@pytest.fixture
def acl(sqlite_url):
    acl = ACL(sqlite_url, POLICY)
    acl.bind(Tag, "tag")
    yield acl
    acl.close()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda acl: acl.bind(dict, "article"), "mapped class"),
        (lambda acl: acl.bind(Article, "artikel"), "Did you mean 'article'"),
        (lambda acl: acl.bind(Article, "*"), "has no objects"),
        (lambda acl: acl.bind(Article, "article", parent="folder"), "attribute of the model"),
        (lambda acl: acl.bind(Article, "article", parent=Folder.parent), "attribute of the model"),
        (lambda acl: acl.bind(Article, "tag"), "Tag is already bound"),
        (lambda acl: acl.bind(Tag, "article"), "Tag is already bound"),
        (lambda acl: (acl.bind(Photo, "photo"), acl.bind(Media, "media")), "Bind Media before"),
        (lambda acl: acl.bind(Day, "event"), "days.date has the type"),
        (lambda acl: acl.bind(Computed, "event"), "must be a column"),
        (lambda acl: (acl.bind(Box, "event"), acl.filter(ANN, "display", Box)), "concrete subclasses"),
        (lambda acl: acl.track(create_engine("sqlite://")), "track takes"),
        (lambda acl: acl.track(Session().begin().session), "before its transaction begins"),
        (lambda acl: acl.using("session"), "Expected a Session"),
        (lambda acl: acl.using(Session()).grant(ANN, "read", Comment()), "Comment is not bound"),
        (lambda acl: acl.using(Session()).grant(ANN, "read", None), "never means everything"),
        (lambda acl: acl.check(ANN, "display", Tag()), "has no key yet"),
        (lambda acl: acl.filter(ANN, "display", Comment), "Comment is not bound"),
        (lambda acl: acl.filter(ANN, "display", Tag.id), "filter takes a bound model"),
    ],
)
def test_a_mistake_is_named(acl, mistake, message):
    with pytest.raises(InvalidInputError, match=message):
        mistake(acl)


@pytest.mark.parametrize(
    ("model", "parent", "message"),
    [
        (Article, "folder", "not bound"),
        (Article, "folder_id", "not bound"),
        (Article, "title", "many-to-one relationship or a foreign key"),
        (Folder, "articles", "many-to-one relationship or a foreign key"),
        (Node, "owner", "no other condition"),
    ],
)
def test_a_wrong_parent_is_named_at_first_use(acl, sqlite_url, model, parent, message):
    engine = create_engine(sqlite_url)
    Tag.metadata.create_all(engine)
    acl.migrate()
    acl.bind(model, "article", parent=getattr(model, parent))
    with Session(engine) as session, pytest.raises(InvalidInputError, match=message):
        acl.sync(session)
    engine.dispose()


def test_a_session_on_another_database(acl):
    acl.migrate()
    with Session(create_engine("sqlite://")) as session, pytest.raises(StoreError, match="tables are missing"):
        acl.using(session).grant(ANN, "read", "site")
        session.commit()
