import pytest

from tests.store.shelf import shelf_at


@pytest.fixture
def shelf(database_url):
    with shelf_at(database_url) as made:
        yield made


@pytest.fixture
def sqlite_shelf(sqlite_url):
    """For what happens before any SQL."""
    with shelf_at(sqlite_url) as made:
        yield made
