import pytest
from sqlalchemy import create_engine

from acl_middleware import ACL
from acl_middleware.store import tables
from tests.orm.app import App, enforce_foreign_keys
from tests.orm.models import POLICY, Base
from tests.support import databases


@pytest.fixture(scope="package", params=databases.NAMES)
def shared_url(request, tmp_path_factory):
    """Making the tables takes longer than most tests, so they are made once and emptied after each."""
    with databases.scratch(request.param, tmp_path_factory.mktemp("orm")) as url:
        acl = ACL(url, POLICY)
        acl.migrate()
        acl.set_lease(0)
        acl.close()
        engine = create_engine(url)
        Base.metadata.create_all(engine)
        engine.dispose()
        yield url


@pytest.fixture
def engine(shared_url):
    engine = enforce_foreign_keys(create_engine(shared_url))
    yield engine
    with engine.begin() as connection:
        ordinary = tables.objects.c.id > tables.SITE_ID
        connection.execute(tables.objects.update().where(ordinary).values(parent_id=None))
        for table in (*reversed(Base.metadata.sorted_tables), tables.history, tables.templates):
            connection.execute(table.delete())
        for table in (tables.grants, tables.assignments, tables.roles, tables.members, tables.action_grants):
            connection.execute(table.delete())
        connection.execute(tables.lineage.delete().where(tables.lineage.c.object_id > tables.SITE_ID))
        connection.execute(tables.objects.delete().where(ordinary))
        connection.execute(tables.state.update().values(lease=0, writer_wait=0))
    engine.dispose()


@pytest.fixture
def app(engine):
    app = App(engine)
    yield app
    app.acl.close()


@pytest.fixture
def acl(app):
    return app.acl


@pytest.fixture
def session(app):
    """On a database that holds the two folders."""
    app.add_folders()
    with app.Session() as session:
        yield session
