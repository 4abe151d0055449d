from contextlib import ExitStack, closing

import pytest
from sqlalchemy import create_engine

from acl_middleware import ACL
from tests.orm.rows.blog import POLICY, Base, Site, bind_blog, rows


@pytest.fixture
def url(request):
    """SQLite, unless the test asks for `database_url`."""
    return request.getfixturevalue("database_url" if "database_url" in request.fixturenames else "sqlite_url")


@pytest.fixture
def make_site(url):
    with ExitStack() as stack:

        def make_site(metadata, *groups, policy=POLICY):
            engine = create_engine(url)
            stack.callback(engine.dispose)
            with engine.begin() as connection:
                if engine.name == "sqlite":
                    connection.exec_driver_sql("BEGIN")  # one write to the disk
                metadata.create_all(connection)
            site = Site(engine, stack.enter_context(closing(ACL(engine, policy))))
            site.acl.migrate()
            site.acl.set_lease(0)
            site.add(*groups)
            return site

        yield make_site


@pytest.fixture
def site(make_site):
    """With the blog's rows, and nothing bound."""
    return make_site(Base.metadata, *rows())


@pytest.fixture
def acl(site):
    return site.acl


@pytest.fixture
def blog(site):
    bind_blog(site.acl)
    return site
