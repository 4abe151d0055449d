"""Awkward shapes of data, each at a tenth of its size and at its full size."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from functools import partial
from time import perf_counter
from typing import Any

from acl_middleware import ACL
from benchmarks import ours
from benchmarks.report import Result
from benchmarks.timing import in_turns, verified

USER = "user:ann"


def chain(tx: Any, size: int) -> None:
    tx.grant(USER, "read", "doc:top")
    names = ["doc:top", *(f"doc:{level}" for level in range(size - 2)), "doc:target"]
    for position, name in enumerate(names[1:]):
        tx.add_object(name, parent=names[position])


def folder(tx: Any, size: int) -> None:
    tx.grant(USER, "read", "doc:top")
    for key in [*range(size - 1), "target"]:
        tx.add_object(f"doc:{key}", parent="doc:top")


def groups(tx: Any, size: int) -> None:
    tx.add_object("doc:target", parent="doc:top")
    for number in range(size):
        tx.add_member(f"group:{number}", member=USER)
    tx.grant(f"group:{size - 1}", "read", "doc:top")


def grants(tx: Any, size: int) -> None:
    tx.add_object("doc:target", parent="doc:top")
    for party in [*(f"user:{number}" for number in range(size - 1)), USER]:
        tx.grant(party, "read", "doc:top")


SHAPES = [
    ("a chain 100 deep", chain, 100),
    ("a folder with 100,000 children", folder, 100_000),
    ("a user in 1,000 groups", groups, 1_000),
    ("an object with 10,000 grants", grants, 10_000),
]


def measure(new_database: Callable[[], AbstractContextManager[str]]) -> Iterator[Result]:
    for shape, build, size in SHAPES:
        tenth, full = (_costs(new_database, build, count) for count in (size // 10, size))
        for name in full:
            yield Result(f"{shape}: {name}", full[name], "a tenth", tenth[name])


def _costs(
    new_database: Callable[[], AbstractContextManager[str]], build: Callable[[Any, int], None], size: int
) -> dict[str, float]:
    with new_database() as url, closing(ACL(url, ours.POLICY)) as acl:
        acl.migrate()
        acl.add_object("doc:top")
        acl.add_object("doc:elsewhere")
        start = perf_counter()
        with acl.transaction() as tx:
            build(tx, size)
        built = perf_counter()
        acl.move("doc:top", "doc:elsewhere")
        costs = {"building it": built - start, "moving it": perf_counter() - built}
        with closing(ACL(url, ours.POLICY, cache_size=0)) as cold:
            question = [((USER, "read", "doc:target"), True)]
            last = [((USER, "read", "doc", 50, "doc:s"), ["doc:target", "doc:top"])]
            trials = {
                "an uncached check": partial(verified, cold.check, question),
                "a cached check": partial(verified, acl.check, question),
                "a page of objects": partial(verified, acl.objects, last),
            }
            return costs | in_turns(trials, rounds=3)
