import sqlite3
from contextlib import closing

import pytest
from sqlalchemy import make_url

from demo_app.newsroom import Newsroom
from demo_app.seed import seed


@pytest.fixture(params=["flask", "starlette"])
def framework(request):
    return request.param


@pytest.fixture(scope="session")
def seeded_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("demo") / "seeded.db"
    with closing(Newsroom(f"sqlite:///{path}")) as newsroom:
        seed(newsroom)
    return path


@pytest.fixture
def newsroom(seeded_file, sqlite_url):
    with (
        closing(sqlite3.connect(seeded_file)) as source,
        closing(sqlite3.connect(make_url(sqlite_url).database)) as copy,
    ):
        source.backup(copy)
    with closing(Newsroom(sqlite_url)) as newsroom:
        yield newsroom
