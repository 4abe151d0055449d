"""Making the tables, and meeting tables that are not ours to use."""

import asyncio
import subprocess
import sys
from contextlib import closing

import pytest
from alembic import op
from alembic.autogenerate import compare_metadata
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import MetaData, create_engine, event, inspect, make_url

from acl_middleware import ACL, StoreError, ignore_acl_tables
from acl_middleware.store import tables
from tests.support.contents import connected, contents
from tests.support.databases import async_url, scratch
from tests.support.library import POLICY, may_read, stocked
from tests.support.needs import PROJECT
from tests.support.waiting import PATIENCE, in_processes, together


def table_names(url):
    with connected(url) as connection:
        return set(inspect(connection).get_table_names())


def run_sql(url, *statements):
    with connected(url) as connection:
        for statement in statements:
            connection.exec_driver_sql(statement)


def checks_and_writes(acl):
    return (
        lambda: may_read(acl),
        lambda: acl.who("display", "doc:1"),
        lambda: acl.objects("user:bob", "display", "doc"),
        lambda: acl.grant("user:eve", "read", "doc:1"),
        lambda: acl.set_lease(0),
    )


def every_call(acl):
    return *checks_and_writes(acl), acl.history


def table_options(inspector, name):
    if inspector.dialect.name == "sqlite":  # which SQLAlchemy 2.0 does not reflect
        query = "SELECT sql LIKE '%WITHOUT ROWID%' FROM sqlite_master WHERE name = ?"
        return inspector.bind.exec_driver_sql(query, (name,)).scalar_one()
    return inspector.get_table_options(name) if inspector.dialect.name != "postgresql" else None


def described(url):
    """The database's own account of the tables."""
    with connected(url) as connection:
        inspector = inspect(connection)
        return {
            name: (
                [(c["name"], repr(c["type"]), c["nullable"], c["default"]) for c in inspector.get_columns(name)],
                inspector.get_pk_constraint(name)["constrained_columns"],
                sorted((k["constrained_columns"], k["referred_table"]) for k in inspector.get_foreign_keys(name)),
                sorted(
                    (i["name"], i["column_names"], i["unique"], [str(v) for v in i.get("dialect_options", {}).values()])
                    for i in inspector.get_indexes(name)
                ),
                table_options(inspector, name),
            )
            for name in tables.metadata.tables
        }


def test_the_migrations_make_the_tables_that_the_code_describes(database_url, tmp_path):
    with stocked(database_url), scratch(make_url(database_url).get_backend_name(), tmp_path) as other:
        with connected(other) as connection:
            tables.metadata.create_all(connection)
        assert described(database_url) == described(other)
    assert table_names(database_url) == {*tables.metadata.tables, tables.VERSION_TABLE}
    assert ScriptDirectory(str(PROJECT / "acl_middleware/store/migrations")).get_heads() == [tables.FORMAT]


def start_a_worker(number, url):
    acl = ACL(url, POLICY, timeout=PATIENCE)
    acl.migrate()
    acl.add_object("doc:1")


def test_four_workers_migrate_at_once(database_url):
    in_processes(4, start_a_worker, database_url)
    assert [row["name"] for row in contents(database_url)["acl_objects"]] == ["root", "site", "doc:1"]


def test_threads_migrate_two_databases_at_once(database_url, sqlite_url):
    stores = [ACL(url, POLICY, timeout=PATIENCE) for url in (database_url, sqlite_url) * 3]
    for future in together(*(acl.migrate for acl in stores)):
        future.result()
    for acl in stores:
        acl.add_object("doc:1")
        assert not may_read(acl)
        acl.close()


def test_tasks_migrate_at_once(database_url):
    async def scenario():
        acl = ACL(async_url(database_url), POLICY, timeout=PATIENCE)
        await asyncio.gather(*(acl.aio.migrate() for _ in range(3)))
        await acl.aio.close()

    asyncio.run(scenario())
    assert len(contents(database_url)["acl_state"]) == 1


def test_migrating_again_changes_nothing_and_needs_no_lock(database_url):
    with stocked(database_url) as acl:
        before = contents(database_url)
        with connected(database_url) as holder:
            holder.exec_driver_sql("UPDATE acl_state SET revision = revision")
            acl.migrate()
    assert contents(database_url) == before


def test_making_an_acl_connects_to_nothing(tmp_path):
    code = "import sys, acl_middleware; acl_middleware.ACL('sqlite:///acl.db', {}); sys.exit('alembic' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, timeout=PATIENCE)
    assert list(tmp_path.iterdir()) == []


def test_missing_tables_say_to_migrate(database_url):
    with closing(ACL(database_url, POLICY, timeout=PATIENCE)) as acl:
        for call in every_call(acl):
            with pytest.raises(StoreError, match=r"tables are missing.*Run acl\.migrate\(\)"):
                call()
        assert table_names(database_url) == set()
        acl.migrate()
        assert not may_read(acl)


def test_newer_tables_say_to_upgrade_also_to_a_running_worker(database_url):
    with stocked(database_url) as acl:
        acl.set_lease(0)
        assert may_read(acl)
        run_sql(database_url, f"UPDATE {tables.VERSION_TABLE} SET version_num = '9999'")
        before = contents(database_url)
        for call in (*checks_and_writes(acl), acl.migrate):
            with pytest.raises(StoreError, match=r"'9999', from a newer version.*Upgrade the package"):
                call()
        assert contents(database_url) == before


