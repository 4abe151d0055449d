"""A write that only creates objects waits for nobody, and still no reader is stale."""

import time

import pytest
from sqlalchemy import create_engine, event

from acl_middleware import ACL, SITE
from acl_middleware.store import store
from acl_middleware.store.writing import lanes
from tests.cli.running import Shell
from tests.support.contents import contents, restore
from tests.support.library import POLICY, may_read
from tests.support.waiting import PATIENCE

LEASE = 60


@pytest.fixture
def waits(writer, reader, monkeypatch):
    """With a lease that no test outlasts. The writer's waits are noted and skipped."""
    noted = []

    async def wait_out(runner, seconds):
        noted.append(seconds)

    monkeypatch.setattr(store, "wait_out", wait_out)
    writer.set_lease(LEASE)
    time.sleep(0.01)
    assert may_read(reader)
    noted.clear()
    return noted


def create(acl, name="doc:2", user="user:eve", more=lambda tx: None):
    with acl.transaction() as tx:
        tx.add_object(name, parent="doc:1")
        tx.grant(user, "read", name)
        tx.deny("user:bob", "read", name)
        more(tx)


def test_a_new_object_is_seen_at_once_by_a_reader_that_was_told_it_is_unknown(writer, reader, waits):
    assert not may_read(reader, "user:eve", "doc:2")
    assert not any(reader.check_many("user:eve", "display", ["doc:1", "doc:2"]))
    create(writer)
    assert waits == [0]
    assert (may_read(reader, "user:eve", "doc:2"), may_read(reader, "user:bob", "doc:2")) == (True, False)


@pytest.mark.parametrize(
    "more",
    [
        lambda tx: tx.grant("user:eve", "read", "doc:1"),
        lambda tx: tx.revoke("user:eve", "read", "doc:1"),  # changes nothing, but another writer may just have
        lambda tx: tx.add_object("doc:1"),
        lambda tx: tx.assign("user:eve", "role:reader", "doc:2"),  # a cached caller lacks that role's action denies
        lambda tx: tx.define_role("role:local", "doc:2"),
        lambda tx: tx.add_member("group:staff", member="user:eve"),
    ],
)
def test_anything_more_waits(writer, waits, more):
    create(writer, more=more)
    assert waits == [LEASE]


def test_a_creation_that_is_repeated_or_takes_the_name_of_a_removed_object_waits(writer, waits):
    create(writer)
    create(writer)
    writer.remove_object("doc:2")
    create(writer, user="user:ann")
    assert waits == [0, LEASE, LEASE, LEASE]


def test_creations_wait_until_an_import_has(writer, waits, database_url, tmp_path, monkeypatch):
    """An import removes objects and leaves no word of them in the history."""
    shell = Shell(database_url)
    (tmp_path / "all.jsonl").write_bytes(shell.export())
    create(writer)
    skip = store.wait_out

    async def create_meanwhile(runner, seconds):
        monkeypatch.setattr(store, "wait_out", skip)
        create(writer, user="user:ann")

    monkeypatch.setattr(store, "wait_out", create_meanwhile)
    shell("import --replace", tmp_path / "all.jsonl")
    assert waits[:2] == [0, LEASE]
    create(writer, "doc:3")
    assert waits[-1] == 0


def test_many_new_objects_leave_the_caches_as_they_are(writer, database_url):
    engine, asked = create_engine(database_url), []
    acl = ACL(engine, POLICY, timeout=PATIENCE)
    writer.set_lease(0)
    assert may_read(acl)
    with writer.transaction() as tx:
        for key in range(2, 600):
            tx.add_object(f"doc:{key}")
    event.listen(engine, "before_cursor_execute", lambda *call: asked.append(call[2]))
    assert may_read(acl)
    assert len(asked) == 1 and "acl_grants" not in asked[0]
    engine.dispose()


@pytest.mark.parametrize("created_again", [False, True])
def test_a_restore_that_loses_only_a_creation_is_noticed(writer, reader, database_url, created_again):
    backup = contents(database_url)
    create(writer)
    assert may_read(reader, "user:eve", "doc:2")
    restore(database_url, backup)
    time.sleep(0.01)  # a restore waits out no lease
    if created_again:
        create(writer, user="user:ann")
    assert (may_read(reader, "user:eve", "doc:2"), may_read(reader, "user:ann", "doc:2")) == (False, created_again)


def test_now_and_then_a_creation_advances_the_revision_without_waiting(writer, waits, database_url, monkeypatch):
    monkeypatch.setattr(lanes, "UNSETTLED", 1)
    before = contents(database_url)["acl_state"][0]["revision"]
    for key in range(2, 8):
        writer.add_object(f"doc:{key}", parent=SITE)
    assert waits == [0] * 6
    made = contents(database_url)["acl_state"][0]["revision"] - before
    assert made == (3 if database_url.startswith("postgresql") else 6)
