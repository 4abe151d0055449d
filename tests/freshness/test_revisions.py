"""Histories that could fool a cache which only counts revisions."""

import time
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import create_engine, text
from sqlalchemy.orm import Session

from acl_middleware import ACL, StoreError
from acl_middleware.store.writing import ledger
from tests.support.contents import contents, restore
from tests.support.library import POLICY, may_read
from tests.support.waiting import PATIENCE, started


@pytest.fixture
def engine_with(database_url):
    engines = []

    def make(isolation_level=None):
        if database_url.startswith("sqlite"):
            engines.append(create_engine(database_url, connect_args={"timeout": PATIENCE}))
        else:
            engines.append(create_engine(database_url, isolation_level=isolation_level))
        return engines[-1]

    yield make
    for engine in engines:
        engine.dispose()


def test_a_transaction_that_began_first_and_commits_last_is_seen(writer, reader, engine_with):
    with Session(engine_with()) as session:
        session.execute(text("SELECT 1"))
        writer.using(session).revoke("user:bob", "read", "doc:1")
        writer.grant("user:eve", "write", "doc:1")
        assert may_read(reader)
        session.commit()
    assert not may_read(reader)


def test_a_later_revision_cannot_commit_before_an_earlier_one(writer, reader, engine_with, database_url):
    with Session(engine_with()) as session:
        writer.using(session).revoke("user:bob", "read", "doc:1")
        writer.sync(session)  # makes the staged change, and so takes a revision
        later = started(writer.grant, "user:eve", "read", "doc:1")
        with pytest.raises(TimeoutError):
            later.result(0.3)
        assert (may_read(reader), may_read(reader, "user:eve")) == (True, False)
        session.commit()
    assert not may_read(reader)
    later.result(PATIENCE)
    assert may_read(reader, "user:eve")
    assert [entry.verb for entry in writer.history(limit=2)] == ["grant", "revoke"]


@pytest.mark.parametrize("isolation_level", [None, "READ UNCOMMITTED"])
def test_a_write_that_is_rolled_back_is_never_seen(writer, engine_with, isolation_level):
    engine = engine_with(isolation_level)
    with closing(ACL(engine, POLICY, timeout=PATIENCE)) as acl, Session(engine) as session:
        acl.using(session).grant("user:eve", "read", "doc:1")
        acl.sync(session)
        assert not may_read(acl, "user:eve")
        session.rollback()
        writer.grant("user:eve", "write", "doc:1")  # gets the revision that was rolled back
        assert not may_read(acl, "user:eve")


def test_a_reader_that_slept_past_the_pruned_log(writer, reader, database_url, monkeypatch):
    monkeypatch.setattr(ledger, "LOG_LENGTH", 10)
    writer.set_lease(0)
    assert may_read(reader)
    writer.revoke("user:bob", "read", "doc:1")
    for key in range(2, 60):
        writer.add_member("group:staff", member=f"user:{key}")
    assert not any('"doc:1"' in row["touched"] for row in contents(database_url)["acl_log"])
    assert not may_read(reader)


@pytest.mark.parametrize("writes_since", [0, 1, 2, 3])
def test_a_restored_database_whether_behind_level_or_ahead(writer, reader, database_url, writes_since):
    backup = contents(database_url)
    writer.grant("user:eve", "read", "doc:1")
    writer.grant("user:eve", "write", "doc:1")
    assert may_read(reader, "user:eve")
    restore(database_url, backup)
    time.sleep(0.01)  # a restore waits out no lease
    for key in range(writes_since):
        writer.add_member("group:staff", member=f"user:{key}")
    assert (may_read(reader, "user:eve"), may_read(reader)) == (False, True)


@pytest.mark.parametrize("isolation_level", ["REPEATABLE READ", "AUTOCOMMIT"])
def test_checks_do_not_share_the_snapshot_of_the_applications_session(writer, engine_with, isolation_level):
    engine = engine_with(isolation_level)
    with closing(ACL(engine, POLICY, timeout=PATIENCE)) as acl, Session(engine) as session:
        session.execute(text("SELECT * FROM acl_grants")).all()
        for allowed in (False, True, False):
            assert may_read(acl) is not allowed
            (writer.grant if allowed else writer.revoke)("user:bob", "read", "doc:1")
            assert may_read(acl) is allowed


def test_a_session_with_an_old_snapshot_revokes_what_was_granted_since_or_fails(writer, reader, engine_with):
    with Session(engine_with("REPEATABLE READ")) as session:
        session.execute(text("SELECT * FROM acl_grants")).all()
        writer.grant("user:eve", "read", "doc:1")
        assert may_read(reader, "user:eve")
        writer.using(session).revoke("user:eve", "read", "doc:1")
        try:
            session.commit()
        except StoreError as error:  # PostgreSQL, and MariaDB from 11.6 on
            assert "run it again" in str(error)
            session.rollback()
            writer.using(session).revoke("user:eve", "read", "doc:1")
            session.commit()
    assert not may_read(reader, "user:eve")


def test_entries_that_expire_while_they_are_cached(writer, reader):
    users = [f"user:{name}" for name in ("granted", "member", "assigned", "denied", "barred")]
    with writer.transaction() as tx:
        tx.add_object("folder:1")
        tx.add_object("doc:2", parent="folder:1")
        for party in ("group:staff", "role:reader", "user:denied", "user:barred"):
            tx.grant(party, "read", "doc:2")

    def answers():
        return [may_read(reader, user, "doc:2") for user in users]

    for seconds in (0.5, 2, 8, 32):  # until there was time to cache them
        expires = datetime.now(UTC) + timedelta(seconds=seconds)
        with writer.transaction() as tx:
            tx.grant("user:granted", "read", "folder:1", expires=expires)
            tx.add_member("group:staff", member="user:member", expires=expires)
            tx.assign("user:assigned", "role:reader", "folder:1", expires=expires)
            tx.deny("user:denied", "read", "folder:1", expires=expires)
            tx.deny_action("user:barred", "doc::display", expires=expires)
        before = answers()
        if datetime.now(UTC) < expires:
            break
    assert before == [True, True, True, False, False]
    writer.set_lease(60)  # so that nothing but the expiry makes the reader look again
    while datetime.now(UTC) <= expires:
        answers()
        time.sleep(0.01)
    assert answers() == [False, False, False, True, True]
