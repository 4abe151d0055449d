"""One schema for each tenant: kept apart, or refused."""

import asyncio
from contextlib import ExitStack, closing

import pytest
from sqlalchemy import Column, ForeignKey, Integer, NullPool, create_engine, delete, event, make_url, select, text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, scoped_session, sessionmaker

from acl_middleware import ACL, InvalidInputError
from tests.orm.app import ANN, BOB
from tests.orm.models import POLICY
from tests.support import databases

SHARED = "Several schemas have a table 'docs'.*its own ACL"


class Base(DeclarativeBase):
    pass


class Doc(Base):
    __tablename__ = "docs"
    id = Column(Integer, primary_key=True)


class Mapped(Base):
    __tablename__ = "docs"
    __table_args__ = {"schema": "tenant"}
    id = Column(Integer, primary_key=True)


class Site:
    """A database with, on PostgreSQL, the schemas `a` and `b`. Each table that it fills has a row 1."""

    def __init__(self, url, stack):
        self.url, self._stack = url, stack
        self.Session = scoped_session(sessionmaker())
        stack.callback(self.Session.remove)
        self.engine = self.connect()
        with self.engine.begin() as connection:
            for schema in ("a", "b") if self.engine.name == "postgresql" else ():
                connection.exec_driver_sql(f"CREATE SCHEMA {schema}")

    def fill(self, *tables):
        with self.engine.begin() as connection:
            for table in tables:
                connection.exec_driver_sql(f"CREATE TABLE {table} (id INTEGER PRIMARY KEY)")
                connection.exec_driver_sql(f"INSERT INTO {table} VALUES (1)")

    def connect(self, path=None):
        engine = create_engine(self.url, connect_args={"options": f"-c search_path={path}"} if path else {})
        self._stack.callback(engine.dispose)
        return engine

    def acl(self, engine, model=Doc, reader=ANN):
        acl = ACL(engine, POLICY)
        self._stack.callback(acl.close)
        acl.migrate()
        acl.bind(model, "article")
        acl.track(self.Session)
        acl.hook("article::review")(lambda context: context.object is not None)
        acl.add_object("article:1")
        acl.grant(reader, "read", "article:1")
        return acl

    def open(self, bind):
        self.Session.remove()
        return self.Session(bind=bind)


@pytest.fixture(params=["postgresql"])
def site(request, tmp_path):
    with databases.scratch(request.param, tmp_path) as url, ExitStack() as stack:
        yield Site(url, stack)


def visible(acl, session, user=ANN, model=Doc, **options):
    query = select(model.id).where(acl.filter(user, "display", model)).order_by(model.id)
    return session.scalars(query, execution_options=options).all()


def assert_all_refused(acl, open_session, model=Doc, match=SHARED):
    for use in (
        lambda session: visible(acl, session, model=model),
        lambda session: session.add(model(id=2)),
        lambda session: session.delete(session.get(model, 1)),
        lambda session: session.execute(delete(model)),
        lambda session: acl.using(session).grant(BOB, "read", "article:1"),
        lambda session: acl.sync(session),
        lambda session: acl.check(ANN, "review", "article:1"),
    ):
        with open_session() as session, pytest.raises(InvalidInputError, match=match):
            use(session)
            session.commit()
    with open_session() as session:
        assert session.scalars(select(model.id)).all() == [1]
    assert acl.who("display", "article:1").users == [ANN]


@pytest.mark.parametrize("per", ["connection", "transaction"])
def test_search_paths_that_share_a_store_are_refused(site, per):
    site.fill("docs", "a.docs")
    acl, tenant = site.acl(site.engine), site.connect("a,public")

    def open_session():
        session = site.open(tenant if per == "connection" else site.engine)
        if per == "transaction":
            assert visible(acl, session) == [1]
            session.execute(text("SET LOCAL search_path = a, public"))
        return session

    assert_all_refused(acl, open_session)
    with tenant.connect() as connection, pytest.raises(InvalidInputError, match=SHARED):
        visible(acl, connection)


def test_an_async_session_is_refused_too(site):
    site.fill("docs", "a.docs")
    acl = site.acl(site.engine)

    async def main():
        async with AsyncSession(create_async_engine(databases.async_url(site.url), poolclass=NullPool)) as session:
            query = select(Doc.id).where(acl.filter(ANN, "display", Doc))
            assert (await session.scalars(query)).all() == [1]
            await session.execute(text("SET LOCAL search_path = a, public"))
            await session.execute(query)

    with pytest.raises(InvalidInputError, match=SHARED):
        asyncio.run(main())


