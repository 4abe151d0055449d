import sys
import textwrap

import pytest

from acl_middleware import ACL
from acl_middleware.acl import checker_of
from tests.cli.running import Shell

POLICY = """
[permissions]
comment = []

[roles]
editor = {}

[actions]
"view statistics" = {}

[controllers.folder.actions]
list = { requires = "read", allow = ["everyone"] }
create_article = { requires = "write", template = true }

[controllers.article.actions]
display = { requires = "read", allow = ["everyone"] }
delete = { requires = "write" }
publish = { requires = "write", template = true }

[routes]
"GET /health" = "public"
"GET /articles/{id}" = { action = "display", object = "article:{id}" }
"DELETE /articles/{id}" = { action = "delete", object = "article:{id}" }
"POST /articles" = { action = "create_article", object = "folder:{json.folder}" }
"""


@pytest.fixture(autouse=True)
def policy(tmp_path, monkeypatch):
    """A project's folder, as the working directory, with its `policy.toml`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "policy.toml").write_text(POLICY)
    yield tmp_path / "policy.toml"
    for name in [name for name in sys.modules if name.partition(".")[0] == "blog"]:
        for value in vars(sys.modules.pop(name)).values():
            if type(value) is ACL and not checker_of(value).store.database.is_async:
                value.close()


@pytest.fixture
def write_app(tmp_path):
    """Writes the module `blog`."""
    return lambda *parts: (tmp_path / "blog.py").write_text("".join(map(textwrap.dedent, parts)), encoding="utf-8")


def newsroom(url, policy):
    acl = ACL(url, policy)
    acl.migrate()
    with acl.transaction() as tx:
        tx.add_object("folder:1")
        tx.add_object("article:7", parent="folder:1")
        tx.add_object("article:8", parent="folder:1")
        tx.add_member("group:editors", member="user:alice")
        tx.grant("group:editors", "admin", "folder:1")
        tx.grant_action("group:editors", "article::delete")
    acl.close()
    return Shell(url, policy)


@pytest.fixture
def acl(sqlite_url, policy):
    """The command, on a small store."""
    return newsroom(sqlite_url, policy)


@pytest.fixture
def acl_everywhere(database_url, policy):
    return newsroom(database_url, policy)
