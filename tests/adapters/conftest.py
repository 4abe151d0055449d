import pytest

from tests.adapters.apps import Probe


@pytest.fixture
def probe():
    return Probe()
