"""Limits on a policy. Each is far above real use, and bounds what loading one, or deciding by it, can cost."""

FILE_SIZE = 4 * 1024 * 1024
"""Bytes in one file."""

NESTING = 32
"""Tables and lists within one another."""

TEXT_LENGTH = 2_000
"""Characters in a key or a text, such as a route key or a title."""

PATH_SEGMENTS = 32
"""Segments in a module or a restriction path, as the policy writes it."""

PERMISSIONS = 1_000
CONTROLLERS = 2_000
ROUTES = 20_000
RESTRICTIONS = 20_000

ACTIONS = 50_000
"""Declarations of actions, with those that `expand_types` adds."""

EXTENDS_DEPTH = 32
"""Controllers on one chain, `*` aside."""

BEFORE_DEPTH = 32
"""`before` rules that lead from one to the next. The engine recurses once for each."""

BEFORE_LISTINGS = 200_000
"""Actions listed in `before` rules, counted once for each controller that inherits the rule."""

MISTAKES = 200
"""Mistakes reported by one load. Finding the nearest name for each takes time."""

WARNINGS = 1_000
"""Warnings kept and logged by one load."""
