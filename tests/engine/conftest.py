from tests.model.conftest import make_acl

__all__ = ["make_acl"]
