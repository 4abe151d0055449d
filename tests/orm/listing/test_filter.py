"""How the clause composes. That it agrees with `check` is the business of tests/model."""

from contextlib import closing
from functools import partial

import pytest
from sqlalchemy import ColumnClause, case, delete, event, exists, func, or_, select, union, update
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session, aliased, joinedload, selectinload, with_loader_criteria, with_polymorphic

from acl_middleware import ACL, InvalidInputError, PolicyError
from tests.orm.app import ANN, BOB
from tests.orm.models import POLICY, Article, Comment, Folder, Media, Photo, Sound, Video

pytestmark = pytest.mark.filterwarnings("error::sqlalchemy.exc.SAWarning")

SEEN = {ANN: [1, 3, 5], BOB: [2, 4, 5, 6], None: []}


@pytest.fixture
def articles(app, acl, session):
    app.add(*(Article(id=n, folder_id=2 - n % 2, stars=n if n < 5 else None, title="abc"[n % 3]) for n in range(1, 7)))
    app.add(*(Comment(id=n, article_id=n) for n in range(1, 7)))
    with acl.transaction() as tx:
        tx.grant(BOB, "read", "article:5")
        tx.grant(ANN, "admin", "article:1")  # a second way to the same row


def through_alias(allowed):
    other = aliased(Article)
    return select(other.id).where(allowed(other))


def through_self_join(allowed):
    other = aliased(Article)
    return select(Article.id).join(other, other.id == Article.id).where(allowed(other), allowed(Article))


def through_aliased_subquery(allowed):
    rows = aliased(Article, select(Article).subquery())
    return select(rows.id).where(allowed(rows))


def through_alias_criteria(allowed):
    other = aliased(Article)
    return select(other.id).options(with_loader_criteria(Article, allowed(Article), include_aliases=True))


def through_outer_join(allowed):
    joined = select(Article.id).select_from(Folder).outerjoin(Article, Article.folder_id == Folder.id)
    return joined.where(allowed(Article))


QUERIES = {
    "plain": lambda allowed: select(Article.id).where(allowed(Article)),
    "join": lambda allowed: select(Article.id).join(Article.folder).where(allowed(Article)),
    "joined to": lambda allowed: select(Comment.id).join(Comment.article).where(allowed(Article)),
    "on clause": lambda allowed: select(Comment.id).join(Comment.article.and_(allowed(Article))),
    "outer join": through_outer_join,
    "has": lambda allowed: select(Comment.id).where(Comment.article.has(allowed(Article))),
    "exists": lambda allowed: select(Comment.id).where(
        exists().where(Article.id == Comment.article_id, allowed(Article))
    ),
    "in": lambda allowed: select(Comment.id).where(Comment.article_id.in_(select(Article.id).where(allowed(Article)))),
    "alias": through_alias,
    "self join": through_self_join,
    "aliased subquery": through_aliased_subquery,
    "subquery": lambda allowed: select(select(Article.id).where(allowed(Article)).subquery()),
    "cte": lambda allowed: select(select(Article.id).where(allowed(Article)).cte()),
    "union": lambda allowed: union(*(select(Article.id).where(allowed(Article)) for _ in "12")),
    "or": lambda allowed: select(Article.id).where(or_(Article.id < 0, allowed(Article))),
    "not": lambda allowed: select(Article.id).where(Article.id.not_in(select(Article.id).where(~allowed(Article)))),
    "group by": lambda allowed: select(func.min(Article.id)).where(allowed(Article)).group_by(Article.id),
    "core": lambda allowed: select(Article.__table__.c.id).where(allowed(Article)),
    "for update": lambda allowed: select(Article.id).where(allowed(Article)).with_for_update(),
    "criteria": lambda allowed: select(Article.id).options(with_loader_criteria(Article, allowed(Article))),
    "alias criteria": through_alias_criteria,
}


@pytest.mark.parametrize("shape", QUERIES)
def test_any_query_shows_each_user_their_own_rows_and_the_sessions_changes(acl, session, articles, shape):
    def found(user):
        return sorted(session.scalars(QUERIES[shape](lambda entity: acl.filter(user, "display", entity))))

    # From the second user on, the statement comes from SQLAlchemy's cache.
    assert {user: found(user) for user in SEEN} == SEEN
    acl.using(session).deny(ANN, "read", "article:3")
    assert found(ANN) == [1, 5]


