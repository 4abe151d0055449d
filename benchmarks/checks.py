"""One check: repeated, new on cached data, and with nothing cached."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial

from acl_middleware import ACL
from benchmarks import ours
from benchmarks.peers import in_memory
from benchmarks.peers.guardian_site import Guardian
from benchmarks.report import Result
from benchmarks.timing import Trial, in_turns, verified
from benchmarks.workload import Workload

REPEATED, UNCACHED = "a repeated check", "a check with nothing cached"
NEW, NEW_PAIR = "a new question on cached data", "the same, for a user who is new to the object"


def our_trials(url: str, workload: Workload) -> dict[str, Trial]:
    cases = ours.questions(workload)
    users, _, objs = zip(*(question for question, _ in cases), strict=True)
    warm, cold = ACL(url, ours.POLICY), ACL(url, ours.POLICY, cache_size=0)
    verified(warm.check, cases, 0)

    def new_questions(earlier_users: Sequence[str]) -> float:
        with closing(ACL(url, ours.POLICY)) as acl:
            for _ in range(2):  # the first call reads the user and the object, and the second puts them together
                for user, obj in zip(earlier_users, objs, strict=True):
                    acl.permissions(user, obj)  # which remembers no decision
            gc.collect()  # or freeing the earlier rounds' caches may fall into this one short pass, and treble it
            return verified(acl.check, cases, 0)

    return {
        REPEATED: partial(verified, warm.check, cases),
        NEW: partial(new_questions, users),
        NEW_PAIR: partial(new_questions, users[1:] + users[:1]),
        UNCACHED: partial(verified, cold.check, cases[:200]),
    }


def peer_trials(workload: Workload, guardian: Guardian, *, everyone: bool) -> dict[str, Trial]:
    trials: dict[str, Trial] = {
        "Pyramid": partial(verified, *in_memory.pyramid_questions(workload)),
        "django-guardian": partial(verified, guardian.check, guardian.questions()[:200]),
    }
    if everyone:
        trials["Cedar"] = partial(verified, in_memory.cedar(workload), workload.questions)
        trials["pycasbin"] = partial(verified, in_memory.pycasbin(workload), workload.questions[:500])
    return trials


def measure(url: str, workload: Workload, peers: dict[str, Trial]) -> Iterator[Result]:
    trials = our_trials(url, workload) | peers
    # These go by themselves, so that little time passes between ours and Pyramid's. A shared host's speed drifts.
    cached = {name: trials.pop(name) for name in (NEW, REPEATED, "Pyramid", NEW_PAIR)}
    taken = in_turns(cached, rounds=21) | in_turns(trials)
    others = {name: taken[name] for name in ("Cedar", "pycasbin") if name in taken}
    yield Result(REPEATED, taken[REPEATED], "Pyramid", taken["Pyramid"], others=others)
    yield Result(NEW, taken[NEW], "Pyramid", taken["Pyramid"])
    yield Result(NEW_PAIR, taken[NEW_PAIR], "Pyramid", taken["Pyramid"])
    yield Result(UNCACHED, taken[UNCACHED], "django-guardian", taken["django-guardian"])
