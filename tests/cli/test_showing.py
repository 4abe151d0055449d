import pytest
from sqlalchemy import create_engine, text

from tests.cli.running import run


def test_show_an_object_with_what_reaches_it(acl):
    for line in ("set-inherit article:8 off", "deny user:eve read site", "assign user:bob editor folder:1"):
        acl(line)
    acl("grant user:bob read article:8 --expires 2090-01-01T00:00Z")
    assert acl("show article:8").stdout.splitlines() == [
        "article:8",
        "Lies under:",
        "  folder:1, whose grants do not reach it",
        "  site, whose grants do not reach it",
        "  root",
        "Grants and denies:",
        "  grant read on article:8 to user:bob until 2090-01-01 00:00 UTC",
        "  deny read on site to user:eve",
        "Roles:",
        "  role:editor on folder:1 to user:bob",
    ]
    assert [line["party"] for line in acl.json("show article:7")["permissions"]] == ["group:editors", "user:eve"]


def test_show_a_user_and_a_group(acl_everywhere):
    acl = acl_everywhere
    acl("add-member group:staff --member group:editors --member user:10 --member user:4")
    alice = acl("show user:alice").stdout
    assert "Counts as:\n  group:editors\n  group:staff" in alice and "grant admin on folder:1 to group:editors" in alice
    assert [line["party"] for line in acl.json("show group:staff")["members"]] == ["group:editors", "user:4", "user:10"]


def test_what_is_unknown_is_said_to_be(acl):
    assert "Did you mean 'user:alice'?" in acl.error("show user:Alice")
    assert "'article:9' is an unknown object" in acl.error("show article:9") + acl.error("tree article:9")
    assert "'article:9' is an unknown object" in acl("who delete article:9").stderr
    assert acl.json("who delete article:9")["unknown_object"] and not acl.json("who delete article:7")["unknown_object"]


def test_the_tree_sorts_numbers_and_says_where_it_stops(acl):
    acl("add-object article:10 --parent folder:1 --no-inherit")
    assert acl("tree site").stdout.splitlines() == [
        "site",
        "  folder:1  [grants and denies: 1]",
        "    article:7",
        "    article:8",
        "    article:10  [does not inherit]",
    ]
    assert acl("tree folder:1 --limit 1").stdout.splitlines()[1:] == ["  article:7", "  ... more: raise --limit"]
    assert acl("tree --depth 1").stdout.splitlines() == ["root", "  site", "    ... more: raise --depth"]


@pytest.fixture
def live(write_app, database_url):
    write_app(f"""
        from sqlalchemy import create_engine
        from acl_middleware import ACL
        from tests.admin import teams

        engine = create_engine({database_url!r})
        acl = teams.bound(ACL(engine, teams.POLICY))
        teams.fill(acl, engine)
    """)
    yield lambda line, **settings: run(line, ACL_APP="blog:acl", **settings)
    __import__("blog").engine.dispose()


def test_the_commands_on_live_objects(live, database_url):
    assert live("tree team:1").stdout == "Sport (team:1)\n  Four goals (post:4)\n  Ten tips (post:10)\n"
    assert live("tree --search TIPS").stdout == "Seven tips (post:7)\nTen tips (post:10)\n"
    assert "role:author on Four goals (post:4), from Post.author_id" in live("show user:3").stdout
    assert "role:lead on Sport (team:1), from Team.lead_id" in live("show post:4").stdout
    assert "No row has exactly that key" in live("who edit post:5").stderr

    assert live("grant user:4 write post:5", status=2).stderr.endswith("no row has exactly that key.\n")
    said = live("grant user:4 write post:4").stderr
    assert "Grant write on Four goals (post:4) to Dee (user:4)." in said
    assert live("who edit post:4").stdout == "user:1  (Ann)\nuser:2  (Ben)\nuser:3  (Cy)\nuser:4  (Dee)\n"
    live(said.partition("To undo: acl ")[2])
    live("check user:4 edit post:4", status=1)
    assert (
        "Did you mean 'user:4' (Dee)?"
        in live("import - --dry-run", input="user,permission,object\ndee,read,post:7").stderr
    )

    assert "has no row among the application's users" in live("grant user:dee read post:7").stderr
    live("remove-party user:dee")
    assert "to Dee (user:4)." in live("import - --dry-run", input="user,permission,object\n4,read,post:7").stdout
    said = live("remove-party user:3")
    assert said.stdout == "Nothing changed.\n" and "rows give Cy (user:3) role:member on Sport (team:1)" in said.stderr

    live("grant user:4 read post:7")
    engine = create_engine(database_url)
    with engine.begin() as connection:
        connection.execute(text("DELETE FROM people WHERE id = 4"))
    engine.dispose()
    assert "user:4" in live("sync").stderr and "grant read" in live("show user:4").stdout
    live("sync --remove-users")
    assert "not a known user" in live("show user:4", status=2).stderr
