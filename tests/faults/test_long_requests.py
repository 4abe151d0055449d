"""Streams, uploads and WebSockets in real servers."""

import importlib.util
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from tests.support.databases import SERVERS, scratch
from tests.support.library import RAN, stocked
from tests.support.needs import need
from tests.support.waiting import PATIENCE
from tests.support.web_servers import Client, serving


@pytest.fixture(scope="module")
def site(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    signal = folder / "streams-may-end"
    with (
        scratch("postgresql" if "postgresql" in SERVERS else "sqlite", folder) as url,
        stocked(url) as acl,
        serving(request.param, url, folder, threads=16, pool=2, signal=signal) as port,
    ):
        acl.set_lease(0)  # every check needs a connection
        yield SimpleNamespace(acl=acl, port=port, signal=signal)


in_both_servers = pytest.mark.parametrize("site", ["uvicorn", "gunicorn"], indirect=True)


@in_both_servers
def test_ten_open_streams_hold_up_no_other_request(site):
    with ExitStack() as stack:
        clients = [stack.enter_context(closing(Client(site.port))) for _ in range(15)]
        streams = [client.send("/streams/1").connection.getresponse() for client in clients[:10]]
        assert [stream.readline() for stream in streams] == [b"first\n"] * 10
        for user, status in [("bob", 200), ("eve", 403)] * 3:
            requests = [client.send("/docs/1", user) for client in clients[10:]]
            assert [request.status() for request in requests] == [status] * 5
        site.signal.touch()
        assert [stream.read() for stream in streams] == [b"last\n"] * 10


@in_both_servers
@pytest.mark.parametrize("chunked", [False, True])
def test_a_refused_upload_gets_a_clean_403(site, chunked):
    parts = [b"GET /docs/1 HTTP/1.1\r\nHost: x\r\nx-user: bob\r\n\r\n".ljust(50_000, b"x")] * 100
    with closing(Client(site.port)) as client:
        for _ in range(2):
            assert client.send("/docs/1", "eve", iter(parts) if chunked else b"".join(parts)).status() == 403
            # The client opens a new connection only if the answer announced that this one would close.
            assert client.send("/docs/1", "eve").status() == 403
            assert client.send("/docs/1", "bob").receive() == (200, RAN)


@pytest.mark.parametrize("site", ["uvicorn"], indirect=True)
@pytest.mark.parametrize("kind", ["blocking", "awaited"])
def test_an_open_websocket_sees_a_revocation(site, kind):
    need(importlib.util.find_spec("websockets"), "websockets")
    from websockets.sync.client import connect

    site.acl.grant("user:carol", "read", "doc:1")
    options = {"additional_headers": {"x-user": "carol"}, "open_timeout": PATIENCE, "proxy": None}
    with connect(f"ws://127.0.0.1:{site.port}/docs/1", **options) as websocket:
        for allowed in (True, False, True, False):
            (site.acl.grant if allowed else site.acl.revoke)("user:carol", "read", "doc:1")
            websocket.send(kind)
            assert websocket.recv(PATIENCE) == str(allowed)
