"""Filters in loader options, and queries that SQLAlchemy cannot cache."""

import pytest
from sqlalchemy import String, TypeDecorator, select, type_coerce
from sqlalchemy.orm import aliased, joinedload, selectinload, with_loader_criteria, with_polymorphic

from tests.orm.app import ANN
from tests.orm.models import Article, Folder, Media, Photo, Sound


class Uncached(TypeDecorator):
    impl = String
    cache_ok = False


UNCACHED = type_coerce("a", Uncached) == "a"


def criteria(acl, model):
    """As the docs give it."""
    return with_loader_criteria(model, acl.filter(ANN, "display", model), include_aliases=True)


@pytest.mark.parametrize(
    ("model", "entity", "expected"),
    [
        (Article, lambda: Article, [1]),
        (Article, lambda: aliased(Article), [1]),
        (Article, lambda: aliased(Article, select(Article).subquery()), [1]),
        (Media, lambda: Photo, [1]),
        (Media, lambda: aliased(Photo, flat=True), [1]),
        (Media, lambda: Sound, [3]),
        (Media, lambda: with_polymorphic(Media, "*", flat=True), [1, 3]),
    ],
)
def test_criteria_reach_aliases_and_subclasses(app, acl, session, model, entity, expected):
    app.add(Article(id=1, folder_id=1), Article(id=2, folder_id=2), Photo(id=1, folder_id=1), Photo(id=2, folder_id=2))
    app.add(Sound(id=3, folder_id=1), Sound(id=4, folder_id=2))
    assert sorted(row.id for row in session.scalars(select(entity()).options(criteria(acl, model)))) == expected


def test_an_uncached_query_with_no_filter_takes_no_lock(app, session):
    statements = app.record_statements()
    session.add(Article(id=1, folder_id=1))
    assert len(session.scalars(select(Article).where(UNCACHED).options(selectinload(Article.folder))).all()) == 1
    assert not [statement for statement in statements if "acl_" in statement]


@pytest.mark.parametrize(("load", "by_criteria"), [(joinedload, False), (joinedload, True), (selectinload, True)])
def test_an_uncached_query_with_a_filter_sees_pending_changes(acl, session, load, by_criteria):
    session.add_all([Article(id=1, folder_id=1), hidden := Article(id=2, folder_id=1)])
    acl.using(session).deny(ANN, "read", hidden)
    options = [load(Folder.articles.and_(acl.filter(ANN, "display", Article)))]
    if by_criteria:
        options = [load(Folder.articles), criteria(acl, Article)]
    folder = session.scalars(select(Folder).where(UNCACHED, Folder.id == 1).options(*options)).unique().one()
    assert [article.id for article in folder.articles] == [1]
