"""However an application set its engine up, a write is all or nothing and a check sees the latest commit."""

import sys

import pytest
from sqlalchemy import create_engine, event

from acl_middleware import ACL, InvalidInputError, UnknownObjectError
from tests.support.contents import contents
from tests.support.library import POLICY, may_read, stocked
from tests.support.waiting import PATIENCE


def holds_up(engine, url):
    acl = ACL(engine, POLICY, timeout=PATIENCE)
    with stocked(engine), stocked(url) as other:
        before = contents(url)
        with pytest.raises(UnknownObjectError), acl.transaction() as tx:
            tx.grant("user:eve", "read", "doc:1")
            tx.remove_party("user:bob")  # which sends what came before it to the database
            tx.grant("user:eve", "read", "doc:unknown")
        assert (may_read(acl), may_read(acl, "user:eve")) == (True, False)
        assert contents(url) == before
        other.revoke("user:bob", "read", "doc:1")
        assert not may_read(acl)
        acl.grant("user:bob", "read", "doc:1")
        assert may_read(other)


@pytest.mark.parametrize("level", ["AUTOCOMMIT", "SERIALIZABLE", "READ UNCOMMITTED"])
def test_an_isolation_level_is_overruled_and_left_as_it_was(database_url, level):
    engine = create_engine(database_url, isolation_level=level, pool_size=1, max_overflow=0)
    with engine.connect() as connection:
        before = connection.get_isolation_level()
    holds_up(engine, database_url)
    with engine.connect() as connection:
        assert connection.get_isolation_level() == before
    engine.dispose()


SQLITE_MODES = [{"isolation_level": None}, {"isolation_level": "EXCLUSIVE"}]
if sys.version_info >= (3, 12):
    SQLITE_MODES += [{"autocommit": True}, {"autocommit": False}]


@pytest.mark.parametrize("mode", SQLITE_MODES, ids=str)
def test_the_transaction_modes_of_sqlite3(sqlite_url, mode):
    engine = create_engine(sqlite_url, connect_args=mode)
    holds_up(engine, sqlite_url)
    engine.dispose()


def test_an_application_that_sends_its_own_begin(sqlite_url):
    engine = create_engine(sqlite_url, connect_args={"isolation_level": None})
    event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    holds_up(engine, sqlite_url)
    engine.dispose()


@pytest.mark.parametrize(
    "url", ["postgresql://app:se@cret@db/app", "postgresql://app:se@x:cret@db/app", "app:secret db", "no://a:secret@db"]
)
def test_a_mistaken_url_does_not_give_its_password_away(url):
    with pytest.raises(InvalidInputError) as caught:
        ACL(url, {})
    assert "cret" not in str(caught.value) and caught.value.__cause__ is None
