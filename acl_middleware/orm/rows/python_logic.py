"""Finding Python's own logic in a function that is meant to build SQL.

SQLAlchemy raises nothing for `a == b and c`, which gives `a == b`, or for `if user.is_staff`, which is always true.
Only the function's code shows the loss.
"""

from __future__ import annotations

import dis
from collections.abc import Callable
from functools import partial
from typing import Any


def has_python_logic(function: Callable[..., Any]) -> bool:
    """Whether it has `and` or `or`, or tests an expression with one of its own variables in it."""
    while isinstance(function, partial):
        function = function.func
    if (code := getattr(function, "__code__", None)) is None:
        return False
    uses_variable, previous = False, ""
    for step in dis.get_instructions(code):
        name = step.opname
        jumps = name.startswith("POP_JUMP")
        if name.endswith("_OR_POP") or (jumps and previous == "COPY"):
            return True
        if uses_variable and (jumps or name in ("IS_OP", "CONTAINS_OP", "UNARY_NOT")):
            return True
        if "LOAD_FAST" in name or (name == "LOAD_DEREF" and step.argval in code.co_cellvars):
            uses_variable = True
        elif name.startswith(("STORE_", "RETURN_", "POP_TOP")):
            uses_variable = False
        previous = previous if name in ("TO_BOOL", "EXTENDED_ARG") else name
    return False
