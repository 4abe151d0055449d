"""gevent may patch after the library was imported and used, as under gunicorn's --preload."""

import importlib.util

import pytest

from acl_middleware import ACL, StoreError
from tests.support.databases import scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.needs import need
from tests.support.proxy import relayed
from tests.support.waiting import PATIENCE, child, line_from


def patch_late(url):
    from gevent import monkey, spawn

    acl, impatient = ACL(url, POLICY, cache_size=0, timeout=PATIENCE), ACL(url, POLICY, cache_size=0, timeout=1)
    assert may_read(acl)
    monkey.patch_all()
    checks = [spawn(may_read, acl, user) for user in ["user:bob", "user:eve"] * 20]
    print([check.get() for check in checks] == [True, False] * 20)
    while True:
        try:
            may_read(impatient)
        except StoreError:
            continue
        break
    input("connected\n")
    try:
        may_read(impatient)
    except StoreError as error:
        print(error)


@pytest.mark.parametrize("server", ["postgresql", "mariadb"])
def test_checks_answer_and_time_out(server):
    need(importlib.util.find_spec("gevent"), "gevent")
    with scratch(server, None) as url, stocked(url), relayed(url) as relay, child(patch_late, relay.url) as process:
        assert [line_from(process), line_from(process)] == ["True", "connected"]
        relay.fall_silent()
        print(file=process.stdin)
        assert "did not answer within 1 seconds" in line_from(process)
