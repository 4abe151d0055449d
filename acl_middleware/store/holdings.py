"""What one process remembers of one revision. The caller holds the cache's lock."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Any, Final

from cachetools import LRUCache

from acl_middleware.engine.decision import Decision
from acl_middleware.engine.facts import Claim
from acl_middleware.store.snapshots import HeldCaller, HeldNode

Held = HeldNode | HeldCaller
Key = str | tuple[Claim]
"""An object's name, or a caller's claim in a tuple."""
Question = tuple[Claim, str, str | None]
"""A caller, an action and an object."""

_HEAVY: Final = 64
_HEAVY_COUNT: Final = 64


@dataclass(slots=True)
class Remembered:
    decision: Decision
    rests_on: Sequence[Held]
    losses: int = -1
    """`Holdings.losses` when all that it rests on was last seen to be live."""


class _Budget(LRUCache[Key, Held]):
    def __init__(self, size: int, evicted: Callable[[Key, Held], None]) -> None:
        super().__init__(size, attrgetter("weight"))
        self._evicted = evicted

    def popitem(self) -> tuple[Key, Held]:
        item = super().popitem()
        self._evicted(*item)
        return item


class Holdings:
    """Objects and callers up to a total weight, and decisions made from them.

    Whatever leaves is marked as no longer `live`, which ends every remembered decision that rests on it.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        # Looked up in plain dicts, several times faster than in the LRU, which only picks what to evict.
        self.nodes: dict[str, HeldNode] = {}
        self.callers: dict[Claim, HeldCaller] = {}
        self.decisions: dict[Question, Remembered] = {}
        self.losses = 0
        """Rises after anything has stopped being live."""
        self.decision_limit = size // 8
        self.heavy: dict[str, None] = {}
        """Objects with so many entries that reading them again, as another's ancestor, is worth avoiding."""
        self.next_expiry = math.inf
        """In seconds. Nothing held expires before it."""
        self._budget = _Budget(size, self._forget)
        self._callers_of: dict[str, set[Claim]] = {}
        self._expiries: list[tuple[float, int, Key]] = []
        self._tie_breaker = count()
        self._forgotten = 0

    def still_holds(self, remembered: Remembered) -> bool:
        """Needs no lock: the count is read first, so a loss that this misses leaves it behind."""
        losses = self.losses
        if remembered.losses != losses:
            if not all(part.live for part in remembered.rests_on):
                return False
            remembered.losses = losses
        return True

    def keep_nodes(self, nodes: Iterable[HeldNode]) -> None:
        for node in nodes:
            if node.name in self.nodes:
                self._budget[node.name]  # ancestors are read again and again, which keeps them recent
            elif self._admit(node.name, node):
                self.nodes[node.name] = node
                if node.weight >= _HEAVY:
                    self.heavy[node.name] = None
                    if len(self.heavy) > _HEAVY_COUNT:
                        del self.heavy[min(self.heavy, key=lambda name: self.nodes[name].weight)]

    def keep_caller(self, claim: Claim, caller: HeldCaller) -> None:
        if claim not in self.callers and self._admit((claim,), caller):
            self.callers[claim] = caller
            for party in caller.depends_on:
                self._callers_of.setdefault(party, set()).add(claim)

    def drop(self, objects: Iterable[str], parties: Iterable[str]) -> None:
        for name in objects:
            self._drop(name)
        for party in parties:
            for claim in list(self._callers_of.get(party, ())):
                self._drop((claim,))

    def drop_expired(self, now: int) -> None:
        while self._expiries and self._expiries[0][0] <= now:
            key = heapq.heappop(self._expiries)[2]
            if (held := self._find(key)) and held.until <= now:
                self._drop(key)
        self._note_next_expiry()

    def clear(self) -> None:
        everything: Any = (*self.nodes.values(), *self.callers.values())
        for held in everything:
            held.live = False
        self.losses += 1
        for container in (self.nodes, self.callers, self.decisions, self.heavy, self._callers_of, self._expiries):
            container.clear()
        self._budget = _Budget(self._size, self._forget)
        self._note_next_expiry()

    def _find(self, key: Key) -> Held | None:
        return self.nodes.get(key) if isinstance(key, str) else self.callers.get(key[0])

    def _admit(self, key: Key, held: Held) -> bool:
        if held.weight > self._size:
            return False
        self._budget[key] = held
        if held.until != math.inf:
            if len(self._expiries) > 2 * len(self._budget):
                current = {e[2]: e for e in self._expiries if (kept := self._find(e[2])) and kept.until == e[0]}
                self._expiries = sorted(current.values())
            heapq.heappush(self._expiries, (held.until, next(self._tie_breaker), key))
            self._note_next_expiry()
        held.live = True
        return True

    def _note_next_expiry(self) -> None:
        # A microsecond early, so that a float's rounding never makes it late.
        self.next_expiry = (self._expiries[0][0] - 1) / 1e6 if self._expiries else math.inf

    def _drop(self, key: Key) -> None:
        if (held := self._budget.pop(key, None)) is not None:
            self._forget(key, held)

    def _forget(self, key: Key, held: Held) -> None:
        held.live = False
        self.losses += 1
        if isinstance(key, str):
            del self.nodes[key]
            self.heavy.pop(key, None)
        else:
            for party in self.callers.pop(key[0]).depends_on:
                self._callers_of[party].discard(key[0])
                if not self._callers_of[party]:
                    del self._callers_of[party]
        # Ended decisions still hold on to what they rested on.
        self._forgotten += held.weight
        if self._forgotten > self._size // 4:
            self._forgotten = 0
            self.decisions.clear()
