"""Loading a file in one transaction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from acl_middleware.database.runners import Runner
from acl_middleware.management.changes import write
from acl_middleware.store.store import Store
from acl_middleware.store.undeclared import undeclared_names
from acl_middleware.store.writing.writer import Writer
from acl_middleware.transfer.restore import Restorer
from acl_middleware.transfer.text_file import TextFile


@dataclass(frozen=True)
class Restored:
    records: Mapping[str, int]
    """By type."""
    undeclared: list[str]


def is_export(file: TextFile) -> bool:
    return file.start.startswith("{")


async def import_export(
    store: Store, runner: Runner, file: TextFile, *, replace: bool, dry_run: bool, compare: bool
) -> Restored:
    """`compare` looks for names that the store's policy does not declare."""

    def work(writer: Writer) -> tuple[Restored, int]:
        restorer = Restorer(writer)
        restorer.restore(file, replace=replace)
        undeclared = undeclared_names(writer.sql.connection, store.policy) if compare else []
        return Restored(
            dict(restorer.counts), [f"{kind} {name}" for kind, name, _ in undeclared]
        ), writer.ledger.revision

    restored, revision = await write(store, runner, work, None, dry_run=dry_run)
    if not dry_run:
        # The old lease has been waited out, so writers can go over to the file's.
        await store.write(runner, lambda writer: writer.ledger.settle_lease(revision), None)
    return restored
