"""A PostgreSQL of the tests' own stops, hangs or drops its connections under a real server's load."""

import threading
import time
from collections import Counter
from contextlib import closing, contextmanager

import pytest

from tests.support.contents import connected
from tests.support.databases import async_url
from tests.support.library import stocked
from tests.support.postgres import own_postgres
from tests.support.sizes import size
from tests.support.waiting import PATIENCE, started, until
from tests.support.web_servers import Client, serving

TIMEOUT = 1
LONGEST = 20
"""Far above the timeout, for slow machines, and below the 30 seconds of a pool that nothing cuts short."""


@pytest.fixture(scope="module")
def postgres():
    with own_postgres() as server:
        yield server


@pytest.fixture(scope="module")
def writer(postgres):
    with stocked(postgres.url, timeout=PATIENCE) as acl:
        yield acl


@pytest.fixture(scope="module", params=size(["gunicorn-engine"], ["gunicorn-engine", "uvicorn", "uvicorn-asyncpg"]))
def port(request, postgres, writer, tmp_path_factory):
    server, _, variant = request.param.partition("-")
    url = async_url(postgres.url) if variant == "asyncpg" else postgres.url
    settings = {"timeout": TIMEOUT} | ({"pool": 2} if variant == "engine" else {})
    with serving(server, url, tmp_path_factory.mktemp("server"), **settings) as port:
        yield port


@pytest.fixture
def client(port):
    with closing(Client(port)) as client:
        until(lambda: client.send("/docs/1").status() == 200)
        yield client


@contextmanager
def load(port):
    """Eight clients. Bob's answer is cached, and each stranger's needs a read."""
    over, seen = threading.Event(), [Counter() for _ in range(8)]

    def keep_asking(counts, user):
        with closing(Client(port)) as client:
            while not over.wait(0.02):
                name, began = user if user == "bob" else f"{user}{time.time_ns()}", time.monotonic()
                counts[user, client.send("/docs/1", name).status()] += 1
                assert time.monotonic() - began < LONGEST

    def everybody_gets(*statuses):
        def count(counts):
            return sum(number for (_, status), number in counts.copy().items() if status in statuses)

        before = [count(counts) + 1 for counts in seen]  # one answer may be on its way already
        until(lambda: all(count(c) > b or f.done() for c, b, f in zip(seen, before, futures, strict=True)))

    futures = [started(keep_asking, counts, ("bob", "stranger")[n % 2]) for n, counts in enumerate(seen)]
    try:
        everybody_gets(200, 403)
        yield everybody_gets
    finally:
        over.set()
        for future in futures:
            future.result(PATIENCE)
    assert set(sum(seen, Counter())) <= {("bob", 200), ("bob", 503), ("stranger", 403), ("stranger", 503)}


def follows_writes(writer, client):
    writer.grant("user:eve", "read", "doc:1")
    assert until(lambda: {client.send("/docs/1", "eve").status()} - {503}) == {200}
    writer.revoke("user:eve", "read", "doc:1")
    assert until(lambda: {client.send("/docs/1", "eve").status()} - {503}) == {403}


@pytest.mark.parametrize(("fault", "repair"), [("stop", "start"), ("freeze", "thaw")])
def test_guarded_routes_answer_503_until_the_database_is_back(postgres, writer, port, client, fault, repair):
    with load(port) as everybody_gets:
        getattr(postgres, fault)()
        try:
            everybody_gets(503)
            for _ in range(3):
                assert client.send("/docs/1").status() == 503
                worker = client.worker()
        finally:
            getattr(postgres, repair)()
        everybody_gets(200, 403)
    follows_writes(writer, client)
    assert client.worker() == worker


def test_connections_that_are_dropped_again_and_again(postgres, writer, port, client):
    def drop_some():
        others = "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"
        with connected(postgres.url) as connection:
            return connection.exec_driver_sql(f"SELECT pg_terminate_backend(pid) {others}").all()

    with load(port) as everybody_gets:
        for _ in range(5):
            until(drop_some)  # a pool that is replacing its connections has none for a moment
            everybody_gets(200, 403)
    follows_writes(writer, client)
