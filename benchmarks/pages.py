"""The first 50 rows that a user may read, and the number of all."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

from sqlalchemy import create_engine, func, select, text
from sqlalchemy.orm import Session

from acl_middleware import ACL
from benchmarks import ours
from benchmarks.ours import Doc
from benchmarks.peers.guardian_site import Guardian
from benchmarks.report import Result
from benchmarks.timing import in_turns, verified
from benchmarks.workload import Workload

TYPICAL, EVERYTHING, NOTHING = "the first page of 50", "the same, seeing everything", "the same, seeing nothing"
_MOST = (1, 2, 3, 4, 5, 6, 7, 10, 81, 99_999)
"""At size M, these and all below them are 80,000 objects."""
# It is handed the user's groups, and knows no denies, roles or expiry. Our tables stand in for an application's own.
_COUNT_BY_HAND = text(
    "SELECT COUNT(*) FROM docs WHERE id IN (SELECT l.number FROM acl_grants g "
    "JOIN acl_lineage l ON l.ancestor_id = g.object_id "
    "WHERE g.party IN ('user:u_most', 'group:most') AND g.permission = 'read')"
)


def measure(url: str, workload: Workload, guardian: Guardian) -> Iterator[Result]:
    engine = create_engine(url)
    with closing(ACL(engine, ours.POLICY)) as acl, Session(engine) as session:
        acl.bind(Doc, "doc")
        acl.grant("user:u_all", "read", "doc:0")

        def page(user: str) -> list[int]:
            query = select(Doc).where(acl.filter(f"user:{user}", "read", Doc)).order_by(Doc.id).limit(50)
            return [doc.id for doc in session.scalars(query)]

        typical = [((user,), _expected(workload, user)) for user in workload.users[:40]]
        trials = {
            TYPICAL: partial(verified, page, typical),
            EVERYTHING: partial(verified, page, [(("u_all",), list(range(50)))]),
            NOTHING: partial(verified, page, [(("u_none",), [])]),
            "peer": partial(verified, guardian.page, typical),
        }
        taken = in_turns(trials)
    engine.dispose()
    for name in (TYPICAL, EVERYTHING, NOTHING):
        yield Result(name, taken[name], "django-guardian", taken["peer"])


def measure_count(url: str) -> Iterator[Result]:
    engine = create_engine(url)
    with closing(ACL(engine, ours.POLICY)) as acl, Session(engine) as session:
        acl.bind(Doc, "doc")
        with acl.transaction() as tx:
            tx.add_member("group:most", member="user:u_most")
            for key in _MOST:
                tx.grant("group:most", "read", f"doc:{key}")

        def count() -> int | None:
            return session.scalar(select(func.count()).select_from(Doc).where(acl.filter("user:u_most", "read", Doc)))

        calls = {"ours": count, "by hand": partial(session.scalar, _COUNT_BY_HAND)}
        taken = in_turns({name: partial(verified, call, [((), 80_000)]) for name, call in calls.items()}, rounds=3)
    engine.dispose()
    yield Result("a COUNT of 80,000 visible rows", taken["ours"], "a hand-written count", taken["by hand"])


def _expected(workload: Workload, user: str) -> list[int]:
    parties = workload.parties(user)
    granted = {obj for who, obj, permission in workload.grants if who in parties and permission == "read"}
    found = []
    for obj in range(workload.count):
        if len(found) < 50 and not granted.isdisjoint(workload.lineage(obj)):
            found.append(obj)
    return found
