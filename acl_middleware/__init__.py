"""Middleware that guards every route with object permissions and action rights.

What this module exports is public. Its submodules are private, but for `testing` and `admin`.
"""

from acl_middleware.acl import ACL
from acl_middleware.checks.hooks import Context
from acl_middleware.checks.principal import Identity, Principal
from acl_middleware.checks.who import Who
from acl_middleware.engine.decision import AccessDenied, Decision
from acl_middleware.errors import (
    ACLError,
    ConflictError,
    InvalidInputError,
    PolicyError,
    StoreError,
    UnknownObjectError,
)
from acl_middleware.http import ASGIMiddleware, Audit, Guard, WSGIMiddleware, guard
from acl_middleware.names import ROOT, SITE
from acl_middleware.orm.tracking.syncing import SyncReport
from acl_middleware.store.history import HistoryEntry
from acl_middleware.store.schema import ignore_acl_tables

__all__ = [
    "ACL",
    "ROOT",
    "SITE",
    "ACLError",
    "ASGIMiddleware",
    "AccessDenied",
    "Audit",
    "ConflictError",
    "Context",
    "Decision",
    "Guard",
    "HistoryEntry",
    "Identity",
    "InvalidInputError",
    "PolicyError",
    "Principal",
    "StoreError",
    "SyncReport",
    "UnknownObjectError",
    "WSGIMiddleware",
    "Who",
    "guard",
    "ignore_acl_tables",
]
