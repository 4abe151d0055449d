"""Making the store hold exactly what an export holds.

The rows go in as they are, not through the verbs, which would write a history of their own, hand out templates
again, and refuse names that the policy has dropped. What readers rely on is still checked: one tree, no cycles,
and the limits.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from graphlib import CycleError
from itertools import chain
from typing import Any, Final, NamedTuple

from sqlalchemy import Table, select
from sqlalchemy.exc import IntegrityError

from acl_middleware.errors import ConflictError, InvalidInputError, UnknownObjectError
from acl_middleware.limits import ACCESS_TYPES
from acl_middleware.names import quoted
from acl_middleware.store import instants, tables
from acl_middleware.store.writing.nesting import Nesting
from acl_middleware.store.writing.sql import BATCH
from acl_middleware.store.writing.tree import Stored
from acl_middleware.store.writing.writer import Writer
from acl_middleware.transfer import records
from acl_middleware.transfer.export import DATA_TABLES
from acl_middleware.transfer.text_file import TextFile

LONGEST_LINE: Final = 16 * 2**20
_BATCH_CHARACTERS: Final = 4 * 2**20
_BUILT_IN: Final = (tables.ROOT_ID, tables.SITE_ID)
_SAME_TABLE: Final = {"deny": "grant", "action_deny": "action_grant"}


class _Line(NamedTuple):
    number: int
    kind: str
    values: tuple[Any, ...]


class Restorer:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._sql = writer.sql
        self._tree = writer.tree
        self._access_types: dict[str, list[str]] = {}
        self.counts: Counter[str] = Counter()
        """The records, by type."""

    def restore(self, file: TextFile, *, replace: bool) -> None:
        batches = _batches(file)
        first = next(batches, [])
        if [line.kind for line in first] != ["lease"]:
            raise InvalidInputError("An export has one record of type 'lease', right after its first line.")
        if not replace and not self._is_empty():
            raise ConflictError(
                "The store is not empty, and an export is never merged. "
                "To discard all that is stored, its history too, and load the file in its place, pass --replace."
            )
        ledger = self._writer.ledger
        ledger.set_lease(first[0].values[0])
        ledger.flush()  # so that its line in the history is cleared with the rest
        ledger.touch_everything()
        self._clear()
        for batch in chain([first], batches):
            getattr(self, f"_load_{_SAME_TABLE.get(batch[0].kind, batch[0].kind)}")(batch)
            self._tree.trim()
            self.counts.update(line.kind for line in batch)

    def _is_empty(self) -> bool:
        added = select(tables.objects.c.id).where(tables.objects.c.id.not_in(_BUILT_IN))
        return not any(self._sql.rows(query.limit(1)) for query in (added, *map(select, DATA_TABLES)))

    def _clear(self) -> None:
        for table in DATA_TABLES:
            self._sql.run(table.delete())
        self._sql.run(tables.lineage.delete().where(tables.lineage.c.object_id.not_in(_BUILT_IN)))
        added = tables.objects.c.id.not_in(_BUILT_IN)
        if self._sql.connection.dialect.name in ("mysql", "mariadb"):  # it checks a foreign key row by row
            self._sql.run(tables.objects.update().where(added).values(parent_id=None))
        self._sql.run(tables.objects.delete().where(added))

    def _load_lease(self, batch: Sequence[_Line]) -> None:
        if self.counts:
            raise InvalidInputError(f"Line {batch[0].number}: The lease is given twice.")

    def _load_access_type(self, batch: Sequence[_Line]) -> None:
        for number, _, (name, parts) in batch:
            with _at(number):
                if name in self._access_types or name in parts:
                    raise ConflictError(f"The type of access {quoted(name)} is given twice, or includes itself.")
                if len(self._access_types) >= ACCESS_TYPES:
                    raise InvalidInputError(f"A store holds at most {ACCESS_TYPES} types of access.")
            self._access_types[name] = parts
            self._sql.insert(tables.access_types, [(name, part) for part in (name, *parts)])
        try:
            self._writer.policy.permissions.with_access_types(self._access_types)
        except CycleError as error:
            cycle = " includes ".join(map(quoted, reversed(error.args[1])))
            raise ConflictError(f"{_span(batch)}: The types of access make a cycle: {cycle}.") from None

    def _load_object(self, batch: Sequence[_Line]) -> None:
        self._tree.load(name for line in batch for name in line.values[:2])
        for number, _, (name, parent, inherit, creator, via) in batch:
            above = self._stored(parent, number)
            with _at(number):
                if self._tree.find(name):
                    raise ConflictError(f"{quoted(name)} is given twice.")
                self._tree.add(name, above, inherit, creator, via)
        self._tree.flush()

    def _load_role(self, batch: Sequence[_Line]) -> None:
        self._insert(tables.roles, batch, [(role, id_) for id_, role in self._with_ids(batch)])

    def _load_member(self, batch: Sequence[_Line]) -> None:
        now = instants.now()
        # An expired membership is no part of any chain, and its reverse may have been added since.
        nested = [
            (number, group, member, expires)
            for number, _, (member, group, expires) in batch
            if member.startswith("group:") and (expires is None or expires > now)
        ]
        nesting = Nesting(self._sql)
        nesting.load((group, member) for _, group, member, _ in nested)
        for number, group, member, expires in nested:
            with _at(number):
                nesting.add(group, member, expires)
        self._insert(tables.members, batch, [line.values for line in batch])

    def _load_assignment(self, batch: Sequence[_Line]) -> None:
        self._insert(tables.assignments, batch, self._with_ids(batch))

    def _load_grant(self, batch: Sequence[_Line]) -> None:
        pairs = zip(batch, self._with_ids(batch), strict=True)
        self._insert(tables.grants, batch, [(*key, line.kind == "deny", expires) for line, (*key, expires) in pairs])

    def _load_action_grant(self, batch: Sequence[_Line]) -> None:
        rows = [(party, action, kind == "action_deny", expires) for _, kind, (party, action, expires) in batch]
        self._insert(tables.action_grants, batch, rows)

    def _load_template(self, batch: Sequence[_Line]) -> None:
        self._insert(tables.templates, batch, [line.values for line in batch])

    def _load_history(self, batch: Sequence[_Line]) -> None:
        numbered = enumerate(batch, self.counts["history"] + 1)
        self._sql.insert(tables.history, [(id_, *line.values) for id_, line in numbered])

    def _stored(self, name: str, number: int) -> Stored:
        if found := self._tree.find(name):
            return found
        raise UnknownObjectError(f"Line {number}: No earlier line adds the object {quoted(name)}.")

    def _with_ids(self, batch: Sequence[_Line]) -> list[tuple[Any, ...]]:
        self._tree.load(line.values[0] for line in batch)
        return [(self._stored(values[0], number).id, *values[1:]) for number, _, values in batch]

    def _insert(self, table: Table, batch: Sequence[_Line], rows: Sequence[tuple[Any, ...]]) -> None:
        width = len(table.primary_key)
        seen: dict[tuple[Any, ...], int] = {}
        for line, row in zip(batch, rows, strict=True):
            if (first := seen.setdefault(row[:width], line.number)) != line.number:
                raise ConflictError(f"Line {line.number}: This is already given on line {first}.")
        try:
            self._sql.insert(table, rows)
        except IntegrityError:
            raise ConflictError(f"{_span(batch)}: A record is already given on an earlier line.") from None


def _batches(file: TextFile) -> Iterator[list[_Line]]:
    """Runs of records for one table. It raises, rather than ends, unless the file is whole."""
    batch: list[_Line] = []
    current, size = "", 0
    for line, length in _records(file.lines(LONGEST_LINE)):
        table = _SAME_TABLE.get(line.kind, line.kind)
        if batch and (table != current or len(batch) >= BATCH or size > _BATCH_CHARACTERS):
            yield batch
            batch, size = [], 0
        batch.append(line)
        current, size = table, size + length
    if batch:
        yield batch


def _records(lines: Iterable[str]) -> Iterator[tuple[_Line, int]]:
    count, ended = -1, False
    for number, text in enumerate(lines, 1):
        if not text or text.isspace():
            continue
        try:
            if ended:
                raise InvalidInputError("The file goes on after its record of type 'end'.")
            if count < 0:
                records.check_header(records.parse(text))
                count = 0
                continue
            kind, values = records.values_of(records.parse(text))
            if (ended := kind == "end") and values[0] != count:
                raise InvalidInputError(
                    f"The file has {count} records, but was written with {quoted(values[0])}. "
                    "If you added or removed lines on purpose, correct the number on this line."
                )
        except InvalidInputError as error:
            raise InvalidInputError(f"Line {number}: {error}") from None
        if not ended:
            count += 1
            yield _Line(number, kind, values), len(text)
    if not ended:
        raise InvalidInputError("The file has been cut short: its last line is not the record of type 'end'.")


@contextmanager
def _at(number: int) -> Iterator[None]:
    try:
        yield
    except (ConflictError, InvalidInputError) as error:
        raise type(error)(f"Line {number}: {error}") from None


def _span(batch: Sequence[_Line]) -> str:
    return f"Lines {batch[0].number} to {batch[-1].number}" if len(batch) > 1 else f"Line {batch[0].number}"
