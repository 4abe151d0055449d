"""A list has a shorter test for a caller with plain rights. Each case is one step away from plain."""

import pytest
from sqlalchemy import select

from tests.model.world import Article, World
from tests.support.databases import NAMES, scratch


def write(verb, *arguments, **keywords):
    return verb, arguments, keywords


START = [
    write("add_object", "folder:1"),
    write("add_object", "folder:2"),
    write("add_object", "article:1", parent="folder:1"),
    write("add_object", "article:2", parent="folder:1", inherit=False),
    write("add_object", "article:3", parent="folder:2"),
    write("add_member", "group:a", member="user:ann"),
    write("grant", "group:a", "read", "folder:1"),
    write("grant", "anonymous", "read", "folder:1"),  # who lacks the action
]
EDITOR = write("assign", "user:ann", "role:editor", "folder:2")
CASES = {
    "plain": ([], [1]),
    "a grant on ROOT": ([write("grant", "user:ann", "full", "root")], [1, 2, 3]),
    "an expired grant": ([write("grant", "user:ann", "read", "folder:2", expires=-1)], [1]),
    "another permission": ([write("grant", "user:ann", "comment", "folder:2")], [1]),
    "a deny": ([write("deny", "authenticated", "read", "article:1")], []),
    "a local role's grant": ([EDITOR, write("grant", "role:editor", "read", "root")], [1, 3]),
    "a local role's deny of the action": (
        [
            write("assign", "user:ann", "role:editor", "folder:1"),
            write("deny_action", "role:editor", "content::display"),
        ],
        [],
    ),
    "a root role": ([write("assign", "user:ann", "role:boss", "root")], [1, 2, 3]),
    "a local root role": ([write("assign", "user:ann", "role:boss", "folder:1")], [1, 2]),
    "an action that is held locally": (
        [
            write("grant", "everyone", "read", "folder:2"),
            write("assign", "anonymous", "role:editor", "folder:2"),
            write("grant_action", "role:editor", "content::display"),
        ],
        [1, 3],
    ),
}


@pytest.fixture(scope="module", params=NAMES)
def world(request, tmp_path_factory):
    with scratch(request.param, tmp_path_factory.mktemp("plain")) as url, World(url).running() as made:
        yield made


@pytest.mark.parametrize("case", CASES)
def test_the_list_is_the_same_with_and_without_a_limit(world, case):
    writes, for_ann = CASES[case]
    world.reset()
    assert world.write(*START, *writes)
    for user in ("user:ann", None):
        expected = [key for key in (1, 2, 3) if world.reference.check(user, "display", f"article:{key}")[0]]
        assert user is None or expected == for_ann
        query = select(Article.id).where(world.acl.filter(user, "display", Article)).order_by(Article.id)
        with world.engine.connect() as connection:
            assert connection.scalars(query).all() == connection.scalars(query.limit(9)).all() == expected
