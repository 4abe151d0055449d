"""These fail when a release of SQLAlchemy drops a private name that we rely on."""

from sqlalchemy import ColumnElement, create_engine, event, insert, lambda_stmt, literal_column, select, update
from sqlalchemy.orm import Session, with_loader_criteria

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


def test_inserted_values():
    statement = insert(Article.__table__)
    for each, parameters in [(statement.values(id=1), {}), (statement.values([{"id": 1}]), {}), (statement, {"id": 1})]:
        assert list(internals.inserted_values(each, [parameters])) == [{"id": 1}]


def compiled(statement, write):
    """The SQL of a statement whose condition `write` gives."""
    return " ".join(str(statement.where(Written(write))).split())


class Written(internals.Deferred, ColumnElement):
    inherit_cache = False


def test_a_condition_sees_a_limit_around_it():
    for statement, limited in [(select(Tag.id), False), (select(Tag.id).limit(1), True)]:
        assert f"WHERE {limited}" in compiled(statement, lambda compiler: str(internals.is_limited(compiler)))


def test_a_condition_can_add_to_the_head_of_a_select():
    def write(compiler):
        hoist = internals.hoisting(compiler)
        return hoist("SELECT 7") if hoist else "nothing"

    assert compiled(select(literal_column("1")), write) == "WITH acl_0 AS (SELECT 7) SELECT 1 WHERE acl_0"
    assert compiled(update(Tag.__table__), write).endswith("WHERE nothing")


def test_what_is_compiled_apart_has_its_own_tables_and_no_loader_criteria():
    def write(compiler):
        with internals.apart(compiler):
            return compiler.process(select(Tag.id).scalar_subquery())

    statement = select(Tag.id).options(with_loader_criteria(Tag, Tag.id > 5))
    assert "WHERE (SELECT tags.id FROM tags) AND tags.id >" in compiled(statement, write)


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
