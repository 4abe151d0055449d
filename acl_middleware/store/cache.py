"""Facts for decisions: from memory where that cannot be stale, and otherwise from the database.

The lease argument. A reader notes the time t just before it reads the revision, and trusts what it holds until
t + lease. A writer that commits at c returns only after c + lease. If the read missed the commit, then t < c, so
the trust ends before the writer returns. Each side measures only a duration, on its own monotonic clock.

Invariants:
- Everything held is true of one revision, `_revision`. Rows enter only with the revision of their own snapshot.
- What changed is dropped before `_trusted_until` moves on.
- An unknown object is never held, so a write that only creates objects has nobody to wait for.
- A failed read raises. Nothing here falls back on what is held.
"""

from __future__ import annotations

import asyncio
import math
import os
import threading
from collections.abc import Awaitable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from time import perf_counter as clock  # monotonic, and on Windows far finer than `monotonic`
from time import time
from typing import Any, Final, Protocol

from sqlalchemy import TextClause

from acl_middleware.database.database import Database, too_slow
from acl_middleware.database.dialects import packed
from acl_middleware.database.runners import Runner, Soon
from acl_middleware.engine.facts import Claim, Facts
from acl_middleware.errors import StoreError
from acl_middleware.limits import TREE_DEPTH
from acl_middleware.policy.model import Policy
from acl_middleware.policy.permissions import Permissions
from acl_middleware.store import instants, snapshots
from acl_middleware.store.memory import HeldFacts, Memory
from acl_middleware.store.snapshots import CachedCaller, CachedNode, Snapshot

_NO_LOG: Final = 2**62
_OBJECTS_PER_TIMEOUT: Final = 5000
ROUNDS: Final = 8
"""Reads of rows and stored facts, before we give up on rows that lead elsewhere each time."""


class Rider(Protocol):
    """Reads more in the statement that reads the revision. Its answer says which stored facts are needed."""

    claim: Claim
    names: list[str]

    def fetch(self, fetch: Any, statement: TextClause, parameters: Mapping[str, Any]) -> Sequence[Any]: ...


@dataclass(slots=True)
class _Poll:
    """A read of the revision that others may wait for."""

    started: float = math.inf
    done: Future[None] | None = None
    """Made by the first to wait. Most reads have nobody waiting."""
    failure: StoreError | None = None


