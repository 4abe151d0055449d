from uuid import UUID

import pytest
from sqlalchemy import Column, String, delete, select
from sqlalchemy.orm import DeclarativeBase, aliased

from acl_middleware import SITE, InvalidInputError
from acl_middleware.orm.tracking import syncing
from tests.orm.app import ANN, BOB, App
from tests.orm.models import Cell, Event, Page, Remark, Tag, Ticket, Token

UUIDS = [f"{a * 8}-{b * 4}-4{a * 3}-8{b * 3}-{b * 12}" for a, b in ("0f", "f0", "a1", "1a", "77")]
SLUGS = ["abc", "ABC", "ábc", "abc ", "7", "007", "a,b\\", "a:b", "50%_'\"", "😀", "x" * 200]
CELLS = {("a,b", "c", 1): r"a\,b,c,1", ("a", "b,c", 1): r"a,b\,c,1", ("a\\", ",", -2): r"a\\,\,,-2", ("", "", 0): ",,0"}
KEYS = {
    Tag: {str(n): {"id": n} for n in (-1, 1, 10, 2**31 - 1)},
    Event: {str(n): {"id": n} for n in (-(2**63), 0, 2**53, 2**53 + 1, 2**63 - 1)},
    Token: {key: {"id": UUID(key)} for key in UUIDS},
    Ticket: {key: {"id": key} for key in UUIDS},
    Page: {key: {"slug": key} for key in SLUGS},
    Cell: {key: dict(zip(("sheet", "label", "number"), values, strict=True)) for values, key in CELLS.items()},
}
each_key_type = pytest.mark.parametrize("model", KEYS, ids=lambda model: model.__name__)


def names(model):
    return {f"{model.__name__.lower()}:{key}": values for key, values in KEYS[model].items()}


@each_key_type
def test_python_and_sql_spell_a_key_alike(app, acl, model):
    with app.Session.begin() as session:
        for number, values in enumerate(KEYS[model].values()):
            session.add(row := model(**values))
            acl.using(session).grant(f"user:{number}", "read", row)
    assert app.tree() == dict.fromkeys(names(model), SITE)
    for number, (name, values) in enumerate(names(model).items()):
        entity = aliased(model) if number % 2 else model
        (row,) = app.scalars(select(entity).where(acl.filter(f"user:{number}", "display", entity)))
        assert {attribute: getattr(row, attribute) for attribute in values} == values
        assert acl.check(f"user:{number}", "display", row)
        assert acl.check(f"user:{number}", "display", name)


@each_key_type
def test_a_deny_hides_its_row_alone(app, acl, model):
    app.add(*(model(**values) for values in KEYS[model].values()))
    acl.grant(ANN, "read", SITE)
    acl.deny(ANN, "read", next(iter(names(model))))
    rows = app.scalars(select(model).where(acl.filter(ANN, "display", model)))
    assert len(rows) == len(KEYS[model]) - 1
    assert all(acl.check_many(ANN, "display", rows))


@each_key_type
def test_sync_and_bulk_delete(app, acl, model, monkeypatch):
    monkeypatch.setattr(syncing, "BATCH", 2)
    with app.engine.begin() as connection:
        connection.execute(model.__table__.insert(), list(KEYS[model].values()))
    with app.Session() as session:
        assert acl.sync(session).added == len(KEYS[model])
        assert not acl.sync(session)
        session.commit()
        assert app.tree() == dict.fromkeys(names(model), SITE)
        session.execute(delete(model))
        session.commit()
    assert app.tree() == {}


def test_another_spelling_of_a_key_is_another_object(app, acl):
    app.add(Tag(id=7), Token(id=UUID(UUIDS[0])))
    for name in ("tag:07", "tag:+7", "tag:7 ", "tag:7.0", f"token:{UUIDS[0].upper()}", "page:7"):
        acl.add_object(name)
        acl.grant(ANN, "read", name)
    for model in (Tag, Token):
        assert app.scalars(select(model).where(acl.filter(ANN, "display", model))) == []


def test_a_parent_with_a_composite_key(app):
    app.add(Cell(sheet="a", label="b", number=1), Cell(sheet="a", label="c", number=1))
    app.add(Remark(id=1, sheet="a", label="b", number=1), Remark(id=2, sheet="a", label="c", number=1))
    assert app.tree("remark") == {"remark:1": "cell:a,b,1", "remark:2": "cell:a,c,1"}


def test_a_column_that_ignores_letter_case(engine):
    class Base(DeclarativeBase):
        pass

    class Word(Base):
        __tablename__ = "words"
        text = Column(String(20).with_variant(String(20, collation="NOCASE"), "sqlite"), primary_key=True)

    Base.metadata.create_all(engine)
    app = App(engine, lambda acl: acl.bind(Word, "page"))
    app.add(Word(text="abc"))
    app.acl.add_object("page:ABC")
    app.acl.grant(ANN, "read", "page:ABC")
    app.acl.grant(BOB, "read", "page:abc")
    found = [app.scalars(select(Word.text).where(app.acl.filter(user, "display", Word))) for user in (ANN, BOB)]
    assert found == [[], ["abc"]]


@pytest.mark.parametrize("slug", ["", "x" * 201])
def test_a_key_that_no_object_can_have(app, acl, session, slug):
    session.add(Page(slug=slug))
    with pytest.raises(InvalidInputError, match="1 to 200 characters"):
        session.commit()
    session.rollback()
    app.raw(f"INSERT INTO pages VALUES ('{slug}')")
    with pytest.raises(InvalidInputError, match="page:"):
        acl.sync(session)
    session.rollback()
    session.delete(session.get(Page, slug))
    session.commit()
    assert app.scalars(select(Page)) == []
