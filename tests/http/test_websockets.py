import pytest

from tests.http.clients import call_asgi, open_websocket
from tests.http.sites import DISPLAY, Site, library

ROUTES = {"WS /live/{id:int}": DISPLAY, "* /feed": "public"}
CLOSED = [{"type": "websocket.close", "code": 1008}]
BOB = {"x-user": "bob"}


def test_a_refused_websocket_is_closed_before_it_is_accepted(asgi_kind):
    site = Site(asgi_kind, library(ROUTES), [*ROUTES, "WS /feed"], challenge="Bearer")
    for path, headers in (("/live/8", BOB), ("/live/7", {}), ("/feed", BOB)):
        assert open_websocket(site.app, path, headers) == CLOSED
    assert not site.calls
    assert open_websocket(site.app, "/live/7", BOB)[0]["type"] == "websocket.accept"
    assert site.calls[0].principal.target == "doc:7"


def test_an_open_websocket_sees_a_revocation(asgi_kind):
    seen = []

    def revoke_midway(principal):
        seen.append((principal.can("display").allowed, principal.permissions))
        site.acl.revoke("user:bob", "read", "doc:7")
        seen.append((principal.can("display").allowed, principal.permissions))
        principal.require("display")

    site = Site(asgi_kind, library(ROUTES), inside=revoke_midway)
    assert open_websocket(site.app, "/live/7", BOB)[1:] == CLOSED
    assert seen == [(True, {"read"}), (False, set())]


@pytest.mark.parametrize("kind", ["starlette", "asgi"])
def test_an_http_method_named_ws_does_not_get_a_websockets_rule(kind):
    site = Site(kind, library({"WS /live": "public"}), ["ws /live"])
    assert call_asgi(site.app, "ws", "/live").status in (403, 405)
    assert not site.calls