@pytest.mark.parametrize("site", databases.NAMES, indirect=True)
def test_translate_maps_that_share_a_store_are_refused(site, tmp_path):
    other = "a"
    if site.engine.name == "sqlite":
        site.engine.dispose()
        event.listen(site.engine, "connect", lambda driver, _: driver.execute(f"ATTACH '{tmp_path}/a.db' AS a"))
    elif site.engine.name in ("mariadb", "mysql"):
        other = make_url(site._stack.enter_context(databases.scratch("mariadb", tmp_path))).database
        site._stack.callback(site.Session.remove)
    site.fill("docs", f"{other}.docs")
    home = site.engine.execution_options(schema_translate_map={"tenant": None})
    acl, options = site.acl(home, Mapped), {"schema_translate_map": {"tenant": other}}
    assert_all_refused(acl, lambda: site.open(site.engine.execution_options(**options)), Mapped)

    with site.open(home) as session:
        assert visible(acl, session, model=Mapped) == [1]
        with pytest.raises(InvalidInputError, match=SHARED):
            visible(acl, session, model=Mapped, **options)
        with pytest.raises(InvalidInputError, match="schema_translate_map of its own"):
            session.execute(delete(Mapped), execution_options=options)
    with site.open(site.engine) as session, pytest.raises(InvalidInputError, match="schema_translate_map of its own"):
        session.execute(delete(Mapped).execution_options(**options))
    with site.open(site.engine) as session, pytest.raises(InvalidInputError, match=SHARED):
        session.connection(execution_options=options)
        session.add(Mapped(id=2))
        session.commit()


def test_a_map_cannot_split_the_store(site):
    site.fill("a.docs")
    site.acl(site.engine)
    with site.open(site.engine.execution_options(schema_translate_map={None: "a"})) as session:
        session.add(Doc(id=2))
        with pytest.raises(InvalidInputError, match="sends the ACL tables to 'a'"):
            session.commit()


@pytest.mark.parametrize("how", ["engine", "transaction", "map"])
def test_a_store_and_an_acl_for_each_tenant(site, how):
    site.fill("a.docs", "b.docs")
    model = Mapped if how == "map" else Doc
    engines = {name: site.connect(name).execution_options(schema_translate_map={"tenant": name}) for name in "ab"}
    acls = {name: site.acl(engines[name], model, user) for name, user in zip("ab", (ANN, BOB), strict=True)}

    def open_session(name):
        session = site.open(site.engine if how == "transaction" else engines[name])
        if how == "transaction":
            session.execute(text(f"SET LOCAL search_path = {name}"))
        return session

    for name, user in zip("ab", (ANN, BOB), strict=True):
        with open_session(name) as session:
            session.add(row := model(id=2))
            acls[name].using(session).grant(user, "read", row)
            session.commit()
    with open_session("a") as session:
        assert [visible(acls["a"], session, user, model) for user in (ANN, BOB)] == [[1, 2], []]
        assert acls["a"].check(ANN, "review", "article:2")
        with pytest.raises(InvalidInputError, match=r"reaches the ACL tables in '\w+\.a'.*'\w+\.b'"):
            acls["b"].check(BOB, "review", "article:2")
        acls["b"].using(session).revoke(BOB, "read", "article:2")
        with pytest.raises(InvalidInputError, match="reaches the ACL tables"):
            session.commit()
    assert [acl.who("display", "article:2").users for acl in acls.values()] == [[ANN], [BOB]]


def test_a_transaction_cannot_carry_changes_to_another_tenant(site):
    site.fill("a.docs", "b.docs")
    for name in "ab":
        site.acl(site.connect(name))
    with site.open(site.connect("a")) as session:
        session.delete(session.get(Doc, 1))
        session.flush()
        session.execute(text("SET LOCAL search_path = b"))
        with pytest.raises(InvalidInputError, match="Commit before you switch"):
            session.commit()


def test_one_table_may_lie_in_another_schema_than_the_store(site):
    site.fill("a.docs")
    acl = site.acl(engine := site.connect("public,a"))
    with site.open(engine) as session:
        session.add(row := Doc(id=2))
        acl.using(session).grant(ANN, "read", row)
        session.commit()
        assert visible(acl, session) == [1, 2]


@pytest.mark.parametrize("site", databases.NAMES, indirect=True)
def test_a_change_is_not_staged_into_another_database(site, tmp_path):
    with databases.scratch(site.engine.name, tmp_path) as url, ExitStack() as stack:
        other = Site(url, stack)
        theirs, ours = other.acl(other.engine), site.acl(site.engine)
        with other.open(other.engine) as session, pytest.raises(InvalidInputError, match="reaches the ACL tables"):
            ours.using(session).revoke(ANN, "read", "article:1")
            session.commit()
        assert theirs.check(ANN, "display", "article:1")


def test_a_schema_whose_name_needs_quotes(site):
    schema = '"Tenant-1"'
    with site.engine.begin() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {schema}")
    site.fill("docs", f"{schema}.docs")
    acl = site.acl(engine := site.connect(schema))
    with site.open(engine.execution_options(schema_translate_map={None: "Tenant-1"})) as session:
        session.add(row := Doc(id=2))
        acl.using(session).grant(ANN, "read", row)
        session.commit()
        assert visible(acl, session) == [1, 2]


def test_a_list_is_refused_if_only_the_parents_table_has_namesakes(site):
    class Tree(DeclarativeBase):
        pass

    class Folder(Tree):
        __tablename__ = "folders"
        id = Column(Integer, primary_key=True)

    class Page(Tree):
        __tablename__ = "pages"
        id = Column(ForeignKey(Folder.id), primary_key=True)

    site.fill("pages", "a.folders", "b.folders")
    with closing(ACL(site.engine, POLICY)) as acl:
        acl.migrate()
        acl.bind(Folder, "folder", live=True)
        acl.bind(Page, "page", live=True, parent=Page.id)
        with site.open(site.connect("b,public")) as session, pytest.raises(InvalidInputError, match="table 'folders'"):
            visible(acl, session, model=Page)