class Cache:
    def __init__(self, database: Database, policy: Policy, size: int) -> None:
        self._database = database
        self._policy = policy
        self._size = size
        self._poll_query = snapshots.fill_statement(database.dialect, False, False, False, False)
        self._glance = database.glance(self._poll_query.statement)
        self.reset()

    def reset(self) -> None:
        """Start empty. Only for when no other thread is using the cache, as after a fork."""
        self._lock = threading.Lock()
        self._held = Memory(self._size)
        self._permissions: Permissions | None = None
        self._revision: int | None = None
        self._token = 0
        self._stamps: int | None = None
        self._unsettled: set[str] = set()
        self._lease = 0.0
        self._trusted_until = -math.inf
        self._absorbed_at = -math.inf
        self._last_poll: tuple[Sequence[Any], Snapshot] | None = None
        # Apart for threads and for event loops: a thread that waited for a loop might be the one that runs it.
        # And for processes: nobody finishes a read that was under way at a fork.
        self._polls: dict[tuple[int, bool], _Poll] = {}

    async def facts(self, runner: Runner, claim: Claim, targets: Sequence[str]) -> list[Facts]:
        found = self.look(runner, claim, targets)
        return found if isinstance(found, list) else await found

    def look(self, runner: Runner, claim: Claim, targets: Sequence[str]) -> Soon[list[Facts]]:
        """Facts of one state, no older than any write that returned before this call. At most two queries."""
        asked = clock()
        with self._lock:
            found = self._gather(claim, targets)
            if found is not None and asked < self._trusted_until:
                return found
        seconds = self._database.timeout * (1 + len(targets) // _OBJECTS_PER_TIMEOUT)
        if found is None:
            reading = runner.io(self._read, claim, targets, seconds, False)
        elif (rows := self._glance.at_once(self._revision)) is None:
            reading = self._share_poll(runner, claim, targets, asked, seconds)
        elif (found := self._renew(claim, targets, asked, rows)) is None:
            reading = runner.io(self._read, claim, targets, seconds, True)
        else:
            return found
        return _within(seconds, reading) if runner.on_loop else reading

    async def facts_beside(self, runner: Runner, rider: Rider) -> list[Facts]:
        """The stored facts that a rider needs, of the very revision that came with its rows. No lease applies."""
        reading = runner.io(self._read_beside, rider, self._database.timeout)
        return await (_within(self._database.timeout, reading) if runner.on_loop else reading)

    def _read_beside(self, rider: Rider, seconds: float) -> list[Facts]:
        for done in range(ROUNDS):
            if (found := self._fill(rider.claim, rider.names, seconds, everything=done > 1, rider=rider)) is not None:
                return found
        raise unsettled()

    async def _share_poll(
        self, runner: Runner, claim: Claim, targets: Sequence[str], asked: float, seconds: float
    ) -> list[Facts]:
        poll, waiters, done = _Poll(), (os.getpid(), runner.on_loop), None
        with self._lock:
            shared = self._polls.get(waiters)
            if shared is None or asked >= shared.started + self._lease:
                self._polls[waiters] = poll
            else:
                done = shared.done = shared.done or Future()
        if shared and done:
            await runner.wait(done)
            if shared.failure:
                raise StoreError(*shared.failure.args)
            with self._lock:
                if asked < self._trusted_until and (found := self._gather(claim, targets)) is not None:
                    return found
        try:
            poll.started = clock()
            if not runner.on_loop or (rows := await self._glance.on_loop(self._revision, seconds)) is None:
                poll.started = math.inf  # whoever comes while it waits for a thread can share it
                return await runner.io(self._poll, claim, targets, seconds, poll)
            found = self._renew(claim, targets, poll.started, rows)
            return found or await runner.io(self._read, claim, targets, seconds, True)
        except StoreError as error:
            poll.failure = error
            raise
        finally:
            with self._lock:
                if self._polls.get(waiters) is poll:
                    del self._polls[waiters]
            if poll.done:
                poll.done.set_result(None)

    def _poll(self, claim: Claim, targets: Sequence[str], seconds: float, poll: _Poll) -> list[Facts]:
        poll.started = clock()
        rows = self._database.fetch(self._poll_query.statement, {"since": self._revision}, seconds)
        self._glance.get_ready()
        return self._renew(claim, targets, poll.started, rows) or self._read(claim, targets, seconds, True)

    def _renew(self, claim: Claim, targets: Sequence[str], started: float, rows: Sequence[Any]) -> list[Facts] | None:
        """Start a new lease from a read of the revision alone, and look again."""
        if (last := self._last_poll) is None or rows != last[0]:
            last = self._last_poll = rows, snapshots.parse(rows, self._poll_query, {})
        with self._lock:
            return self._gather(claim, targets) if self._absorb(last[1], started) else None

    def _read(self, claim: Claim, targets: Sequence[str], seconds: float, everything: bool) -> list[Facts]:
        """Read what is missing. If a write has meanwhile ended what was not, read it all."""
        found = self._fill(claim, targets, seconds, everything=everything)
        if found is None and not everything:
            found = self._fill(claim, targets, seconds, everything=True)
        if found is None:
            raise StoreError("The stored tree of objects is broken: the tables were changed by hand.")
        return found

    def _fill(
        self, claim: Claim, targets: Sequence[str], seconds: float, *, everything: bool, rider: Rider | None = None
    ) -> list[Facts] | None:
        with self._lock:
            nodes = self._held.nodes
            with_caller = everything or claim not in self._held.callers
            with_types = everything or self._permissions is None
            missing = [t for t in targets if everything or t not in nodes or _lineage(nodes[t], nodes, {}) is None]
            skipped = [] if everything or not missing else list(self._held.heavy)
            parameters: dict[str, object] = {"since": _NO_LOG if self._revision is None else self._revision}
        if with_caller:
            parameters["parties"] = packed(snapshots.seeds(claim))
        if missing:
            parameters["objects"] = packed(dict.fromkeys(missing))
        if skipped:
            parameters["skipped"] = packed(skipped)
        query = snapshots.fill_statement(self._database.dialect, with_caller, bool(missing), bool(skipped), with_types)

        started = clock()
        fetch = partial(self._database.fetch, seconds=seconds)
        rows = rider.fetch(fetch, query.statement, parameters) if rider else fetch(query.statement, parameters)
        snapshot = snapshots.parse(rows, query, parameters, missing)
        for name in skipped:
            snapshot.nodes.pop(name, None)
        caller = snapshot.caller(claim) if with_caller else None
        permissions = self._policy.permissions.with_access_types(snapshot.access_types) if with_types else None

        wanted, targets = (rider.claim, rider.names) if rider else (claim, targets)
        fresh = caller if wanted == claim else None

        with self._lock:
            if not self._absorb(snapshot, started):
                return self._assemble(permissions, fresh, targets, snapshot.nodes, {})
            self._permissions = self._permissions or permissions
            held = self._held
            held.drop_expired(instants.now())
            # Before anything is kept, which may push out what these facts need.
            found = self._assemble(
                self._permissions, held.callers.get(wanted, fresh), targets, held.nodes, snapshot.nodes
            )
            held.keep_nodes(node for node in snapshot.nodes.values() if node.known)
            if caller:
                held.keep_caller(claim, caller)
            return found

    def _absorb(self, snapshot: Snapshot, started: float) -> bool:
        """Bring what is held to the snapshot's revision, unless another thread has already gone past it."""
        known = self._revision
        lease = snapshot.lease if self._database.leases and not self._database.server.may_vary else 0
        trusted_until = started + lease
        log = snapshot.log and [row for row in snapshot.log if known is not None and row.revision > known]
        if known is not None and known > snapshot.revision and started < self._absorbed_at:
            return False
        token_then = log[0].previous_token if log else snapshot.token
        if known is not None and len(log) == snapshot.revision - known and token_then == self._token:
            for row in log:
                if row.touched is None:
                    self._clear()
                else:
                    self._held.drop(*row.touched)
            if not self._database.server.may_vary:
                trusted_until = max(trusted_until, self._trusted_until)
        else:
            # The first read, a log pruned past us, or a database that was restored.
            self._clear()
        if snapshot.stamps != self._stamps:
            # Most likely more objects were created. But a restore that lost some would look just the same.
            self._held.drop(self._unsettled, ())
            self._stamps, self._unsettled = snapshot.stamps, set()
        self._unsettled.update(snapshot.unsettled)
        self._revision, self._token, self._lease = snapshot.revision, snapshot.token, lease
        self._absorbed_at = clock()
        self._trusted_until = trusted_until
        return True

    def _clear(self) -> None:
        self._held.clear()
        self._permissions = None

    def _gather(self, claim: Claim, targets: Sequence[str]) -> list[Facts] | None:
        """The one look into what is held."""
        held = self._held
        if held.next_expiry != math.inf and time() >= held.next_expiry:
            held.drop_expired(instants.now())
        found = []
        for target in targets:
            if (facts := held.facts_about(claim, target)) is None:
                caller, node, permissions = held.callers.get(claim), held.nodes.get(target), self._permissions
                if not (caller and node and permissions and (lineage := _lineage(node, held.nodes, held.nodes))):
                    return None
                facts = HeldFacts(self._policy, permissions, caller, target, lineage, "", {})
                held.keep_facts(claim, facts)
            found.append(facts)
        return found

    def _assemble(
        self,
        permissions: Permissions | None,
        caller: CachedCaller | None,
        targets: Sequence[str],
        nodes: Mapping[str, CachedNode],
        more: Mapping[str, CachedNode],
    ) -> list[Facts] | None:
        if permissions is None or caller is None:
            return None
        found = []
        for target in targets:
            node = nodes.get(target) or more.get(target)
            if node is None or (lineage := _lineage(node, nodes, more)) is None:
                return None
            found.append(Facts(self._policy, permissions, caller, target, lineage))
        return found


async def _within(seconds: float, reading: Awaitable[list[Facts]]) -> list[Facts]:
    try:
        async with asyncio.timeout(seconds):
            return await reading
    except TimeoutError:
        raise too_slow(seconds) from None


def unsettled() -> StoreError:
    return StoreError("The rows that a check needs kept changing while it read them, or the stored tree is broken.")


def lineage_in(snapshot: Snapshot, target: str) -> list[CachedNode]:
    return _lineage(snapshot.nodes[target], snapshot.nodes, {}) or []


def _lineage(
    node: CachedNode, nodes: Mapping[str, CachedNode], more: Mapping[str, CachedNode]
) -> list[CachedNode] | None:
    """The node and its ancestors; empty for an unknown object; None if one of them is not at hand."""
    if not node.known:
        return []
    lineage = [node]
    while (parent := node.parent) is not None:
        above = nodes.get(parent) or more.get(parent)
        if above is None or not above.known or len(lineage) > TREE_DEPTH:
            return None
        lineage.append(node := above)
    return lineage
