"""A TCP relay in front of a test database, which can break as networks do."""

import socket
import threading
from contextlib import contextmanager, suppress

from sqlalchemy import make_url

from tests.support.waiting import started


@contextmanager
def relayed(url):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        relay = Relay(listener, make_url(url))
        try:
            yield relay
        finally:
            _shut(listener)
            relay.drop()


class Relay:
    def __init__(self, listener, url):
        self._server = url.host, url.port or (5432 if url.get_backend_name() == "postgresql" else 3306)
        self.url = url.set(host="127.0.0.1", port=listener.getsockname()[1]).render_as_string(hide_password=False)
        self._lock = threading.Lock()
        self._sockets = set()
        self._lost = set()
        self._silent = False
        self.accepted = 0
        self.lose_next_answer = False
        """The next message reaches the server, and the connection drops as the server answers."""
        started(self._accept, listener)

    def fall_silent(self):
        """Every connection, open or new, swallows what it is sent, as when a host has vanished."""
        with self._lock:
            self._silent = True
            self._lost |= self._sockets

    def recover(self):
        """New connections work again, as after a failover. The old ones stay silent."""
        self._silent = False

    def drop(self):
        with self._lock:
            for each in self._sockets:
                _shut(each)

    def _accept(self, listener):
        while True:
            client = listener.accept()[0]
            started(self._serve, client)

    def _serve(self, client):
        with client, socket.create_connection(self._server) as server:
            pair = {client, server}
            for each in pair:
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._lock:
                self.accepted += 1
                self._sockets |= pair
                self._lost |= pair if self._silent else set()
            doomed = threading.Event()
            answers = started(self._pump, server, client, doomed, False)
            self._pump(client, server, doomed, True)
            answers.result()
            with self._lock:
                self._sockets -= pair

    def _pump(self, source, sink, doomed, from_client):
        with suppress(OSError):
            while (data := source.recv(65536)) and (from_client or not doomed.is_set()):
                if from_client and self.lose_next_answer:
                    self.lose_next_answer = False
                    doomed.set()
                if source not in self._lost:
                    sink.sendall(data)
        if from_client or source not in self._lost:
            _shut(sink)


def _shut(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
