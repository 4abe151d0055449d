"""Statistics must not talk a database into a slow plan. Nothing is timed: the tests read counts and estimates."""

import pytest
from sqlalchemy import event

from tests.store.shelf import shelf_at
from tests.support.databases import scratch

CALLS = {
    "check": lambda acl: bool(acl.check("user:7", "show", "doc:7-1")),
    "objects": lambda acl: acl.objects("user:7", "show", "doc", 2, "doc:7-"),
    "who": lambda acl: acl.who("show", "doc:7-1").users,
}
WRITES = {"remove": lambda acl: acl.add_object("doc:new", parent="folder:7") or acl.remove_object("doc:new")}


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """Each call's answer and steps of SQLite's virtual machine, before ANALYZE and after."""
    steps = []
    with shelf_at(f"sqlite:///{tmp_path_factory.mktemp('plans') / 'acl.db'}", cache_size=0) as shelf:
        with shelf.acl.transaction() as tx:
            for n in range(2000):
                tx.add_object(f"folder:{n}")
                tx.add_member(f"group:{n}", member=f"user:{n}")
                tx.grant(f"group:{n}", "read", f"folder:{n}")
                tx.assign(f"group:{n}", "editor", f"folder:{n}")
                tx.grant_action(f"group:{n}", "doc::edit")
                for child in range(10):
                    tx.add_object(f"doc:{n}-{child}", parent=f"folder:{n}")
        event.listen(shelf.engine, "checkout", lambda db, *_: db.set_progress_handler(lambda: steps.append(1), 1))

        def count(call):
            call(shelf.acl)  # the first call also reads the schema
            steps.clear()
            return call(shelf.acl), len(steps)

        before = {name: count(call) for name, call in (CALLS | WRITES).items()}
        with shelf.engine.begin() as connection:
            connection.exec_driver_sql("ANALYZE")
        return {name: (before[name], count(call)) for name, call in (CALLS | WRITES).items()}


@pytest.mark.parametrize(
    ("name", "answer"), [("check", True), ("objects", ["doc:7-0", "doc:7-1"]), ("who", ["user:7"]), ("remove", None)]
)
def test_analyze_adds_no_work(measured, name, answer):
    (first, before), (second, after) = measured[name]
    assert first == second == answer
    assert after < 1.5 * before < 6000


@pytest.mark.parametrize("name", CALLS)
def test_postgresql_sees_no_reason_to_compile_a_query(name, tmp_path):
    with scratch("postgresql", tmp_path) as url, shelf_at(url, cache_size=0) as shelf:
        with shelf.acl.transaction() as tx:
            tx.add_object("doc:7-1")
            for group in range(300):
                for user in range(10):
                    tx.add_member(f"group:{group}", member=f"user:{user}")
        with shelf.engine.begin() as connection:
            connection.exec_driver_sql("ANALYZE")
        sent = []
        event.listen(shelf.engine, "before_cursor_execute", lambda *event: sent.append(event[2:4]))
        CALLS[name](shelf.acl)
        assert sent
        with shelf.engine.connect() as connection:
            for statement, parameters in sent.copy():
                plan = connection.exec_driver_sql(f"EXPLAIN (FORMAT JSON) {statement}", parameters).scalar()
                assert plan[0]["Plan"]["Total Cost"] < 100_000  # the default of jit_above_cost
