"""`FlaskACL`: one policy and one set of bindings for all of a factory's applications, each with its own store."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Final

import click
import flask
from flask import Flask, Request

from acl_flask.protection import FlaskGuard
from acl_middleware.acl import ACL, checker_of
from acl_middleware.database.database import Source
from acl_middleware.errors import InvalidInputError, StoreError
from acl_middleware.http.guards import GUARD_ATTRIBUTE, Guard
from acl_middleware.http.pipeline import OnDecision, Settings
from acl_middleware.http.request.limits import MAX_BODY
from acl_middleware.names import quoted
from acl_middleware.policy import PolicySource
from acl_middleware.store.store import Store

_STORE_ATTRIBUTE: Final = "_acl_store"
"""On the application, so that the store goes when the application does."""


class FlaskACL(ACL):
    """An `ACL` that is a Flask extension: make it at import, and call `init_app` in the factory.

    It uses the store of `current_app`, so outside an application context a call raises `StoreError`. The keywords are
    those of `protect` and of `ACL`.

    Args:
        db: Flask-SQLAlchemy's `SQLAlchemy` object. Its engine holds the store, and its session is tracked.
            `ACL_DATABASE_URL` in `app.config` takes the place of that engine.
    """

    def __init__(
        self,
        db: Any = None,
        *,
        policy: PolicySource,
        identify: Callable[[Request], object],
        challenge: str | None = None,
        login_url: str | None = None,
        on_decision: OnDecision | None = None,
        debug: bool = False,
        max_body: int = MAX_BODY,
        cache_size: int = 200_000,
        timeout: float = 5,
    ) -> None:
        if db is not None and not (hasattr(type(db), "engines") and hasattr(db, "session")):
            raise InvalidInputError(
                f"db must be Flask-SQLAlchemy's SQLAlchemy object, not a {type(db).__name__}. Pass the application to "
                "init_app, and a URL or an engine as ACL_DATABASE_URL in its config."
            )
        self._settings = Settings(identify, challenge, login_url, on_decision, debug, max_body)
        self._settings.check(asynchronous=False)
        super().__init__(policy=policy, cache_size=cache_size, timeout=timeout)
        self._db: Any = db
        checker_of(self).find_store = self._current_store

    def init_app(self, app: Flask) -> Guard:
        """Protect the application, connect it to its database, and give it `flask acl`.

        Call it after `db.init_app(app)`. It does not create the tables: run `flask acl migrate`.
        """
        if not isinstance(app, Flask):
            raise InvalidInputError(f"app must be a Flask application, not {quoted(app)}.")
        if hasattr(app, GUARD_ATTRIBUTE):
            raise InvalidInputError("The application is already protected.")
        with app.app_context():
            setattr(app, _STORE_ATTRIBUTE, checker_of(self).open_store(self._database_of(app)))
            app.extensions["acl"] = self
            guard = FlaskGuard(app, self, self._settings).protect()
        if self._db is not None:
            self.track(self._db.session)
        app.cli.add_command(_command(app))
        return guard

    def connect(self, database: Source) -> None:
        """Raises `InvalidInputError`: a `FlaskACL` gets its database in `init_app`."""
        raise InvalidInputError("A FlaskACL gets its database in init_app: db's, or ACL_DATABASE_URL in the config.")

    def close(self) -> None:
        """Close the connections to the current application's store. Tracking goes on, since others may need it."""
        self._current_store().database.close()

    def _database_of(self, app: Flask) -> Source:
        database: Source | None = app.config.get("ACL_DATABASE_URL")
        if database:
            return database
        if self._db is None:
            raise InvalidInputError("Give FlaskACL your Flask-SQLAlchemy db, or set ACL_DATABASE_URL in the config.")
        if self._db not in app.extensions.values():
            raise InvalidInputError("Call db.init_app(app) before acl.init_app(app).")
        engine: Source | None = self._db.engines.get(None)
        if engine is None:
            raise InvalidInputError("db has no default engine. Set SQLALCHEMY_DATABASE_URI or ACL_DATABASE_URL.")
        return engine

    def _current_store(self) -> Store:
        try:
            app = flask.current_app._get_current_object()  # type: ignore[attr-defined]
        except RuntimeError:
            raise StoreError(
                "A FlaskACL uses the current application's store: add `with app.app_context():`."
            ) from None
        if app.extensions.get("acl") is not self:
            raise StoreError("The current application does not have this FlaskACL. Call acl.init_app(app).")
        store: Store = getattr(app, _STORE_ATTRIBUTE)
        return store


def _command(app: Flask) -> click.Command:
    @click.command("acl", add_help_option=False, context_settings={"ignore_unknown_options": True})
    @click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
    @click.pass_context
    def command(context: click.Context, arguments: tuple[str, ...]) -> None:
        """See and manage who may do what."""
        # Only now, because a server's workers never need the commands.
        from acl_middleware.cli import main
        from acl_middleware.cli.project import Host

        main.main(list(arguments), prog_name=context.command_path, obj=Host(app, app.name))

    command.allow_interspersed_args = False  # so that `--` reaches the subcommand
    return command
