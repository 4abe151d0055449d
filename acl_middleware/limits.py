"""Limits on stored data. Each is far above real use, and bounds what one call can cost."""

KEY_LENGTH = 200
"""Characters in an object's key, or in the name of a user or group."""

NAME_LENGTH = 200
"""Characters in the name of a controller, action, permission or role."""

TREE_DEPTH = 250
"""Ancestors of one object, ROOT included."""

GROUP_NESTING = 128
"""Groups in one chain of groups within groups. MariaDB silently stops a recursive query after 1,000 rounds."""

ACCESS_TYPES = 500
"""Types of access made at run time. Every worker holds them all."""

LEASE = 60
"""Seconds. Every write waits out one lease."""
