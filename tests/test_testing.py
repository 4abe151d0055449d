from concurrent.futures import ThreadPoolExecutor

import pytest

from acl_middleware.checks.principal import Identity
from acl_middleware.errors import InvalidInputError
from acl_middleware.testing import acting_as, assert_allowed, assert_refused, assert_routes_covered, memory_acl
from tests.http.sites import CONTROLLERS, DISPLAY, GENERIC_KINDS, KINDS, Site, library

ROUTES = {"GET /docs/{id}": DISPLAY}


def test_each_memory_acl_is_its_own_store_for_all_threads():
    first, second = (memory_acl({"controllers": CONTROLLERS}) for _ in range(2))
    first.add_object("doc:1")
    first.grant("everyone", "read", "doc:1")
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda number: first.check(f"user:{number}", "display", "doc:1"), range(20)))
    assert not second.check(None, "display", "doc:1")


@pytest.mark.parametrize("kind", KINDS)
def test_acting_as_replaces_identify_and_leaves_the_guard_on(kind):
    site = Site(kind, library(ROUTES))
    site.acl.grant("group:staff", "read", "doc:8")
    with acting_as(site.app, "user:bob"):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(site.allows, "GET /docs/7").result().principal.user == "user:bob"
        with acting_as(site.app, None):
            site.refuses("GET /docs/7", "boss")
        with acting_as(site.app, Identity("eve", groups=["staff"])):
            site.allows("GET /docs/8")
        site.refuses("GET /docs/8")
    site.refuses("GET /docs/7")


def test_acting_as_needs_a_protected_application_and_a_user():
    with pytest.raises(InvalidInputError, match="not protected"), acting_as(object(), "user:bob"):
        pass
    with pytest.raises(InvalidInputError, match="user:bob"), acting_as(Site("flask", library()).app, "bob"):
        pass


def test_the_assertions_explain_themselves():
    acl = library()
    assert assert_allowed(acl, "user:bob", "display", "doc:7").allowed
    assert assert_refused(acl, "user:bob", "edit", "doc:7").stage == "object"
    with pytest.raises(AssertionError, match="write is missing"):
        assert_allowed(acl, "user:bob", "edit", "doc:7")
    with pytest.raises(AssertionError, match="read is granted to user:bob on doc:7"):
        assert_refused(acl, "user:bob", "display", "doc:7")


@pytest.mark.parametrize("kind", KINDS)
def test_assert_routes_covered(kind):
    if kind in GENERIC_KINDS:
        with pytest.raises(InvalidInputError, match="cannot list"):
            assert_routes_covered(Site(kind, library(ROUTES)).app)
        return
    assert_routes_covered(Site(kind, library(ROUTES)).app)
    with pytest.raises(AssertionError, match="PUT /secret is not mapped"):
        assert_routes_covered(Site(kind, library(ROUTES), [*ROUTES, "PUT /secret"]).app)
    with pytest.raises(AssertionError, match="fits no route"):
        assert_routes_covered(Site(kind, library(ROUTES), []).app)
