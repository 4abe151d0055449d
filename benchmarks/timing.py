"""Timing contenders in turns, so that a noisy moment falls on all of them alike."""

import gc
from collections.abc import Callable, Mapping, Sequence
from operator import sub
from statistics import median
from time import perf_counter
from typing import Any

Trial = Callable[[], float]
"""One round of one contender. Returns the seconds that one call took."""


def in_turns(trials: Mapping[str, Trial], rounds: int = 7) -> dict[str, float]:
    """Each contender's median."""
    return {name: median(seconds) for name, seconds in _rounds(trials, rounds).items()}


def added_to(bare: Trial, trials: Mapping[str, Trial], rounds: int = 31) -> tuple[float, dict[str, float]]:
    """The bare median, and for each contender the median of what it added to the bare figure of the same round."""
    taken = _rounds({"": bare, **trials}, rounds)
    return median(taken[""]), {name: median(map(sub, taken[name], taken[""])) for name in trials}


def _rounds(trials: Mapping[str, Trial], rounds: int) -> dict[str, list[float]]:
    # A pass of the collector over the peers' millions of objects would be charged to whoever set it off.
    gc.collect()
    gc.freeze()
    taken: dict[str, list[float]] = {name: [] for name in trials}
    for _ in range(rounds):
        for name, trial in trials.items():
            taken[name].append(trial())
    return taken


def verified(call: Callable[..., Any], cases: Sequence[tuple[tuple[Any, ...], Any]], at_least: float = 0.2) -> float:
    """Seconds for one call, over whole passes through the cases. Every answer must be the expected one.

    The default spans 40 leases, so that the figure includes the reads that keep a cache fresh.
    """
    arguments, expected = [case for case, _ in cases], [answer for _, answer in cases]
    spent, calls = 0.0, 0
    while not calls or spent < at_least:
        start = perf_counter()
        answers = [call(*case) for case in arguments]
        spent += perf_counter() - start
        calls += len(arguments)
        for case, answer, right in zip(arguments, answers, expected, strict=True):
            if (bool(answer) if isinstance(right, bool) else answer) != right:
                raise AssertionError(f"{call} answered {answer!r} to {case}, and the right answer is {right!r}")
    return spent / calls
