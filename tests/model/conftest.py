import pytest

from acl_middleware.testing import memory_acl


@pytest.fixture
def make_acl():
    made = []

    def make(policy):
        made.append(memory_acl(policy))
        made[-1].set_lease(0)
        return made[-1]

    yield make
    for acl in made:
        acl.close()
