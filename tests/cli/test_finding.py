"""How a command finds the application, the policy and the store, and what it says when it cannot."""

import json
import os
import socket
import sqlite3
import sys

import pytest

from tests.cli.running import Shell, run, spawn
from tests.support.databases import async_url

FLASK = """
    from flask import Flask, current_app
    from acl_flask import protect
    from acl_middleware import ACL

    print("starting")
    acl = ACL("sqlite:///acl.db", policy="policy.toml")

    def create_app():
        app = Flask(__name__)
        protect(app, acl, identify=lambda request: None)
        return app

    app = create_app()
"""
HOOKED = """
    from flask import Flask, current_app
    from acl_flask import protect
    from acl_middleware import ACL

    acl = ACL("sqlite:///acl.db", policy={"actions": {"pay": {"hook": True}}})
    app = Flask(__name__)
    app.config["MOST"] = 10
    protect(app, acl, identify=lambda request: None)

    @acl.hook("pay")
    KIND pay(context):
        print("asked")
        return context.options["amount"] <= current_app.config["MOST"]
"""
MODELS = """
    from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

    class Base(DeclarativeBase):
        pass

    class Folder(Base):
        __tablename__ = "folders"
        id: Mapped[int] = mapped_column(primary_key=True)

    acl.bind(Folder, "folder")
"""


@pytest.mark.parametrize(
    "name", ["blog", "blog:app", "blog:acl", "blog:create_app()", "blog.py", "./blog.py:app.wsgi_app"]
)
def test_spellings_of_an_application(acl, write_app, name):
    write_app(FLASK)
    result = run("who delete article:7 --app", name)
    assert (result.stdout, result.stderr) == (
        "user:alice\n",
        "starting\nGroups whose members are allowed: group:editors\n",
    )


def test_a_file_in_a_package_may_import_its_neighbours(acl, tmp_path):
    package = tmp_path / "source" / "blog"
    package.mkdir(parents=True)
    (package / "__init__.py").write_text("URL = 'sqlite:///acl.db'")
    (package / "web.py").write_text("from . import URL\nfrom acl_middleware import ACL\napp = ACL(URL, 'policy.toml')")
    assert run("who delete article:7 --app source/blog/web.py").stdout == "user:alice\n"


def test_flags_count_on_either_side_and_beat_the_environment(acl, write_app):
    write_app(FLASK)
    wrong = {"ACL_DATABASE_URL": "sqlite:///other.db", "ACL_POLICY": "other.toml"}
    for result in (
        run("--database sqlite:///acl.db who delete article:7 --policy policy.toml", ACL_APP="other:app", **wrong),
        run("--app blog who delete article:7", **wrong),
        run("who delete article:7", ACL_APP="blog", **wrong),
    ):
        assert result.stdout == "user:alice\n"


def test_a_policy_in_parts(acl, tmp_path):
    (tmp_path / "more.toml").write_text('[actions]\nwave = { allow = ["everyone"] }')
    assert acl.json("check anonymous wave --policy policy.toml --policy more.toml")["allowed"]
    assert acl.json("check anonymous wave", ACL_POLICY=f"policy.toml{os.pathsep}more.toml")["allowed"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Name the store with --database"),
        ("--database sqlite:///acl.db", "Name the policy with --policy"),
        ("--database sqlite:///acl.db --policy nothing.toml", "nothing.toml"),
        ("--database ''", "It is empty"),
        ("--database acl.db", "such as sqlite:///acl.db"),
        ("--database sqlite://", "in memory"),
        ("--database sqlite:///policy.toml --policy policy.toml", "not a database"),
        ("--app blog --database sqlite:///acl.db", "has its own store"),
        ("--app blogg:app", "no module 'blogg'"),
        ("--app blogg.py", "no file 'blogg.py'"),
        ("--app blog:ap", "Did you mean 'app'?"),
        ("--app blog:create_app", "write 'blog:create_app()'"),
        ("--app blog:Flask", "neither protected nor an ACL"),
        ("--app 'blog app'", "such as 'blog:app'"),
    ],
)
def test_what_cannot_be_found(acl, write_app, flags, message):
    write_app(FLASK)
    assert message in run(f"who delete article:7 {flags}", status=2).stderr


def test_only_migrate_makes_a_database(tmp_path):
    acl = Shell("sqlite:///new.db")
    assert "`acl migrate` makes one" in acl.error("export")
    assert not (tmp_path / "new.db").exists()
    acl("migrate")
    assert acl.records("lease") == [{"type": "lease", "seconds": 0.005}]


