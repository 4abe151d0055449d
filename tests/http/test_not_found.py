"""Targets that are looked up or unknown: `by`, `missing`, keys from a query, and the reason of each refusal."""

import uuid
from datetime import date

import pytest
from sqlalchemy import Integer, String, TypeDecorator, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from acl_middleware import ACL, InvalidInputError, PolicyError
from acl_middleware.policy import load_policy
from acl_middleware.testing import assert_routes_covered
from tests.http.sites import CONTROLLERS, DELETE, DISPLAY, Site, library

TOKEN = uuid.UUID(int=0xABC)
BY_SLUG = {"action": "display", "object": "doc:{slug}", "by": "slug"}


class Base(DeclarativeBase):
    pass


class Doc(Base):
    __tablename__ = "docs"
    id: Mapped[int] = mapped_column(primary_key=True)
    slug: Mapped[str] = mapped_column(String(50), unique=True)
    title: Mapped[str] = mapped_column(String(50), default="")
    day: Mapped[date | None] = mapped_column(unique=True)


class Folder(Base):
    __tablename__ = "folders"
    id: Mapped[uuid.UUID] = mapped_column(primary_key=True)


class Disguised(TypeDecorator):
    """The application's value is not the stored one, as with public ids."""

    impl, cache_ok = Integer, True

    def process_bind_param(self, value, dialect):
        return value - 1000

    def process_result_value(self, value, dialect):
        return value + 1000


class Lowered(TypeDecorator):
    impl, cache_ok = String(50), True

    def process_bind_param(self, value, dialect):
        return value.lower()


def controllers(**doc):
    return {**CONTROLLERS, "doc": {**CONTROLLERS["doc"], **doc}}


@pytest.fixture
def bound(sqlite_url):
    """Bob may read doc:7, whose slug is `fair`. The slug of doc:8 is `7`."""
    engine = create_engine(sqlite_url)
    Base.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        session.add_all([Doc(id=7, slug="fair"), Doc(id=8, slug="7")])

    def make(routes, **policy):
        acl = ACL(engine, {"controllers": CONTROLLERS, "routes": routes, **policy})
        acl.migrate()
        acl.bind(Doc, "doc")
        acl.bind(Folder, "folder")
        with acl.transaction() as tx:
            tx.add_object(f"folder:{TOKEN}")
            tx.add_object("doc:7", parent=f"folder:{TOKEN}")
            tx.add_object("doc:8")
            tx.grant("user:bob", "read", "doc:7")
        return acl

    yield make
    engine.dispose()


def test_by_finds_the_target_in_a_unique_column(kind, bound):
    site = Site(kind, bound({"GET /news/{slug}": BY_SLUG}))
    assert site.allows("GET /news/fair", "bob").principal.target == "doc:7"
    assert site.refuses("GET /news/7", "bob") == site.refuses("GET /news/none", "bob")


@pytest.mark.parametrize(("doc", "forbidden"), [({"missing": 404}, 403), ({"hide": True}, 404)])
def test_by_with_missing_and_hide(bound, doc, forbidden):
    site = Site("flask", bound({"GET /news/{slug}": BY_SLUG}, controllers=controllers(**doc)))
    unknown, other = site.refuses("GET /news/none", "bob", 404), site.refuses("GET /news/7", "bob", forbidden)
    assert (unknown == other) == (forbidden == 404)


@pytest.mark.parametrize(
    ("type_", "his", "other", "allowed", "refused"),
    [(Disguised, 2007, 1007, "2007", "1007"), (Lowered, "bob@x", "ann@x", "Bob@X", "Ann@X")],
)
@pytest.mark.parametrize("by", ["slug", None])
def test_a_key_is_converted_as_the_handlers_query_converts_it(sqlite_url, by, type_, his, other, allowed, refused):
    class Own(DeclarativeBase):
        pass

    class Page(Own):
        __tablename__ = "pages"
        id: Mapped[int] = mapped_column(primary_key=bool(by))
        slug = mapped_column(type_, primary_key=not by, unique=True)

    engine = create_engine(sqlite_url)
    Own.metadata.create_all(engine)
    rule = BY_SLUG if by else {"action": "display", "object": "doc:{slug}"}
    routes = {"GET /news/{slug}": rule, "GET /q": {**rule, "object": "doc:{query.slug}"}}
    acl = ACL(engine, {"controllers": CONTROLLERS, "routes": routes})
    acl.migrate()
    acl.bind(Page, "doc", live=True)
    with Session(engine) as session:
        session.add_all([page := Page(id=7, slug=his), Page(id=8, slug=other)])
        session.commit()
        acl.grant("user:bob", "read", page)
    site = Site("flask", acl)
    for start in ("GET /news/", "GET /q?slug="):
        site.refuses(start + refused, "bob")
        site.allows(start + allowed, "bob")
    site.refuses("GET /news/x", "bob", 400 if type_ is Disguised and not by else 403)
    engine.dispose()


