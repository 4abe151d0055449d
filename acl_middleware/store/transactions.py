"""Several changes that are made together, or not at all."""

from __future__ import annotations

from collections.abc import Awaitable, Generator
from types import TracebackType
from typing import Any, Self, TypeVar

from acl_middleware.database.runners import Runner, finish
from acl_middleware.errors import InvalidInputError
from acl_middleware.store.store import Store
from acl_middleware.store.verbs import Change, Names, Verbs

R = TypeVar("R")


class _Collecting(Verbs[R]):
    """The verbs only collect. The write lock is taken, and the stored data consulted, when the block ends."""

    def __init__(self, store: Store, names: Names, runner: Runner, actor: str | None) -> None:
        super().__init__(names)
        self._store = store
        self._runner = runner
        self._actor = actor
        self._changes: list[Change] | None = None

    def _begin(self) -> Self:
        if self._changes is not None:
            raise InvalidInputError("This transaction is already open.")
        self._changes = []
        return self

    def _collect(self, change: Change) -> None:
        if self._changes is None:
            raise InvalidInputError("A transaction takes changes only inside its `with` block.")
        self._changes.append(change)

    async def _end(self, error: BaseException | None) -> None:
        changes, self._changes = self._changes, None
        if changes and error is None:
            await self._store.apply(self._runner, changes, self._actor)


class Transaction(_Collecting[None]):
    def __enter__(self) -> Self:
        return self._begin()

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None) -> None:
        finish(self._end(error))

    def _submit(self, change: Change) -> None:
        self._collect(change)


class _Done:
    def __await__(self) -> Generator[Any, None, None]:
        yield from ()


class AsyncTransaction(_Collecting[Awaitable[None]]):
    """Its verbs do no I/O, so they work with or without `await`."""

    async def __aenter__(self) -> Self:
        return self._begin()

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        await self._end(error)

    def _submit(self, change: Change) -> Awaitable[None]:
        self._collect(change)
        return _Done()