def test_any_query_on_a_live_model(engine):
    with closing(ACL(engine, POLICY | {"roles": {"reader": {"grants": ["read"]}}})) as acl, Session(engine) as session:
        acl.bind(Folder, "folder", live=True)
        acl.bind(Article, "article", live=True, parent=Article.folder, roles={"reader": Article.stars == 6})
        session.add_all([Folder(id=1), Folder(id=2)])
        session.add_all(Article(id=n, folder_id=2 - n % 2, stars=n) for n in range(1, 7))
        session.add_all(Comment(id=n, article_id=n) for n in range(1, 7))
        session.commit()
        acl.grant(ANN, "read", "folder:1")
        acl.deny(ANN, "read", "article:3")
        acl.grant(BOB, "read", "article:5")
        for user, seen in {ANN: [1, 5, 6], BOB: [5, 6], None: [6]}.items():
            queries = {shape: query(partial(acl.filter, user, "display")) for shape, query in QUERIES.items()}
            found = {shape: sorted(session.scalars(query)) for shape, query in queries.items()}
            assert found == dict.fromkeys(QUERIES, seen)
        acl.assign(BOB, "role:manager", "root")
        no_row = select(acl.filter(BOB, "display", Article)).select_from(Folder).outerjoin(Article, Article.id < 0)
        assert session.scalars(no_row).all() == [False, False]


def test_order_limit_and_count(app, acl, session, articles):
    statements = app.record_statements()
    allowed = acl.filter(BOB, "display", Article)
    assert statements == []
    page = select(Article.id).where(allowed).order_by(Article.title, Article.id.desc())
    assert session.scalars(page.limit(2).offset(1)).all() == [4, 5]
    assert len(statements) == 1
    assert session.scalar(select(func.count()).select_from(Article).where(allowed)) == 4
    assert session.scalar(select(func.count()).where(allowed)) == 4
    assert session.query(Article).filter(allowed).count() == 4
    assert session.scalar(select(func.sum(case((allowed, 1), else_=0))).select_from(Article)) == 4


def test_as_a_column(acl, session, articles):
    rows = session.execute(select(acl.filter(ANN, "display", Article), Article.id).order_by(Article.id)).all()
    assert rows == [(n in SEEN[ANN], n) for n in range(1, 7)]
    mine = acl.filter(BOB, "display", Article).label("mine")
    rows = session.execute(select(Article.id, mine).order_by(mine.desc(), Article.id)).all()
    assert [row.id for row in rows] == [2, 4, 5, 6, 1, 3]


def test_no_row_of_an_outer_join_is_not_allowed(app, acl, session):
    app.add(Comment(id=1))
    allowed = acl.filter(ANN, "display", Article)
    assert session.scalars(select(Comment.id).outerjoin(Comment.article).where(~allowed)).all() == [1]


@pytest.mark.parametrize("loader", [joinedload, selectinload])
def test_eager_loading(app, acl, articles, loader):
    for user, seen in SEEN.items():
        with app.Session() as session:
            option = loader(Folder.articles.and_(acl.filter(user, "display", Article)))
            folders = session.scalars(select(Folder).options(option).limit(5)).unique()
            assert sorted(article.id for folder in folders for article in folder.articles) == seen
    with app.Session() as session:
        acl.using(session).deny(ANN, "read", "article:3")
        option = loader(Folder.articles.and_(acl.filter(ANN, "display", Article)))
        assert sorted(article.id for article in session.get(Folder, 1, options=[option]).articles) == [1, 5]


def test_a_filter_that_the_applications_listener_adds(app, acl, articles):
    @event.listens_for(app.Session, "do_orm_execute")
    def restrict(state):
        criteria = with_loader_criteria(Article, acl.filter(state.session.info["user"], "display", Article))
        state.statement = state.statement.options(criteria)

    for user in (ANN, BOB):
        with app.Session(info={"user": user}) as session:
            session.add(Article(id=9, folder_id=1))
            found = sorted(article.id for folder in session.scalars(select(Folder)) for article in folder.articles)
            assert found == SEEN[user] + [9] * (user == ANN)


def test_a_lambda_that_would_freeze_the_first_user_is_refused(acl, session):
    def allowed(model):
        return acl.filter(ANN, "display", model)

    with pytest.raises(InvalidInputError, match="filter takes a bound model"):
        with_loader_criteria(Article, lambda model: allowed(model), track_closure_variables=False)


def test_update_and_delete(app, acl, session, articles):
    session.execute(delete(Comment))
    session.execute(update(Article).where(acl.filter(BOB, "display", Article)).values(title="bob"))
    session.execute(delete(Article).where(acl.filter(ANN, "display", Article)))
    session.commit()
    assert app.scalars(select(Article.title)) == ["bob"] * 3
    assert sorted(app.tree("article")) == ["article:2", "article:4", "article:6"]


