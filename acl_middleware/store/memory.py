"""What one process remembers of one revision. The caller holds the cache's lock."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from operator import attrgetter
from typing import Any, Final

from cachetools import LRUCache

from acl_middleware.engine.facts import Claim, Facts
from acl_middleware.store.snapshots import CachedCaller, CachedNode

Held = CachedNode | CachedCaller
Key = str | tuple[Claim]
"""An object's name, or a caller's claim in a tuple."""

_HEAVY: Final = 64
_HEAVY_COUNT: Final = 64


@dataclass(slots=True)
class HeldFacts(Facts):
    losses: int = -1
    """`Memory.losses` when all that they rest on was last seen to be held."""


class _Budget(LRUCache[Key, Held]):
    def __init__(self, size: int, evicted: Callable[[Key, Held], None]) -> None:
        super().__init__(size, attrgetter("weight"))
        self._evicted = evicted

    def popitem(self) -> tuple[Key, Held]:
        item = super().popitem()
        self._evicted(*item)
        return item


class Memory:
    """Objects and callers up to a total weight, and the facts put together from them.

    Whatever leaves is marked as no longer `held`, which ends all the facts that rest on it.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        # Looked up in plain dicts, several times faster than in the LRU, which only picks what to evict.
        self.nodes: dict[str, CachedNode] = {}
        self.callers: dict[Claim, CachedCaller] = {}
        self.assembled: dict[tuple[Claim, str], HeldFacts] = {}
        self.losses = 0
        """Rises after anything has stopped being held."""
        self.heavy: dict[str, None] = {}
        """Objects with so many entries that reading them again, as another's ancestor, is worth avoiding."""
        self.next_expiry = math.inf
        """In seconds. Nothing held expires before it."""
        self._budget = _Budget(size, self._forget)
        self._callers_of: dict[str, set[Claim]] = {}
        self._expiries: list[tuple[float, int, Key]] = []
        self._tie_breaker = count()
        self._forgotten = 0

    def facts_about(self, claim: Claim, target: str) -> Facts | None:
        """The same `Facts` as last time, with the decisions made from them, while all their parts are held."""
        if (found := self.assembled.get((claim, target))) is None:
            return None
        if found.losses != self.losses:
            parts: Any = found.caller, *found.lineage
            if not all(part.held for part in parts):
                return None
            found.losses = self.losses
        return found

    def keep_facts(self, claim: Claim, facts: HeldFacts) -> None:
        """For facts that were just put together from what is held."""
        if len(self.assembled) >= self._size // 8:
            self.assembled.clear()
        facts.losses = self.losses
        self.assembled[claim, facts.target] = facts

    def keep_nodes(self, nodes: Iterable[CachedNode]) -> None:
        for node in nodes:
            if node.name in self.nodes:
                self._budget[node.name]  # ancestors are read again and again, which keeps them recent
            elif self._admit(node.name, node):
                self.nodes[node.name] = node
                if node.weight >= _HEAVY:
                    self.heavy[node.name] = None
                    if len(self.heavy) > _HEAVY_COUNT:
                        del self.heavy[min(self.heavy, key=lambda name: self.nodes[name].weight)]

    def keep_caller(self, claim: Claim, caller: CachedCaller) -> None:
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
            if (part := self._find(key)) and part.until <= now:
                self._drop(key)
        self._note_next_expiry()

    def clear(self) -> None:
        everything: Any = (*self.nodes.values(), *self.callers.values())
        for part in everything:
            part.held = False
        self.losses += 1
        for container in (self.nodes, self.callers, self.assembled, self.heavy, self._callers_of, self._expiries):
            container.clear()
        self._budget = _Budget(self._size, self._forget)
        self._note_next_expiry()

    def _find(self, key: Key) -> Held | None:
        return self.nodes.get(key) if isinstance(key, str) else self.callers.get(key[0])

    def _admit(self, key: Key, part: Held) -> bool:
        if part.weight > self._size:
            return False
        self._budget[key] = part
        if part.until != math.inf:
            if len(self._expiries) > 2 * len(self._budget):
                current = {e[2]: e for e in self._expiries if (kept := self._find(e[2])) and kept.until == e[0]}
                self._expiries = sorted(current.values())
            heapq.heappush(self._expiries, (part.until, next(self._tie_breaker), key))
            self._note_next_expiry()
        part.held = True
        return True

    def _note_next_expiry(self) -> None:
        # A microsecond early, so that a float's rounding never makes it late.
        self.next_expiry = (self._expiries[0][0] - 1) / 1e6 if self._expiries else math.inf

    def _drop(self, key: Key) -> None:
        if (part := self._budget.pop(key, None)) is not None:
            self._forget(key, part)

    def _forget(self, key: Key, part: Held) -> None:
        part.held = False
        self.losses += 1
        if isinstance(key, str):
            del self.nodes[key]
            self.heavy.pop(key, None)
        else:
            for party in self.callers.pop(key[0]).depends_on:
                self._callers_of[party].discard(key[0])
                if not self._callers_of[party]:
                    del self._callers_of[party]
        # Ended facts still hold on to what they rested on.
        self._forgotten += part.weight
        if self._forgotten > self._size // 4:
            self._forgotten = 0
            self.assembled.clear()
