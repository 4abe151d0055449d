"""The adapters in real servers, on loopback."""

import http.client
import importlib.util
import os
import socket
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from acl_middleware.acl import ACL
from tests.http.served import POLICY
from tests.support.needs import PROJECT, need

COMMANDS = {
    "gunicorn": "gunicorn --bind fd://{fd} --threads 2 tests.http.served:wsgi()",
    "gunicorn-generic": "gunicorn --bind fd://{fd} tests.http.served:generic()",
    "uvicorn": "uvicorn --fd {fd} --factory tests.http.served:asgi",
}


@contextmanager
def serving(name, folder):
    command = COMMANDS[name]
    need(os.name == "posix" and importlib.util.find_spec(command.split()[0]), name)
    url = f"sqlite:///{folder / 'acl.db'}"
    with closing(ACL(url, policy=POLICY)) as acl, socket.create_server(("127.0.0.1", 0)) as listener:
        acl.migrate()
        acl.add_object("doc:7")
        acl.grant("user:bob", "read", "doc:7")
        # The socket is already listening, so a request simply waits until the server is up.
        process = subprocess.Popen(
            [sys.executable, "-m", *command.format(fd=listener.fileno()).split()],
            cwd=PROJECT,
            env={**os.environ, "ACL_DATABASE_URL": url, "HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)},
            pass_fds=[listener.fileno()],
        )
        try:
            yield acl, listener.getsockname()[1]
        finally:
            process.terminate()
            process.wait(60)


@pytest.fixture(scope="module", params=COMMANDS)
def server(request, tmp_path_factory):
    with serving(request.param, tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def send(server):
    with closing(http.client.HTTPConnection("127.0.0.1", server[1], timeout=60)) as connection:

        def send(method, path, user=None, body=None):
            connection.request(
                method, path, body, {"content-type": "application/json", **({"x-user": user} if user else {})}
            )
            response = connection.getresponse()
            return response.status, response.read().decode()

        yield send


def test_one_connection_keeps_no_identity(send):
    assert send("GET", "/docs/7", "bob") == (200, "ran for user:bob on 0 bytes")
    status, body = send("GET", "/docs/7")
    assert (status, "ran" in body) == (403, False)


def test_a_revocation_in_another_process_counts_at_once(send, server):
    for _ in range(10):
        server[0].grant("user:eve", "read", "doc:7")
        assert send("GET", "/docs/7", "eve")[0] == 200
        server[0].revoke("user:eve", "read", "doc:7")
        assert send("GET", "/docs/7", "eve")[0] == 403


def test_a_chunked_body_is_checked_and_passed_on(send):
    assert send("POST", "/save", "bob", iter([b'{"id"', b": 7}"])) == (200, "ran for user:bob on 9 bytes")
    assert send("POST", "/save", "bob", iter([b'{"id"', b": 8}"]))[0] == 403


def test_a_refused_upload_gets_a_clean_answer(send):
    for _ in range(3):
        assert send("POST", "/docs/7", "eve", b"x" * 5_000_000)[0] == 403
        assert send("GET", "/docs/7", "bob")[0] == 200


def test_websockets_in_uvicorn(tmp_path):
    need(importlib.util.find_spec("websockets"), "websockets")
    from websockets.exceptions import InvalidStatus
    from websockets.sync.client import connect

    with serving("uvicorn", tmp_path) as (acl, port):
        address, options = f"ws://127.0.0.1:{port}/docs/7", {"open_timeout": 60, "proxy": None}
        with pytest.raises(InvalidStatus, match="403"):
            connect(address, **options)
        with connect(address, additional_headers={"x-user": "bob"}, **options) as websocket:
            websocket.send("may I?")
            assert websocket.recv(60) == "True"
            acl.revoke("user:bob", "read", "doc:7")
            websocket.send("may I?")
            assert websocket.recv(60) == "False"
