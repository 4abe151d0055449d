"""A store that the earlier release's own code has made, on each database."""

import os
import subprocess
import sys
from contextlib import closing

import pytest
from sqlalchemy import make_url

from acl_middleware import ACL, StoreError
from acl_middleware.store.tables import FORMAT
from tests.cli.running import Shell
from tests.faults.test_killed_writers import kills, migration, version
from tests.store.test_migrations import described
from tests.stored_data.test_stored_data import HERE, assert_whole
from tests.support.contents import connected
from tests.support.databases import scratch
from tests.support.waiting import PATIENCE

DATA = HERE / "0001"
POLICY = DATA / "policy.toml"


@pytest.fixture
def old_acl(release, database_url):
    """The earlier release's command, on a store that it has filled."""
    settings = {"PYTHONPATH": str(release), "ACL_DATABASE_URL": database_url, "ACL_POLICY": str(POLICY)}

    def run(*arguments):
        command = [sys.executable, "-m", "acl_middleware.cli", *arguments]
        return subprocess.run(command, cwd=release, env=os.environ | settings, capture_output=True, timeout=PATIENCE)

    for done in (run("migrate"), run("import", DATA / "export.jsonl")):
        assert done.returncode == 0, done.stderr
    with connected(database_url) as connection:
        assert version(connection) == "0001" != FORMAT
    return run


@pytest.fixture
def new_store(database_url, tmp_path):
    with scratch(make_url(database_url).get_backend_name(), tmp_path) as url:
        shell = Shell(url, POLICY)
        shell("migrate")
        yield shell


def test_it_migrates_and_its_export_imports(old_acl, database_url, new_store):
    export = old_acl("export").stdout
    shell = Shell(database_url, POLICY)
    shell("migrate")
    assert described(database_url) == described(new_store.url)
    assert_whole(shell, DATA)
    assert b"Upgrade the package" in old_acl("check", "user:erin", "edit", "article:100").stderr

    new_store("import -", input=export)
    assert_whole(new_store, DATA)


def test_a_migration_that_is_killed_at_any_statement_can_be_run_again(old_acl, database_url, new_store):
    with closing(ACL(database_url, POLICY, timeout=PATIENCE)) as acl:
        for _ in kills(database_url, migration, growth=1.001):
            with connected(database_url) as connection:
                if version(connection) == FORMAT:  # it died after its commit
                    break
            with pytest.raises(StoreError, match=r"Run acl\.migrate"):
                acl.check("user:erin", "edit", "article:1")
        acl.migrate()
    assert described(database_url) == described(new_store.url)
    assert_whole(Shell(database_url, POLICY), DATA)
