"""The limits on getting a connection hold for the library's attempts, and leave the application's engine as it was."""

import time
from contextlib import closing

import pytest
from sqlalchemy import create_engine, event

from acl_middleware import ACL, StoreError
from tests.support.databases import scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.proxy import relayed
from tests.support.waiting import PATIENCE, until


@pytest.fixture(scope="module", params=["postgresql", "mariadb"])
def url(request):
    with scratch(request.param, None) as url, stocked(url):
        yield url


def test_only_the_library_connects_with_its_limit_and_a_setting_of_the_application_wins(url, monkeypatch):
    engine, limits, settings = create_engine(url), [], {}
    connect = engine.dialect.dbapi.connect
    monkeypatch.setattr(
        engine.dialect.dbapi, "connect", lambda *a, **k: (limits.append(k.get("connect_timeout")), connect(*a, **k))[1]
    )
    with closing(ACL(engine, POLICY, cache_size=0, timeout=PATIENCE)) as acl:
        event.listen(engine, "do_connect", lambda dialect, record, args, given: given.update(settings))
        for use in (lambda: may_read(acl), lambda: engine.connect().close()) * 2:
            use()
            engine.dispose()
            if len(limits) == 2:
                settings["connect_timeout"] = 77
    assert limits == [PATIENCE, None, 77, 77]


def test_the_application_may_take_its_time_on_a_connection_that_the_library_opened(url):
    engine = create_engine(url, pool_size=1, max_overflow=0, pool_pre_ping=True)
    sleep = "pg_sleep" if engine.name == "postgresql" else "SLEEP"
    with closing(ACL(engine, POLICY, timeout=1)) as acl:
        until(lambda: _answers(acl))
        with engine.connect() as connection:
            assert connection.exec_driver_sql(f"SELECT 1, {sleep}(1.5)").scalar() == 1
    engine.dispose()


@pytest.mark.parametrize("moment", ["connect", "checkout"])
def test_a_server_that_falls_silent_late_in_an_attempt_costs_no_place_in_the_pool(url, moment):
    with relayed(url) as relay:
        engine = create_engine(relay.url, pool_size=1, max_overflow=0)
        happened = []

        @event.listens_for(engine, moment, insert=True)
        def fall_silent(*_):
            if not happened:
                happened.append(relay.fall_silent())
                relay.recover()
                time.sleep(0.6)  # so that the caller has gone, and the connection is unclaimed

        with closing(ACL(engine, POLICY, timeout=0.5)) as acl:
            assert not _answers(acl)
            assert until(lambda: _answers(acl))
        engine.dispose()


def _answers(acl):
    try:
        return may_read(acl)
    except StoreError:
        return False
