"""`role:manager` is a built-in superuser, though many applications have an ordinary role of that name.

These uses of it are valid, and were in 0.1.0, so they are logged and never raised.
"""

from __future__ import annotations

import logging
from functools import cache
from typing import Final

IS_SUPERUSER: Final = "role:manager is a built-in superuser, who passes every check"
USE_ANOTHER: Final = "For an ordinary role, declare another name in [roles], such as 'team_manager'."


@cache  # once in a process, however many writes, requests or applications repeat it
def warn_of_manager(consequence: str, if_meant: str = "") -> None:
    message = f"{IS_SUPERUSER}, so {consequence}. {USE_ANOTHER} {if_meant}"
    logging.getLogger("acl_middleware").warning("%s", message.rstrip())
