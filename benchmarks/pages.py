"""The first 50 rows that a user may read."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

from sqlalchemy import create_engine, select
from sqlalchemy.orm import Session

from acl_middleware import ACL
from benchmarks import ours
from benchmarks.ours import Doc
from benchmarks.peers.guardian_site import Guardian
from benchmarks.report import Result
from benchmarks.timing import in_turns, verified
from benchmarks.workload import Workload

TYPICAL, EVERYTHING, NOTHING = "the first page of 50", "the same, seeing everything", "the same, seeing nothing"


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
    for name, at_most in ((TYPICAL, 0.5), (EVERYTHING, 1), (NOTHING, 1)):
        yield Result(name, taken[name], "django-guardian", taken["peer"], at_most=at_most)


def _expected(workload: Workload, user: str) -> list[int]:
    parties = workload.parties(user)
    granted = {obj for who, obj, permission in workload.grants if who in parties and permission == "read"}
    found = []
    for obj in range(workload.count):
        if len(found) < 50 and not granted.isdisjoint(workload.lineage(obj)):
            found.append(obj)
    return found
