"""Helpers for an application's own tests, so that the guard can stay on in them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection, Engine
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from acl_middleware.acl import ACL, User, checker_of
from acl_middleware.checks.principal import Options
from acl_middleware.database.borrowed import borrow
from acl_middleware.engine.decision import Decision
from acl_middleware.errors import InvalidInputError
from acl_middleware.http.guards import AppGuard
from acl_middleware.http.inspection import find_guard
from acl_middleware.names import quoted
from acl_middleware.policy import PolicySource
from acl_middleware.store.store import Store

__all__ = ["acting_as", "assert_allowed", "assert_refused", "assert_routes_covered", "memory_acl", "override"]


def memory_acl(policy: PolicySource) -> ACL:
    """An empty ACL in memory, with its tables made. Each is a store of its own, and works from any thread."""
    acl = ACL("sqlite://", policy=policy)
    acl.migrate()
    return acl


@contextmanager
def acting_as(app: object, user: User) -> Iterator[None]:
    """Within the `with` block, every request to the application comes from this caller, and is checked as usual.

    It takes the place of `identify` for all threads, because test clients run the application in threads of their own.
    Your own authentication, in a view or a dependency, does not see it.

    Args:
        app: A protected application, or one of the two middlewares.
        user: `"user:alice"`, an instance of the users' model, an `Identity`, or `None` for the anonymous visitor.
    """
    guard = _guard(app)
    # An instance is read now, because by the time of a request its session may be closed, or in another thread.
    pipeline, identity = guard.pipeline, checker_of(guard.acl).principal(user).identity
    original, pipeline.identify = pipeline.identify, guard.stand_in(identity)
    try:
        yield
    finally:
        pipeline.identify = original


@contextmanager
def override(acl: ACL, database: Engine | AsyncEngine | Connection | AsyncConnection) -> Iterator[None]:
    """Within the `with` block, in all threads, the ACL uses this database, caches nothing and waits for no lease.

    On a connection it writes in savepoints and never commits, so the test's rollback undoes its changes.
    """
    checker = checker_of(acl)
    store = checker.adopt(Store(borrow(database, checker.timeout), acl.policy, 0))
    outer, checker.override = checker.override, store
    try:
        yield
    finally:
        checker.override = outer
        store.database.close()


def assert_allowed(acl: ACL, user: User, action: str, obj: Any = None, *, options: Options | None = None) -> Decision:
    """Fail, with the explanation, unless `acl.check` allows it. Returns the decision."""
    __tracebackhide__ = True
    decision = acl.check(user, action, obj, options=options)
    if not decision:
        raise AssertionError(f"Expected this to be allowed.\n{decision.explain()}")
    return decision


def assert_refused(acl: ACL, user: User, action: str, obj: Any = None, *, options: Options | None = None) -> Decision:
    """Fail, with the explanation, unless `acl.check` refuses it. Returns the decision."""
    __tracebackhide__ = True
    decision = acl.check(user, action, obj, options=options)
    if decision:
        raise AssertionError(f"Expected this to be refused.\n{decision.explain()}")
    return decision


def assert_routes_covered(app: object) -> None:
    """Fail unless every route of a protected application has a rule, and every route rule fits a route."""
    __tracebackhide__ = True
    audit = _guard(app).audit()
    if audit.unmapped or audit.unused:
        raise AssertionError(f"The application and its route map disagree.\n{audit}")


def _guard(app: object) -> AppGuard:
    guard = find_guard(app)
    if guard is None:
        raise InvalidInputError(f"{quoted(app)} is not protected. Call protect() first, or pass the middleware itself.")
    return guard
