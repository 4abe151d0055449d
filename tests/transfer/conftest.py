"""Files go in and out through the command, as users move them."""

from tests.cli.conftest import acl, acl_everywhere, policy

__all__ = ["acl", "acl_everywhere", "policy"]
