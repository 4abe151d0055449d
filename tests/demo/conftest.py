import pytest

from demo_app.newsroom import Newsroom
from demo_app.seed import seed


@pytest.fixture(params=["flask", "starlette"])
def framework(request):
    return request.param


@pytest.fixture
def newsroom(sqlite_url):
    newsroom = Newsroom(sqlite_url)
    seed(newsroom)
    yield newsroom
    newsroom.close()
