"""The promise itself: this process writes, and the warm workers of a real server are asked at once."""

from contextlib import ExitStack, closing, contextmanager

import pytest

from acl_middleware.store.writing.writer import Writer
from tests.freshness.changes import KEYS, KINDS, switches
from tests.support.sizes import size
from tests.support.waiting import until
from tests.support.web_servers import COMMANDS, Client, serving

WORKERS = 2


@contextmanager
def a_client_for_each_worker(server, url, folder):
    with serving(server, url, folder, workers=WORKERS) as port, ExitStack() as stack:
        clients = {}

        def all_found():
            batch = [Client(port).send("/health") for _ in range(8)]
            for client in batch:
                if clients.setdefault(client.receive()[1], client) is client:
                    stack.enter_context(closing(client))
                else:
                    client.close()
            return len(clients) == WORKERS

        until(all_found)
        yield list(clients.values())
        assert [str(client.worker()) for client in clients.values()] == list(clients)


def ask(clients, kind):
    for client in clients:
        client.send(f"/docs/{KEYS[kind]}")
    return [client.status() for client in clients]


def stale_kinds(store, clients, kinds):
    """Each answer leaves the workers with a new lease on the state that the next write ends."""
    stale = []
    for kind in kinds:
        ask(clients, kind)
        for on in (True, False):
            store.turn(kind, on)
            if ask(clients, kind) != [200 if on else 403] * WORKERS:
                stale.append(kind)
        if kind == "action":  # it counts for every document
            store.turn(kind, True)
    return stale


@pytest.mark.parametrize("server", size(["gunicorn-preload"], COMMANDS))
def test_no_worker_answers_from_before_a_write_that_has_returned(server, database_url, tmp_path):
    with switches(database_url) as store, a_client_for_each_worker(server, database_url, tmp_path) as clients:
        assert stale_kinds(store, clients, KINDS) == []
        # On a slow machine the write itself outlasts the default lease, which would hide a missing wait.
        store.acl.set_lease(0.03)
        assert stale_kinds(store, clients, KINDS) == []
        store.acl.set_lease(0)
        assert stale_kinds(store, clients, KINDS[:3]) == []


def test_it_is_the_writers_wait_that_keeps_the_promise(sqlite_url, tmp_path, monkeypatch):
    with switches(sqlite_url) as store, a_client_for_each_worker("gunicorn-preload", sqlite_url, tmp_path) as clients:
        # First with the wait, and a lease that a write does not outlast by accident.
        store.acl.set_lease(0.2)
        assert stale_kinds(store, clients, ("grant", "session", "tracked_move")) == []

        close = Writer.close
        monkeypatch.setattr(Writer, "close", lambda writer: 0 * close(writer))
        store.acl.set_lease(60)
        assert stale_kinds(store, clients, KINDS) == list(KINDS)
