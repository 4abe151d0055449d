"""The `acl` command. Its commands, flags, exit codes and JSON are public; these modules are not."""

from acl_middleware.cli.program import main

__all__ = ["main"]
