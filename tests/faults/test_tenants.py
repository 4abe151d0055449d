"""One ACL answers from one store, however an engine chooses a tenant's schema."""

from contextlib import closing
from types import SimpleNamespace

import pytest
from sqlalchemy import NullPool, create_engine, event, make_url

from acl_middleware import ACL, InvalidInputError, StoreError
from tests.support.contents import connected
from tests.support.databases import scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.waiting import PATIENCE

WAYS = ["connect", "checkout", "engine_connect", "begin", "before_cursor_execute"]


def in_schema(url, schema):
    return create_engine(url, connect_args={"options": f"-c search_path={schema}"})


@pytest.fixture(scope="module")
def url():
    """Bob may read doc:1 in the stores `public` and `a`, and not in `b`."""
    with scratch("postgresql", None) as url:
        with connected(url) as connection:
            connection.exec_driver_sql("CREATE SCHEMA a; CREATE SCHEMA b")
        for schema in ("public", "a", "b"):
            with stocked(in_schema(url, schema), timeout=PATIENCE) as acl:
                if schema == "b":
                    acl.revoke("user:bob", "read", "doc:1")
        with connected(url) as connection:  # so that a decision which is wrongly remembered stays so
            connection.exec_driver_sql(";".join(f"UPDATE {s}.acl_state SET lease = 6e7" for s in ("public", "a", "b")))
        yield url


def steered(url, way, tenant, command="SET search_path TO"):
    engine = create_engine(url, **({"poolclass": NullPool} if way == "connect" else {}))

    @event.listens_for(engine, way)
    def choose(connection, *_):
        if tenant.name:
            with closing((connection if way in ("connect", "checkout") else connection.connection).cursor()) as cursor:
                cursor.execute(f"{command} {tenant.name}")

    return engine


@pytest.mark.parametrize("first", [None, "a"])
@pytest.mark.parametrize("way", WAYS)
def test_a_search_path_that_leads_to_a_second_store_is_refused(url, way, first):
    tenant = SimpleNamespace(name=first)
    with closing(ACL(steered(url, way, tenant), POLICY, timeout=PATIENCE)) as acl:
        assert may_read(acl)
        tenant.name = "b"
        for call in (lambda: may_read(acl), lambda: acl.grant("user:bob", "read", "doc:1"), acl.history):
            with pytest.raises(StoreError, match="one ACL for each tenant"):
                call()
        tenant.name = first or "public"
        assert may_read(acl)
    with closing(ACL(in_schema(url, "b"), POLICY, timeout=PATIENCE)) as acl:
        assert not may_read(acl)


def test_a_search_path_that_differs_between_connections_is_refused(url):
    engine, schemas = create_engine(url), iter("ab")
    event.listen(engine, "connect", lambda driver, _: driver.execute(f"SET search_path TO {next(schemas)}"))
    with closing(ACL(engine, POLICY, timeout=PATIENCE)) as acl:
        assert may_read(acl)
        with pytest.raises(StoreError, match="one ACL for each tenant"):
            acl.revoke("user:bob", "read", "doc:1")


@pytest.mark.parametrize("way", WAYS)
def test_an_engine_for_each_tenant_works(url, way):
    command = "SET search_path TO" if way == "connect" else "SET LOCAL search_path TO"
    for name, allowed in (("a", True), ("b", False)):
        with closing(ACL(steered(url, way, SimpleNamespace(name=name), command), POLICY, timeout=PATIENCE)) as acl:
            acl.migrate()
            acl.grant(f"user:{way}_{name}", "read", "doc:1")
            assert may_read(acl) is allowed
            assert [may_read(acl, f"user:{way}_{other}") for other in "ab"] == [name == "a", name == "b"]


def test_a_change_of_database_on_mariadb_is_refused():
    with scratch("mariadb", None) as one, scratch("mariadb", None) as other, stocked(one), stocked(other):
        tenant = SimpleNamespace(name=make_url(other).database)
        with closing(ACL(steered(one, "checkout", tenant, "USE"), POLICY, timeout=PATIENCE)) as acl:
            assert may_read(acl)
            tenant.name = make_url(one).database
            with pytest.raises(StoreError, match="one ACL for each tenant"):
                may_read(acl)


def test_a_translation_is_refused_only_if_it_would_move_the_store(sqlite_url):
    engine = create_engine(sqlite_url)
    with pytest.raises(InvalidInputError, match=r"schema_translate_map.*search_path"):
        ACL(engine.execution_options(schema_translate_map={None: "a"}), POLICY)
    with stocked(engine.execution_options(schema_translate_map={"tenant": "a", None: None})) as acl:
        assert may_read(acl)
        event.listen(engine, "engine_connect", lambda c: c.execution_options(schema_translate_map={None: "a"}))
        with pytest.raises(StoreError, match="schema_translate_map"):
            acl.revoke("user:bob", "read", "doc:1")