@pytest.mark.parametrize("line", ["export", "history", "add-object folder:1", "check anonymous display article:1"])
def test_missing_tables(database_url, policy, line):
    if database_url.startswith("sqlite"):
        open(database_url.removeprefix("sqlite:///"), "w").close()
    assert "acl migrate" in Shell(database_url, policy).error(line)


@pytest.mark.parametrize("code", ["import missing_thing", "{}['KEY']", "raise SystemExit(0)", "def ("])
def test_an_application_that_does_not_load(write_app, code):
    write_app(f"\n{code}")
    message = run("routes --app blog", status=2).stderr
    assert "Cannot load 'blog'" in message and "blog.py, line 2" in message
    assert "Traceback" in run("routes --app blog", status=2, ACL_TRACEBACK="1").stderr


@pytest.mark.parametrize("kind", ["def", "async def"])
def test_hooks_run_in_the_application(acl, write_app, kind):
    write_app(HOOKED.replace("KIND", kind))
    line = "check user:alice pay --app blog --json --options"
    assert json.loads(run(line, '{"amount": 5}').stdout)["allowed"]
    assert not json.loads(run(line, '{"amount": 50}', status=1).stdout)["allowed"]
    failed = run(line, "{}", status=2)
    assert failed.stdout == "" and "KeyError: 'amount'" in failed.stderr


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ann:hunter2@127.0.0.1:{port}/acl",
        "mariadb://ann:hunter2@127.0.0.1:{port}/acl",
        "postgresql://ann@127.0.0.1:{port}/acl?password=hunter2",
        "postgresql://ann:x@hunter2@127.0.0.1:{port}/acl",
        "postgresql://ann:x@hunter2/x@127.0.0.1:{port}/acl",
        "postgresql://ann:hunter2/acl",
        "postgress://ann:hunter2@127.0.0.1:{port}/acl",
        "sqlite://ann:hunter2@127.0.0.1/acl",
    ],
)
def test_a_password_is_never_printed(write_app, url):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = url.format(port=closed.getsockname()[1])
        write_app(f"raise ValueError({url!r})")
        lines = [("history --database", url)]
        if "@" in url:
            lines += [("history --app", url), ("migrate", url), ("", url), ("import", url), ("history --app blog",)]
        for line in lines:
            for variables in ({}, {"ACL_TRACEBACK": "1"}):
                assert "hunter2" not in run(*line, status=2, **variables).output


def test_sync(acl, write_app):
    write_app(FLASK)
    assert "acl.bind" in run("sync --app blog", status=2).stderr
    sys.modules.pop("blog").acl.close()
    write_app(FLASK, MODELS)
    connection = sqlite3.connect("acl.db")
    connection.executescript("CREATE TABLE folders (id INTEGER PRIMARY KEY); INSERT INTO folders VALUES (1), (2), (3)")
    connection.close()

    before = acl.export()
    report = json.loads(run("sync --app blog --dry-run --json", status=1).stdout)
    assert report == {"added": 2, "moved": 0, "removed": 0, "missing_users": [], "dry_run": True}
    assert acl.export() == before
    assert run("sync --app blog --actor deploy").stdout == "Objects: 2 added, 0 moved, 0 removed.\n"
    assert acl.json("history folder:3")["history"][0]["actor"] == "deploy"
    run("sync --app blog --dry-run")


def test_an_application_on_an_async_engine(acl_everywhere, write_app, tmp_path):
    write_app(f"""
        from sqlalchemy.ext.asyncio import create_async_engine
        from starlette.applications import Starlette
        from starlette.routing import Route
        from acl_middleware import ACL
        from acl_starlette import protect

        app = Starlette(routes=[Route("/articles/{{id}}", lambda request: None, methods=["DELETE"])])
        engine = create_async_engine({async_url(acl_everywhere.url)!r})
        protect(app, ACL(engine, "policy.toml"), identify=lambda request: None)
    """)
    run("--app blog export --output before.jsonl")
    run("--app blog deny user:alice write site")
    run("--app blog check user:alice delete article:7", status=1)
    run("--app blog import before.jsonl --replace")
    assert acl_everywhere.export() == (tmp_path / "before.jsonl").read_bytes()
    process = spawn("--app blog check user:alice --request 'DELETE /articles/7'")
    assert (process.communicate(timeout=60)[1], process.returncode) == (b"", 0)