def test_subclasses(app, acl, session):
    models = (Media, Photo, Video, Sound)
    app.add(*(model(id=n, folder_id=1 + n // 5) for n, model in enumerate(models * 2, 1)))
    acl.deny_action(BOB, "video::display")
    expected = {Media: [5, 6, 8], Photo: [6], Video: [], Sound: [8]}
    for model, seen in expected.items():
        for entity in (model, aliased(model), aliased(model, flat=True), with_polymorphic(model, "*", flat=True)):
            query = select(entity).where(acl.filter(BOB, "display", entity)).order_by(entity.id)
            assert [row.id for row in session.scalars(query)] == seen
            assert session.scalars(query.with_only_columns(entity.id)).all() == seen


def test_a_row_without_an_object_is_left_out(app, acl, session):
    acl.assign(ANN, "role:manager", "root")
    app.raw("INSERT INTO articles (id, folder_ref) VALUES (1, 1)")
    assert app.scalars(select(Article).where(acl.filter(ANN, "display", Article))) == []


def test_without_autoflush_only_staged_changes_cause_a_flush(app, acl, session):
    query = select(Article.id).where(acl.filter(ANN, "display", Article))
    with session.no_autoflush:
        session.add(Article(id=1, folder_id=1))
        session.flush()
        session.add(second := Article(id=2))
        assert session.scalars(query).all() == [1]
        assert second in session.new
        acl.using(session).grant(ANN, "read", second)
        assert sorted(session.scalars(query)) == [1, 2]


def test_in_a_flushs_listener(acl, session, articles):
    found = []
    query = select(Article.id).where(acl.filter(ANN, "display", Article))
    event.listen(session, "before_flush", lambda *_: found.extend(session.scalars(query)))
    session.add(Comment(id=9))
    session.commit()
    assert sorted(found) == SEEN[ANN]


def test_other_queries_take_no_lock(app, acl, session):
    acl.using(session).grant(BOB, "read", "folder:1")
    statements = app.record_statements()
    session.scalars(select(Article)).all()
    assert len(statements) == 1


def test_a_hook_in_sql(app, acl, session, articles):
    def where(context, entity):
        return case((entity.stars < context.options["least"], False), (entity.id == 6, False))

    @acl.hook("article::review", where=where)
    def review(context):
        article = context.object
        return False if article.id == 6 or (article.stars or 99) < context.options["least"] else None

    for user, least, seen in [(ANN, 2, [3, 5]), (ANN, 4, [5]), (BOB, 0, [2, 4, 5]), (BOB, 3, [4, 5])]:
        options = {"least": least}
        assert acl.objects(user, "review", "article", options=options) == [f"article:{n}" for n in seen]
        for shape in QUERIES.values():
            query = shape(lambda entity: acl.filter(user, "review", entity, options=options))  # noqa: B023
            assert sorted(session.scalars(query)) == seen


def test_a_hook_with_a_subquery_and_a_list(acl, session, articles):
    def where(context, entity):
        return entity.folder.has(Folder.title.in_(context.options["titles"])) & entity.id.not_in([4])

    acl.hook("article::review", where=where)(lambda context: None)
    for titles, seen in [(["f1"], [5]), (["f2", "x"], [2, 6]), ([], [])]:
        for name in ("plain", "join", "alias", "has", "criteria"):
            query = QUERIES[name](lambda entity: acl.filter(BOB, "review", entity, options={"titles": titles}))  # noqa: B023
            assert sorted(session.scalars(query)) == seen


def test_a_hook_cannot_read_a_table_that_is_not_joined(acl, session, articles):
    acl.hook("article::review", where=lambda context, entity: Folder.title == "f1")(lambda context: None)
    query = select(Article.id).where(acl.filter(BOB, "review", Article))
    assert session.scalars(query.join(Article.folder)).all() == [5]
    with pytest.raises(DBAPIError, match="folders"):
        session.execute(query)


def test_a_statement_that_cannot_be_cached_sees_staged_changes(acl, session, articles):
    class Uncached(ColumnClause):
        inherit_cache = False

    acl.using(session).deny(ANN, "read", "article:3")
    query = select(Article.id, Uncached("1", is_literal=True)).where(acl.filter(ANN, "display", Article))
    assert sorted(session.scalars(query)) == [1, 5]


def test_a_hook_without_sql_is_never_guessed(acl):
    acl.hook("article::review")(lambda context: True)
    with pytest.raises(PolicyError, match="where="):
        acl.filter(ANN, "review", Article)


def test_on_a_connection_and_an_untracked_session(app, acl, articles):
    query = select(Article.id).where(acl.filter(ANN, "display", Article)).order_by(Article.id)
    with app.engine.connect() as connection, Session(app.engine) as plain:
        assert connection.scalars(query).all() == SEEN[ANN]
        acl.using(plain).grant(ANN, "read", "article:2")
        assert plain.scalars(query).all() == [1, 2, 3, 5]
    assert "acl_" in str(query)
