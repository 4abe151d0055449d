"""Who is calling, what resolvers and hooks contribute, and what the handler learns."""

import asyncio
import threading
from uuid import UUID

import pytest
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from werkzeug.local import LocalProxy

from acl_middleware.checks.principal import Identity, active_principal
from acl_middleware.errors import InvalidInputError, PolicyError
from tests.http.clients import request_asgi
from tests.http.sites import ASGI_KINDS, CONTROLLERS, DISPLAY, Site, from_header, library

ROUTES = {"GET /open": "public", "GET /me": "authenticated", "GET /docs/{id:int}": DISPLAY}
RESOLVED = {"GET /named/{name}/{number:int}": {"action": "display", "resolver": "doc"}}


def test_the_handler_gets_the_principal(kind):
    active = []
    site = Site(kind, library(ROUTES), inside=lambda principal: active.append(active_principal.get()))
    site.acl.add_member("group:staff", member="user:bob")
    principal = site.allows("GET /docs/7", "bob").principal
    assert (principal.user, principal.id, principal.action, principal.target) == ("user:bob", "bob", "display", "doc:7")
    assert (principal.groups, principal.permissions) == ({"group:staff"}, {"read"})
    assert principal.decision.allowed
    assert principal.actions() == {"display"}
    assert active == [principal]
    assert active_principal.get() is None


def test_an_anonymous_request_after_a_signed_in_one_is_anonymous(kind):
    site = Site(kind, library(ROUTES))
    site.allows("GET /docs/7", "bob")
    site.refuses("GET /docs/7")
    assert site.allows("GET /open").principal.user is None


@pytest.mark.parametrize("identity", [0, 42, UUID(int=5), "anonymous"])
def test_the_forms_of_a_user_id(kind, identity):
    principal = Site(kind, library(ROUTES), identify=lambda request: identity).allows("GET /me").principal
    assert (principal.id, principal.user) == (identity, f"user:{identity}")


@pytest.mark.parametrize("identity", ["", False, True, 1.5, object(), b"bob"], ids=lambda value: type(value).__name__)
def test_anything_else_from_identify_is_an_error(kind, identity):
    site = Site(kind, library(ROUTES), identify=lambda request: identity)
    with pytest.raises(InvalidInputError, match="identify"):
        site.send("GET /me")
    assert not site.calls


def test_groups_from_the_token_count_and_a_root_role_from_it_does_not(kind):
    site = Site(kind, library(ROUTES), identify=lambda request: Identity("eve", groups=["staff"], roles=["manager"]))
    site.acl.grant("group:staff", "read", "doc:7")
    site.allows("GET /docs/7")
    site.refuses("GET /docs/8")


def test_on_a_public_route_identify_runs_only_if_the_principal_is_used(kind):
    asked = []
    site = Site(kind, library(ROUTES), identify=lambda request: asked.append(1) or "bob")
    principal = site.allows("GET /open").principal
    assert not asked
    assert (principal.user, principal.id, asked) == ("user:bob", "bob", [1])


def test_identify_and_on_decision_may_be_async_only_under_asgi(kind):
    heard = []

    async def identify(request):
        await asyncio.sleep(0)
        return from_header(request)

    async def on_decision(principal, decision):
        heard.append(decision.allowed)

    if kind not in ASGI_KINDS:
        with pytest.raises(InvalidInputError, match="identify is async"):
            Site(kind, library(ROUTES), identify=identify)
        return
    site = Site(kind, library(ROUTES), identify=identify, on_decision=on_decision)
    assert site.allows("GET /open", "bob").principal.user == "user:bob"
    site.allows("GET /docs/7", "bob")
    site.refuses("GET /docs/7")
    assert heard == [True, True, False]


@pytest.mark.parametrize(("fail", "error"), [(lambda: 1 / 0, ZeroDivisionError), (lambda: "", InvalidInputError)])
def test_a_failing_async_identify_matters_on_a_public_route_only_if_the_principal_is_used(asgi_kind, fail, error):
    async def identify(request):
        return fail()

    site = Site(asgi_kind, library(ROUTES), identify=identify)
    principal = site.allows("GET /open").principal
    for use in (lambda: principal.user, lambda: principal.can("display", "doc:7")):
        with pytest.raises(error):
            use()
    with pytest.raises(error):
        site.send("GET /me")
    assert not site.calls


