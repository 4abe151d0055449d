import pytest

from tests.support import databases


@pytest.fixture(params=databases.NAMES)
def database_url(request, tmp_path):
    """The URL of an empty database of this test's own: once for SQLite, and once for each server."""
    with databases.scratch(request.param, tmp_path) as url:
        yield url


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'acl.db'}"
