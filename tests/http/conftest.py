import pytest

from tests.http.sites import ASGI_KINDS, KINDS


@pytest.fixture(params=KINDS)
def kind(request):
    """Each middleware and adapter in turn."""
    return request.param


@pytest.fixture(params=ASGI_KINDS)
def asgi_kind(request):
    return request.param
