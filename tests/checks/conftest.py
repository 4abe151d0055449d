from tests.model.conftest import make_acl
from tests.store.conftest import shelf, sqlite_shelf

__all__ = ["make_acl", "shelf", "sqlite_shelf"]
