"""One administrator's request: what they sent, and how they read and write."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, Final, NamedTuple

from sqlalchemy import ColumnElement, Executable

from acl_middleware.acl import checker_of
from acl_middleware.admin.authority import holds_root_role, refusal
from acl_middleware.admin.delegation import Delegation, NotPermitted
from acl_middleware.admin.messages import Fields, link
from acl_middleware.admin.scope import Scope
from acl_middleware.checks.checker import Checker
from acl_middleware.checks.principal import Principal
from acl_middleware.database.runners import Runner
from acl_middleware.engine.facts import Facts
from acl_middleware.errors import ACLError, InvalidInputError, PolicyError
from acl_middleware.http.guards import AppGuard
from acl_middleware.http.pipeline import logger
from acl_middleware.management.catalog import Catalog
from acl_middleware.management.changes import changes_made, fingerprint
from acl_middleware.management.directory import Unknown
from acl_middleware.management.ordering import in_natural_order
from acl_middleware.management.wording import Wording, removes
from acl_middleware.names import ROOT
from acl_middleware.store.history import Recorded
from acl_middleware.store.verbs import Change, Verbs
from acl_middleware.store.writing.writer import Writer

PAGE: Final = 50
"""Rows in one page of any list."""


class View(NamedTuple):
    template: str
    values: dict[str, Any]


@dataclass(frozen=True)
class Listing:
    """One page of a list."""

    rows: Sequence[Any]
    first: str | None = None
    """The address of the first page, unless this is it."""
    next: str | None = None


class Unconfirmed(Exception):
    """Rolls a write back, so that its changes can be shown first."""

    def __init__(self, changes: Sequence[Recorded], unknown: Sequence[Unknown]) -> None:
        self.changes = changes
        self.unknown = unknown
        self.whole: tuple[int, int] | None = None
        """For an undo: all the changes that were made together with the chosen ones, if those are more."""


class Editor(Verbs[None]):
    """The write verbs, taking effect at once in the transaction that holds the write lock."""

    def __init__(self, checker: Checker, writer: Writer, delegation: Delegation) -> None:
        super().__init__(checker.bindings)
        self.writer = writer
        self.delegation = delegation

    def _submit(self, change: Change) -> None:
        self.writer.apply([change])


class AdminRequest:
    def __init__(
        self, guard: AppGuard, runner: Runner, principal: Principal, at_root: Facts, page: str, zone: tzinfo
    ) -> None:
        self.guard = guard
        self.checker = checker_of(guard.acl)
        self.policy = self.checker.policy
        self.runner = runner
        self.principal = principal
        self.page = page
        self.zone = zone
        self.permissions = at_root.permissions
        self.catalog = Catalog(self.checker, runner)
        self.scope = Scope(self.catalog, principal, at_root)
        self.everywhere = self.scope.everywhere
        self.query = Fields()
        self.form = Fields()
        """Set while a form is being saved, or shown again because it was not."""
        self.typed: dict[str, str] = {}
        """The parties that were typed into the form, by their field."""
        self.made: Sequence[Recorded] = ()
        """What saving the form has changed."""

    def here(self, **changes: object) -> str:
        """This page's address, with some parameters changed."""
        return link(self.page, **{**dict(self.query.pairs), "saved": None, **changes})

    def party(self, field: str, kind: str = "user") -> str:
        """A party from the form. If it is unknown, `write` asks first."""
        if party := self.form.party(field, kind):
            self.typed[field] = party
        return party

    def expiry(self) -> datetime | None:
        return self.form.expiry(self.zone)

    async def rows(self, query: Executable) -> Sequence[Any]:
        database = self.checker.store.database
        return await self.runner.io(database.fetch, query, {}, database.timeout)

    async def listing(self, query: Any, key: ColumnElement[str], cursor: str = "after") -> Listing:
        """A page of a query whose first column is `key`. The parameter named `cursor` says where it starts."""
        return self.paged(await self.rows(in_natural_order(query, key, self.query[cursor]).limit(PAGE + 1)), cursor)

    def paged(self, rows: Sequence[Any], cursor: str, key: Callable[[Any], object] = lambda row: row[0]) -> Listing:
        """`rows` has more than a page if another page follows."""
        first = self.here(**{cursor: None}) if self.query[cursor] else None
        return Listing(rows[:PAGE], first, self.here(**{cursor: key(rows[PAGE - 1])}) if len(rows) > PAGE else None)

    async def write(
        self,
        work: Callable[[Editor], object],
        on: Sequence[str] = (ROOT,),
        need: Callable[[Facts], bool] = holds_root_role,
        *,
        known: Collection[str] = (),
        ask: bool = False,
    ) -> None:
        """All or nothing, if the caller meets `need` on the objects both before and after.

        Unless the form confirms these very changes, it raises `Unconfirmed` for any that may be a mistake.
        `known` are the parties that a caller who manages only a part may be told of.
        """
        unknown = await self.catalog.unknown(self.typed.values(), None if self.everywhere else known)

        def guarded(writer: Writer) -> Sequence[Recorded]:
            delegations = [Delegation(self.checker, writer, self.principal, name) for name in on]
            if not all(need(delegation.facts) for delegation in delegations):
                raise refusal(f"{self.principal.user} lacks the authority for this change on {', '.join(on)}.")
            made = changes_made(writer, lambda _: work(Editor(self.checker, writer, delegations[0])))
            if not all(need(delegation.facts_now()) for delegation in delegations):
                raise NotPermitted(
                    "This would lock you out. Keep your own access in the same change, or ask another administrator."
                )
            doubtful = ask or unknown or any(map(removes, made)) or Wording().cautions(made)
            if made and doubtful and self.form["confirmed"] != fingerprint(made):
                raise Unconfirmed(made, unknown)
            return made

        self.made = await self.checker.store.write(self.runner, guarded, self.principal.user)


@contextmanager
def running_hooks() -> Iterator[None]:
    """A hook or a resolver may rely on a request or on options, and its error may name anything."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ACLError) and not isinstance(error, PolicyError):
            raise
        logger.exception("A hook or a resolver failed while the admin pages asked about access.")
        raise InvalidInputError("A hook or a resolver failed, so there is no answer. The log has the cause.") from None
