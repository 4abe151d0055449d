import gc

import pytest

from acl_middleware import ACL
from tests.support import databases
from tests.support.sizes import FULL
from tests.support.template import migrate_by_copy

MIGRATE_FOR_REAL = {"cluster", "database", "faults", "recipes", "store", "stored_data", "upgrade"}


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every framework that the tests have imported
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _quick_migrations(request):
    with pytest.MonkeyPatch.context() as patch:
        if not FULL and request.path.parent.name not in MIGRATE_FOR_REAL:
            patch.setattr(ACL, "migrate", migrate_by_copy)
        yield


@pytest.fixture(params=databases.NAMES)
def database_url(request, tmp_path):
    """The URL of an empty database of this test's own: once for SQLite, and once for each server."""
    with databases.scratch(request.param, tmp_path) as url:
        yield url


@pytest.fixture
def sqlite_url(tmp_path):
    return f"sqlite:///{tmp_path / 'acl.db'}"
