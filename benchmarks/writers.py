"""Processes that each insert a tracked row with a grant on it, and commit, as fast as they can."""

import multiprocessing
import random
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from multiprocessing.connection import Connection
from statistics import median
from typing import Any

from sqlalchemy import ForeignKey, NullPool, create_engine, event, func, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, sessionmaker

from acl_middleware import ACL
from benchmarks.report import Result

POLICY = {"controllers": {"folder": {}, "note": {"actions": {"read": {"requires": "read", "allow": ["everyone"]}}}}}
MANY, FOLDERS, DELAY = 8, 20, 0.001


class Base(DeclarativeBase):
    pass


class Folder(Base):
    __tablename__ = "folders"
    id: Mapped[int] = mapped_column(primary_key=True)


class Note(Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True)
    folder_id: Mapped[int] = mapped_column(ForeignKey("folders.id"))
    author: Mapped[str]


def measure(url: str, rounds: int = 3, seconds: float = 1.5) -> Iterator[Result]:
    """`url` is an empty database."""
    engine = create_engine(url, poolclass=NullPool)
    Base.metadata.create_all(engine)
    acl, sessions = _tracking(engine)
    acl.migrate()
    with sessions.begin() as session:
        session.add_all(Folder(id=key) for key in range(FOLDERS))

    # Apart, because tracking listens to every session and engine of its process.
    with closing(_Crew(url, tracked=True)) as tracked, closing(_Crew(url, tracked=False)) as plain:
        trials = [(crew, size, 0.0) for size in (1, MANY) for crew in (tracked, plain)]
        trials += [(tracked, 1, DELAY), (tracked, MANY, DELAY)]
        taken = [[crew.rate(size, delay, seconds) for crew, size, delay in trials] for _ in range(rounds)]
    one, one_plain, many, many_plain, one_far, many_far = map(median, zip(*taken, strict=True))

    with closing(acl), sessions() as session:
        readable = select(func.count()).select_from(Note).where(acl.filter("user:ann", "read", Note))
        if (found := session.scalar(readable)) != tracked.written:
            raise AssertionError(f"{tracked.written} notes were written, and their author may read {found}")
    name, unit = "a tracked insert with a grant", "a second"
    yield Result(f"{name}, 1 process", one, "no ACL", one_plain, unit=unit)
    yield Result(f"{name}, {MANY} processes", many, "no ACL", many_plain, unit=unit)
    yield Result(f"the same, with 1 ms on each statement, {MANY} processes", many_far, "1 process", one_far, unit=unit)


class _Crew:
    def __init__(self, url: str, *, tracked: bool) -> None:
        context = multiprocessing.get_context("spawn")
        pipes = [context.Pipe() for _ in range(MANY)]
        self._pipes = [ours for ours, _ in pipes]
        self._processes = [context.Process(target=_work, args=(url, tracked, theirs)) for _, theirs in pipes]
        for process, (_, theirs) in zip(self._processes, pipes, strict=True):
            process.start()
            theirs.close()
        self.written = 0
        self.rate(MANY, 0, 0.5)  # connects, and warms up

    def rate(self, size: int, delay: float, seconds: float) -> float:
        for pipe in self._pipes[:size]:
            pipe.send((delay, seconds))
        done = [pipe.recv() for pipe in self._pipes[:size]]
        self.written += sum(count for count, _ in done)
        return sum(count / taken for count, taken in done)

    def close(self) -> None:
        for process in self._processes:
            process.terminate()
            process.join()


def _tracking(engine: Any) -> tuple[ACL, Any]:
    acl, sessions = ACL(engine, POLICY), sessionmaker(engine)
    acl.bind(Folder, "folder")
    acl.bind(Note, "note", parent=Note.folder_id)
    acl.track(sessions)
    return acl, sessions


def _inserter(engine: Any, tracked: bool) -> Callable[[], None]:
    acl, sessions = _tracking(engine) if tracked else (None, sessionmaker(engine))

    def insert() -> None:
        with sessions() as session:
            session.add(note := Note(folder_id=random.randrange(FOLDERS), author="ann"))
            if acl:
                acl.using(session).grant("user:ann", "read", note)
            session.commit()

    return insert


def _work(url: str, tracked: bool, pipe: Connection) -> None:
    engine = create_engine(url)
    insert = _inserter(engine, tracked)

    def travel(*_: object) -> None:
        time.sleep(DELAY)

    while True:
        delay, seconds = pipe.recv()
        trips = ("begin", "before_cursor_execute", "commit") if delay else ()
        for name in trips:
            event.listen(engine, name, travel)
        start, count = time.perf_counter(), 0
        while time.perf_counter() - start < seconds:
            insert()
            count += 1
        pipe.send((count, time.perf_counter() - start))
        for name in trips:
            event.remove(engine, name, travel)