def test_newer_tables_say_so_also_when_our_statements_no_longer_fit(database_url):
    with stocked(database_url) as acl:
        newer = f"UPDATE {tables.VERSION_TABLE} SET version_num = '9999'"
        run_sql(database_url, newer, "ALTER TABLE acl_state RENAME COLUMN lease TO trust")
        with pytest.raises(StoreError, match="do not fit this version"):
            may_read(acl)
        with pytest.raises(StoreError, match="Upgrade the package"):
            acl.migrate()


def test_a_dropped_table_is_not_made_again_empty(database_url):
    with stocked(database_url) as acl:
        run_sql(database_url, "DROP TABLE acl_action_grants")
        with pytest.raises(StoreError, match="missing"):
            may_read(acl)
        with pytest.raises(StoreError, match=r"dropped.*acl_action_grants.*backup"):
            acl.migrate()


def test_a_store_that_was_emptied_starts_afresh_and_one_that_lost_some_rows_does_not(database_url):
    with stocked(database_url) as acl:
        acl.set_lease(0)
        assert may_read(acl)
        run_sql(database_url, "DELETE FROM acl_state")
        with pytest.raises(StoreError, match=r"emptied: acl_state.*backup"):
            acl.migrate()
        emptied = [f"DELETE FROM {table.name}" for table in reversed(tables.metadata.sorted_tables)]
        run_sql(database_url, "UPDATE acl_objects SET parent_id = NULL", *emptied)
        acl.migrate()
        acl.add_object("doc:1")
        acl.grant("user:eve", "read", "doc:1")
        assert (may_read(acl), may_read(acl, "user:eve")) == (False, True)


def test_the_applications_own_alembic_is_left_alone(database_url):
    run_sql(database_url, "CREATE TABLE acl_notes (id INTEGER PRIMARY KEY)")
    with connected(database_url) as connection:
        context = MigrationContext.configure(connection, opts={"include_name": ignore_acl_tables})
        with Operations.context(context), stocked(database_url):
            assert op.get_context() is context
        assert [(kind, table.name) for kind, table in compare_metadata(context, MetaData())] == [
            ("remove_table", "acl_notes")
        ]
    assert "alembic_version" not in table_names(database_url)


@pytest.fixture(params=["postgresql", "mariadb"])
def owner_and_app(request):
    """Two URLs of one database. The second is a role's that may only read and change rows."""
    with scratch(request.param, None) as url:
        name = make_url(url).database
        if request.param == "postgresql":
            make = [
                f"CREATE ROLE {name} LOGIN PASSWORD 'plain'",
                "REVOKE CREATE ON SCHEMA public FROM PUBLIC",
                f"REVOKE TEMPORARY ON DATABASE {name} FROM PUBLIC",
                f"ALTER DEFAULT PRIVILEGES GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO {name}",
            ]
            drop = [f"DROP OWNED BY {name}", f"DROP ROLE {name}"]
        else:
            make = [
                f"CREATE USER {name} IDENTIFIED BY 'plain'",
                f"GRANT SELECT, INSERT, UPDATE, DELETE ON {name}.* TO {name}",
            ]
            drop = [f"DROP USER {name}"]
        run_sql(url, *make)
        try:
            yield url, make_url(url).set(username=name, password="plain")
        finally:
            run_sql(url, *drop)


def test_a_role_without_ddl_rights_starts_and_runs(owner_and_app):
    owner, app = owner_and_app
    with closing(ACL(app, POLICY, timeout=PATIENCE)) as acl:
        with pytest.raises(StoreError, match="only a role that may create tables can migrate"):
            acl.migrate()
        with stocked(owner):
            acl.migrate()
        with acl.transaction() as tx:
            tx.add_object("folder:1")
            tx.move("doc:1", "folder:1")
            tx.add_member("group:staff", member="user:carol")
            tx.assign("group:staff", "role:reader", "folder:1")
            tx.grant("role:reader", "read", "folder:1")
        for call in every_call(acl):
            call()
        assert acl.who("display", "doc:1").users == ["user:bob", "user:carol", "user:eve"]
        acl.remove_party("group:staff")
        acl.remove_object("folder:1", recursive=True)
        assert not may_read(acl)


def test_an_upgrade_that_is_cut_off_at_any_statement_is_finished_by_the_next(database_url):
    """MariaDB keeps what was done until then."""

    class CutOff(Exception):
        pass

    with stocked(database_url) as acl:
        before = described(database_url)
        on = (lambda table: f" ON {table}") if database_url.startswith(("mariadb", "mysql")) else (lambda table: "")
        back_to_0001 = (
            "DROP TABLE acl_lanes",
            f"DROP INDEX acl_history_by_actor{on('acl_history')}",
            f"DROP INDEX acl_objects_cut_off{on('acl_objects')}",
            "ALTER TABLE acl_state DROP COLUMN settled_id",
            f"UPDATE {tables.VERSION_TABLE} SET version_num = '0001'",
        )
        for last in ("ALTER", "acl_history_by_actor", "acl_objects_cut_off", "CREATE TABLE", "INSERT", "SET settled"):
            run_sql(database_url, *back_to_0001)
            engine = create_engine(database_url)

            @event.listens_for(engine, "after_cursor_execute")
            def cut_off(connection, cursor, statement, *_, last=last):
                if last in statement and not statement.lstrip().startswith(("SELECT", "SHOW", "PRAGMA")):
                    raise CutOff

            with pytest.raises(CutOff):
                ACL(engine, POLICY, timeout=PATIENCE).migrate()
            engine.dispose()
            for call in (lambda: acl.add_object("doc:2"), lambda: may_read(acl, "user:new")):
                with pytest.raises(StoreError, match=r"Run acl\.migrate"):
                    call()
            acl.migrate()
            assert described(database_url) == before
        acl.add_object("doc:2", parent="doc:1")
        assert may_read(acl, obj="doc:2")
