"""The workload in this library, through its public interface."""

import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from time import perf_counter
from typing import Any

from sqlalchemy import NullPool, String, create_engine, insert, make_url
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from acl_middleware import ACL, SITE
from benchmarks.workload import PERMISSIONS, Workload

POLICY: dict[str, Any] = {
    "controllers": {"doc": {"actions": {name: {"requires": name, "allow": ["everyone"]} for name in PERMISSIONS}}}
}


class Base(DeclarativeBase):
    pass


class Doc(Base):
    __tablename__ = "docs"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    title: Mapped[str] = mapped_column(String(40))


def party(name: str) -> str:
    return f"user:{name}" if name.startswith("u") else f"group:{name}"


def questions(workload: Workload) -> list[tuple[tuple[str, str, str], bool]]:
    return [((party(user), action, f"doc:{obj}"), answer) for (user, obj, action), answer in workload.questions]


def allowed_reads(workload: Workload) -> list[tuple[str, int]]:
    return [(user, obj) for (user, obj, action), answer in workload.questions if answer and action == "read"]


def load(url: str, workload: Workload) -> float:
    """Returns the seconds that the transaction took."""
    with closing(ACL(url, POLICY)) as acl:
        acl.migrate()
        start = perf_counter()
        with acl.transaction() as tx:
            for obj, parent in enumerate(workload.parent):
                tx.add_object(f"doc:{obj}", parent=SITE if parent is None else f"doc:{parent}")
            for member, groups in workload.member_of.items():
                for group in groups:
                    tx.add_member(party(group), member=party(member))
            for who, obj, permission in workload.grants:
                tx.grant(party(who), permission, f"doc:{obj}")
        taken = perf_counter() - start
    with create_engine(url, poolclass=NullPool).begin() as connection:
        Base.metadata.create_all(connection)
        connection.execute(insert(Doc), [{"id": key, "title": f"Document {key}"} for key in range(workload.count)])
    return taken


def analyze(url: str) -> None:
    with create_engine(url, poolclass=NullPool, isolation_level="AUTOCOMMIT").connect() as connection:
        connection.exec_driver_sql("ANALYZE" if url.startswith("sqlite") else "VACUUM ANALYZE")


@contextmanager
def scratch_database(server: str | None, folder: Path) -> Iterator[str]:
    """A SQLite file in the folder, or a database of its own on a server."""
    name = f"acl_bench_{uuid.uuid4().hex[:12]}"
    if server is None:
        yield f"sqlite:///{folder / name}.db"
        return
    url = make_url(server)
    with create_engine(url, poolclass=NullPool, isolation_level="AUTOCOMMIT").connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {name}")
        try:
            yield url.set(database=name).render_as_string(hide_password=False)
        finally:
            connection.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")
