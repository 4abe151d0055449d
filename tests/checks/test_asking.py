import pytest
from sqlalchemy import select

from acl_middleware import ACL, SITE, InvalidInputError
from acl_middleware.acl import checker_of
from acl_middleware.orm.listing.filter import Allowed
from acl_middleware.store import tables
from tests.store.shelf import POLICY, shelf_at
from tests.support.databases import scratch

MISTAKES = [
    (lambda acl: acl.check("alice", "show", "doc:1"), "Did you mean 'user:alice'"),
    (lambda acl: acl.check("group:a", "show", "doc:1"), "not a valid caller"),
    (lambda acl: acl.check("everyone", "show", "doc:1"), "not a valid caller"),
    (lambda acl: acl.check("", "show", "doc:1"), "not a valid caller"),
    (lambda acl: acl.check(7, "show", "doc:1"), "not a valid caller"),
    (lambda acl: acl.check("user:a", "Show", "doc:1"), "Did you mean 'show'"),
    (lambda acl: acl.check("user:a", "folder::create", "doc:1"), "chain|extend"),
    (lambda acl: acl.check("user:a", "show", "docs:1"), "Did you mean 'doc'"),
    (lambda acl: acl.check("user:a", "show", "doc"), "doc"),
    (lambda acl: acl.check("user:a", "show", 1), "1"),
    (lambda acl: acl.check("user:a", None, "doc:1"), "None"),
    (lambda acl: acl.check("user:a", "doc::show"), "name the object"),
    (lambda acl: acl.check("user:a", "show", "doc:1", options="x"), "options must be a dict"),
    (lambda acl: acl.check_many("user:a", "show", "doc:1"), "list of objects"),
    (lambda acl: acl.objects("user:a", "show", "docs"), "Did you mean 'doc'"),
    (lambda acl: acl.objects("user:a", "show", "doc", limit=-1), "limit must be"),
    (lambda acl: acl.who("doc::show"), "name the object"),
    (lambda acl: acl.filter("user:a", "show", "doc"), "bound model"),
]


@pytest.mark.parametrize(("ask", "cause"), MISTAKES)
def test_a_malformed_question_is_an_error_even_for_a_cached_root_role(sqlite_shelf, ask, cause):
    acl = sqlite_shelf.acl
    acl.set_lease(0.05)
    acl.assign("everyone", "role:manager", SITE)
    assert acl.check("user:a", "doc::show", SITE) and acl.check("user:a", "show", "doc:1")
    with pytest.raises(InvalidInputError, match=cause):
        ask(acl)


def add_docs(acl, keys):
    with acl.transaction() as tx:
        for key in keys:
            tx.add_object(f"doc:{key}", parent="folder:inner")
            tx.add_member(f"group:{key}", member=f"user:{key}")
            tx.add_member("group:all", member=f"group:{key}")
        tx.grant("group:all", "read", "folder:top")
    return [f"doc:{key}" for key in keys]


def test_the_number_of_queries_does_not_grow_with_the_results(shelf):
    def counts(docs):
        acl = ACL(shelf.engine, POLICY)
        calls = [
            lambda: acl.check_many("user:2", "show", docs),
            lambda: acl.objects("user:2", "show", "doc"),
            lambda: acl.who("show", "doc:1"),
        ]
        acl.check(None, "stats")
        counted = [shelf.queries(call) for call in calls]
        assert [len(calls[1]()), len(calls[2]().users)] == [len(docs) + 1, len(docs)]
        return counted

    few = counts(add_docs(shelf.acl, range(2, 5)))
    assert counts(add_docs(shelf.acl, range(2, 1500))) == few
    assert few[0] == 1


def test_objects_come_in_pages_with_those_of_extending_controllers(shelf):
    expected = sorted([*add_docs(shelf.acl, range(1, 12)), "photo:a", "photo:b"])
    for photo in ("photo:a", "photo:b"):
        shelf.acl.add_object(photo, parent="folder:top")
    pages = [shelf.acl.objects("user:2", "show", "doc", limit=4)]
    while pages[-1]:
        pages.append(shelf.acl.objects("user:2", "show", "doc", limit=4, after=pages[-1][-1]))
    assert pages == [expected[:4], expected[4:8], expected[8:12], expected[12:], []]
    assert shelf.acl.objects("user:2", "show", "photo") == ["photo:a", "photo:b"]
    assert shelf.acl.objects("user:2", "show", "doc", limit=0) == []


def test_a_held_answer_needs_no_query_and_a_write_drops_only_what_it_touched(sqlite_shelf):
    acl = sqlite_shelf.acl
    add_docs(acl, [2, 3])
    assert acl.check("user:2", "show", "doc:2") and acl.check("user:3", "show", "doc:3")
    acl.deny("user:2", "read", "doc:2")
    acl.remove_member("group:3", member="user:3")
    assert acl.check("user:2", "show", "doc:3")
    held = checker_of(acl).store.cache._held
    assert set(held.callers) == {"user:2"}
    assert set(held.nodes) == {"doc:3", "folder:inner", "folder:top", "site", "root"}

    checker_of(acl).store.cache._trusted_until = float("inf")
    assert sqlite_shelf.queries(lambda: acl.check("user:2", "edit", "doc:3")) == 0


def test_the_caches_stay_within_their_size(sqlite_url):
    with shelf_at(sqlite_url, cache_size=80) as shelf:
        shelf.acl.set_lease(0.01)
        shelf.acl.grant("authenticated", "read", "doc:1")
        for number in range(500):
            assert not shelf.acl.check(f"user:{number}", "show", f"doc:unknown{number}")
            assert shelf.acl.check(f"user:{number}", "show", "doc:1")
        held = checker_of(shelf.acl).store.cache._held
        assert 10 < len(held.nodes) + len(held.callers) <= 80
        assert len(held.assembled) <= 80 and len(held._callers_of) <= 80


def test_postgresql_does_not_think_a_list_worth_compiling(tmp_path):
    with scratch("postgresql", tmp_path) as url, shelf_at(url) as shelf, shelf.engine.connect() as connection:
        add_docs(shelf.acl, range(2, 2000))
        policy = shelf.acl.policy
        allowed = Allowed(
            checker_of(shelf.acl).row_model, "user:2", policy.action("doc::show"), [tables.objects.c.id], None, {}
        )
        compiled = select(tables.objects).where(allowed).compile(connection)
        plan = connection.exec_driver_sql(f"EXPLAIN (FORMAT JSON) {compiled}", compiled.params).scalar()
        assert plan[0]["Plan"]["Total Cost"] < 1000  # compiling starts at 100,000