UNFIT_COLUMNS = [("title", "not a unique column"), ("day", "by = 'day' needs an integer, UUID or text column")]


@pytest.mark.parametrize(("by", "error"), UNFIT_COLUMNS)
def test_by_an_unfit_column_is_an_error_at_protect(bound, by, error):
    with pytest.raises(PolicyError, match=error):
        Site("flask", bound({"GET /news/{slug}": {**BY_SLUG, "by": by}}))


@pytest.mark.parametrize(("by", "error"), UNFIT_COLUMNS)
def test_by_an_unfit_column_of_a_model_that_is_bound_later_is_found_by_the_audit(by, error):
    site = Site("flask", acl := library({"GET /news/{slug}": {**BY_SLUG, "by": by}}))
    acl.bind(Doc, "doc")
    with pytest.raises(PolicyError, match=error):
        assert_routes_covered(site.app)
    with pytest.raises((PolicyError, InvalidInputError), match=by):
        site.send("GET /news/fair", "bob")
    assert not site.calls


def test_a_key_from_a_query_or_a_body_is_read_as_the_models_key(kind, bound):
    rule = {"action": "display", "object": "doc:{json.id}", "within": "folder:{query.folder}"}
    site, headers = Site(kind, bound({"POST /": rule})), {"content-type": "application/json"}
    request = f"POST /?folder={TOKEN.hex.upper()}"
    assert site.allows(request, "bob", headers=headers, body=b'{"id": "007"}').principal.target == "doc:7"
    for key in ("008", "0_7", "7x", "\\u0667"):
        site.refuses(request, "bob", headers=headers, body=f'{{"id": "{key}"}}'.encode())


@pytest.mark.parametrize(
    ("top", "doc", "unknown", "forbidden"),
    [
        ({"missing": 404}, {}, 404, 403),
        ({}, {"missing": 404}, 404, 403),
        ({"missing": 404}, {"missing": 403}, 403, 403),
        ({}, {"missing": 403, "hide": True}, 404, 404),
    ],
)
def test_missing(top, doc, unknown, forbidden):
    routes = {"GET /docs/{id}": DISPLAY, "GET /news/{id}": {"action": "display", "resolver": "doc"}}
    acl = library(routes, controllers=controllers(**doc), **top)
    acl.resolver("doc")(lambda request, values: {"8": "doc:8", "98": "doc:98"}.get(values["id"]))
    site = Site("starlette", acl, [*routes, "GET /unmapped"])
    for path in ("/docs/99", "/news/98", "/news/99"):
        site.refuses(f"GET {path}", "bob", unknown)
    for path in ("/docs/8", "/news/8"):
        site.refuses(f"GET {path}", "bob", forbidden)
    site.refuses("GET /unmapped", "bob")


def test_missing_holds_for_a_parent_that_is_not_the_targets_and_for_require(kind):
    rules = {"GET /{folder}/{id}": {**DISPLAY, "within": "folder:{folder}"}}
    site = Site(kind, library(rules, missing=404), inside=lambda principal: principal.require("display", "doc:99"))
    site.refuses("GET /2/7", "bob", 404)
    site.refuses("GET /1/8", "bob", 403)
    assert site.send("GET /1/7", "bob").status == 404


def test_missing_is_inherited():
    policy = load_policy({"controllers": {"page": {"missing": 404}, "post": {"extends": "page"}}})
    assert policy.controllers["post"].missing == 404


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"missing": "404"}, "404 or 403"),
        ({"controllers": controllers(missing=410)}, "404 or 403"),
        ({"routes": {"GET /{slug}": {**BY_SLUG, "object": "site"}}}, "needs an 'object'"),
        ({"routes": {"GET /": {"action": "display", "resolver": "doc", "by": "slug"}}}, "needs an 'object'"),
        ({"routes": {"GET /{slug}": {**BY_SLUG, "by": "Doc.slug"}}}, "name of one column"),
    ],
)
def test_mistakes(policy, message):
    with pytest.raises(PolicyError, match=message):
        load_policy({"controllers": CONTROLLERS, **policy})


def test_each_decision_has_its_reason_which_no_client_sees(kind):
    routes = {
        "GET /me": "authenticated",
        "GET /docs": {**DELETE, "object": "doc:{query.id}"},
        "GET /staff": {"restriction": "staff"},
    }
    heard = []
    acl = library(routes)
    acl.grant("user:carol", "write", "doc:7")
    site = Site(kind, acl, [*routes, "GET /other"], on_decision=lambda _, decision: heard.append(decision.reason))
    for reason, path, user in [
        ("allowed", "/me", "bob"),
        ("anonymous", "/me", None),
        ("unmapped", "/other", "bob"),
        ("malformed", "/docs", "bob"),
        ("unknown", "/docs?id=99", "bob"),
        ("permission", "/docs?id=7", "bob"),
        ("action", "/docs?id=7", "carol"),
        ("restriction", "/staff", "bob"),
    ]:
        assert reason.encode() not in site.send(f"GET {path}", user).body
        assert heard.pop() == reason
