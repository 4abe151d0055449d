import pytest

from acl_middleware import ACL
from acl_middleware.testing import memory_acl
from tests.admin.newsroom import POLICY, filled, make_app
from tests.admin.visitors import Visitor, client_of


@pytest.fixture
def acl():
    acl = filled(memory_acl(POLICY))
    yield acl
    acl.close()


@pytest.fixture
def any_acl(database_url):
    """The same on each database. A module that overrides `acl` with it runs all its tests there."""
    acl = filled(ACL(database_url, POLICY))
    yield acl
    acl.close()


@pytest.fixture
def framework():
    return "flask"


@pytest.fixture
def app(framework, acl):
    return make_app(framework, acl)


@pytest.fixture
def visitor(app):
    return lambda user: Visitor(client_of(app), user)


@pytest.fixture
def maria(visitor):
    return visitor("maria")


@pytest.fixture
def sam(visitor):
    return visitor("sam")