def test_identify_may_refuse_the_caller(kind):
    acl = library(ROUTES)

    async def awaited(request):
        await acl.aio.require("user:eve", "display", "doc:7")

    identify = awaited if kind in ASGI_KINDS else lambda request: acl.require("user:eve", "display", "doc:7")
    Site(kind, acl, identify=identify, challenge="Bearer").refuses("GET /me")


def test_concurrent_requests_keep_their_own_principals(asgi_kind):
    async def identify(request):
        await asyncio.sleep(0)
        return from_header(request)

    pairs = []
    site = Site(
        asgi_kind, library(ROUTES), identify=identify, inside=lambda p: pairs.append((p, active_principal.get()))
    )
    users = ["bob", "eve", "alice"] * 10

    async def together():
        return await asyncio.gather(*(request_asgi(site.app, "GET", "/docs/7", {"x-user": user}) for user in users))

    assert [answer.status for answer in asyncio.run(together())] == [200, 403, 200] * 10
    assert [own is active for own, active in pairs] == [True] * 20


def test_a_resolver_gets_the_request_and_the_converted_parameters(kind):
    acl, seen = library(RESOLVED), []
    site = Site(kind, acl, ["GET /named/{a}/{b:int}"])

    @acl.resolver("doc")
    def resolve(request, values):
        seen.append((from_header(request), values, threading.current_thread() is threading.main_thread()))
        return None if values["name"] == "none" else f"doc:{values['number']}"

    assert site.allows("GET /named/x/7", "bob").principal.target == "doc:7"
    assert seen == [("bob", {"name": "x", "number": 7}, kind not in ASGI_KINDS)]
    site.refuses("GET /named/x/8", "bob")
    site.refuses("GET /named/none/7", "boss")
    site.refuses(f"GET /named/x/{'7' * 201}", "boss", status=None)


def test_a_resolver_that_is_missing_or_raises_stops_the_request(kind):
    site = Site(kind, library(RESOLVED, mode="report"))
    with pytest.raises(PolicyError, match="@acl.resolver"):
        site.send("GET /named/x/7", "boss")
    assert not site.calls
    site.acl.resolver("doc")(lambda request, values: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        site.send("GET /named/x/7", "boss")
    assert not site.calls


def hooked(kind, hook, **options):
    controllers = {**CONTROLLERS, "doc": {"actions": {"display": {"requires": "read", "hook": True}, "delete": {}}}}
    acl = library(ROUTES, controllers=controllers)
    acl.hook("doc::display")(hook)
    return Site(kind, acl, **options)


def test_a_hooks_answer_is_remembered_for_one_request(kind):
    answers = [False, False, True]
    site = hooked(kind, lambda context: answers.pop(), inside=lambda principal: principal.require("display"))
    principal = site.allows("GET /docs/7", "bob").principal
    assert not principal.can("display")
    site.refuses("GET /docs/7", "bob")
    assert not answers


def test_a_hook_that_raises_stops_the_request(kind):
    site = hooked(kind, lambda context: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        site.send("GET /docs/7", "bob")
    assert not site.calls


def test_identify_may_return_a_proxy(kind):
    identity = LocalProxy(lambda: Identity("bob"))
    site = Site(kind, library({"GET /": "authenticated"}), identify=lambda request: identity)
    assert site.allows("GET /").principal.user == "user:bob"


@pytest.mark.parametrize("flag", [False, None, 0])
def test_a_user_whom_flask_login_would_turn_away_is_anonymous(kind, flag):
    """`UserMixin.is_authenticated` returns `is_active`, which may be a nullable or an integer column."""

    class Base(DeclarativeBase):
        pass

    class User(Base):
        __tablename__ = "users"
        id: Mapped[int] = mapped_column(primary_key=True)
        is_authenticated = flag

    acl = library({"GET /inside": "authenticated"})
    acl.bind_users(User)
    Site(kind, acl, identify=lambda request: User(id=1)).refuses("GET /inside")
