from contextlib import closing

import pytest

from acl_middleware import ACL
from tests.support.library import POLICY, may_read, stocked
from tests.support.waiting import PATIENCE


@pytest.fixture
def writer(database_url):
    with stocked(database_url, timeout=PATIENCE) as acl:
        yield acl


@pytest.fixture
def reader(database_url, writer):
    """Shares only the database with the writer, and remembers that bob may read doc:1."""
    with closing(ACL(database_url, POLICY, timeout=PATIENCE)) as acl:
        assert may_read(acl) and may_read(acl)
        yield acl
