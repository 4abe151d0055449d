"""The application, policy and store that a command works on."""

from __future__ import annotations

import asyncio
import inspect
import os
import sys
from collections.abc import Callable, Coroutine, Sequence
from contextlib import ExitStack, redirect_stdout
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import click
from sqlalchemy import URL

from acl_middleware.acl import ACL, AsyncACL, checker_of
from acl_middleware.checks.checker import Checker
from acl_middleware.cli.applications import framework_of, load_application
from acl_middleware.cli.failures import Failure
from acl_middleware.database.engines import parse_url
from acl_middleware.database.runners import BLOCKING, Runner, finish
from acl_middleware.http.guards import AppGuard
from acl_middleware.http.inspection import find_guard
from acl_middleware.names import quoted
from acl_middleware.policy import Policy, load_policy

T = TypeVar("T")


class Calls(AsyncACL):
    """The ACL's calls, and its store for what they do not offer."""

    def __init__(self, checker: Checker, runner: Runner) -> None:
        super().__init__(checker, runner)
        self.store = checker.store
        self.runner = runner


class Host(NamedTuple):
    """The application whose own command line runs ours, as in `flask acl`. It counts as `--app`."""

    app: object
    name: str


class Project:
    """Loads each part when it is first needed. A flag beats the environment; there, the application beats the rest."""

    def __init__(self, app: str | None, database: str | None, policies: Sequence[str], stack: ExitStack) -> None:
        self._stack = stack
        context = click.get_current_context(silent=True)
        self._host = context.find_object(Host) if context and app is None else None
        self.app_name = self._host.name if self._host else app or os.environ.get("ACL_APP") or None
        self._app_flag = app is not None or self._host is not None
        self.policy_flag = bool(policies)
        self._other_flags = database is not None or bool(policies)
        self._database = os.environ.get("ACL_DATABASE_URL") if database is None else database
        self._policies = list(policies) or list(filter(None, os.environ.get("ACL_POLICY", "").split(os.pathsep)))

    @cached_property
    def app(self) -> object:
        if not self.app_name:
            raise Failure("Name the application with --app, as in --app blog:app, or with ACL_APP.")
        app: Any = self._host.app if self._host else load_application(self.app_name)
        if inspect.isfunction(app) and not find_guard(app):
            raise Failure(f"{quoted(self.app_name)} is a function. To call it, write {quoted(f'{self.app_name}()')}.")
        if framework_of(app) == "flask":
            self._stack.enter_context(app.app_context())  # hooks may use `current_app` or Flask-SQLAlchemy
        return app

    @cached_property
    def app_acl(self) -> ACL | None:
        """The application's own ACL, if that is the one to use."""
        if not self.app_name or (self._other_flags and not self._app_flag):
            return None
        guard = find_guard(self.app)
        found = guard.acl if guard else self.app if isinstance(self.app, ACL) else None
        if found and self._other_flags:
            raise Failure("The application has its own store and policy. Give --app, or --database and --policy.")
        return found

    @property
    def guard(self) -> AppGuard | None:
        return find_guard(self.app) if self.app_acl else None

    @property
    def has_policy(self) -> bool:
        return bool(self.app_acl or self._policies)

    @property
    def has_store(self) -> bool:
        return bool(self.app_acl or self._database)

    @property
    def policy(self) -> Policy:
        return self.app_acl.policy if self.app_acl else self.policy_from_files

    @cached_property
    def policy_from_files(self) -> Policy:
        if not self._policies:
            raise self._missing("policy", "--policy or ACL_POLICY")
        return load_policy(self._policies)

    def acl(self, *, needs_policy: bool = True, may_create: bool = False) -> ACL:
        found = self.app_acl
        if found is None:
            if not self._database:
                raise self._missing("store", "--database or ACL_DATABASE_URL")
            _check_url(self._database, may_create)
            found = ACL(self._database, self.policy if needs_policy else {})
        return found

    def run(self, acl: ACL, call: Callable[[Calls], Coroutine[Any, Any, T]], *, hooks: bool = False) -> T:
        """Make a command's one call. It blocks where it can, so that Ctrl-C stops the work and rolls it back."""
        checker = checker_of(acl)
        database = checker.store.database
        async_hooks = hooks and checker.hooks.any_is_async()

        async def on_loop() -> T:
            try:
                return await call(Calls(checker, checker.loop_runner))
            finally:
                if database.is_async:  # its connections belong to this loop
                    await checker.loop_runner.io(database.close)
                    await checker.loop_runner.io(database.engine.dispose)

        try:
            with redirect_stdout(sys.stderr):  # a hook may print
                if database.is_async or async_hooks:
                    return asyncio.run(on_loop())
                return finish(call(Calls(checker, BLOCKING)))
        finally:
            if acl is not self.app_acl and not database.is_async:
                acl.close()

    def _missing(self, what: str, how: str) -> Failure:
        if self.app_name and (self._app_flag or not self._other_flags):
            return Failure(f"{quoted(self.app_name)} is neither protected nor an ACL. Name the {what} with {how}.")
        return Failure(f"Name the {what} with {how}, or the application with --app or ACL_APP.")


def _check_url(address: str, may_create: bool) -> None:
    url = parse_url(address)
    if url.get_backend_name() != "sqlite":
        return
    if url.database in (None, "", ":memory:"):
        raise Failure("A database in memory would be gone when the command ends. Name a file: sqlite:///acl.db.")
    if not may_create and is_missing_file(url):
        raise Failure(f"There is no database at {Path(str(url.database)).absolute()}. `acl migrate` makes one.")


def is_missing_file(url: URL) -> bool:
    """Connecting would make an empty one."""
    return url.get_backend_name() == "sqlite" and "uri" not in url.query and not Path(str(url.database)).exists()
