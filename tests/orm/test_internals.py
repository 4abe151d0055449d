"""These fail when a release of SQLAlchemy drops a private name that we rely on."""

from sqlalchemy import create_engine, event, lambda_stmt, select, update
from sqlalchemy.orm import Session

from acl_middleware import ACL
from acl_middleware.database import internals
from tests.orm.models import POLICY, Article, Tag


def test_statements():
    statement = update(Article.__table__)
    for each in (statement.values(title="a"), statement.ordered_values(("title", "a"))):
        assert [getattr(key, "key", key) for key in internals.assigned(each)] == ["title"]
    assert internals.unwrapped(lambda_stmt(lambda: update(Article))).is_update
    assert internals.unwrapped(select(Article).from_statement(statement.returning(Article.id))).is_update


def test_a_condition_brings_its_table_and_is_cached_by_its_shape():
    acl = ACL("sqlite://", POLICY)
    acl.bind(Tag, "tag")
    acl.bind(Article, "article")
    ann, bob, other = (
        select(acl.filter(user, "display", model))
        for user, model in [("user:ann", Tag), ("user:bob", Tag), ("user:ann", Article)]
    )
    assert internals.cache_key(ann) == internals.cache_key(bob) != internals.cache_key(other)
    assert [table.name for table in ann.get_final_froms()] == ["tags"]
    for name in ("_is_implicitly_boolean", "_propagate_attrs", "_from_objects"):
        assert hasattr(Tag.id == 1, name)


def test_the_stages_of_a_flush():
    Tag.__table__.create(engine := create_engine("sqlite://"))
    seen = []

    def look(session, flush, *_):
        seen.append((internals.in_flush(session), internals.is_writing(flush)))

    with Session(engine) as session:
        for name in ("before_flush", "after_flush"):
            event.listen(session, name, look)
        session.add(Tag())
        session.flush()
        assert (seen, internals.in_flush(session)) == ([(True, False), (True, True)], False)
    engine.dispose()


def test_engines():
    engine = create_engine("sqlite://", pool_recycle=7)
    assert internals.recycle_seconds(engine) == 7
    assert internals.base_engine(engine.execution_options(a=1).execution_options(b=2)) is engine
