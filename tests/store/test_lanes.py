"""Creations beside each other, and beside the writes that they depend on, held against the reference model."""

import copy
import threading
from contextlib import closing, contextmanager, suppress
from functools import partial
from itertools import permutations
from random import Random

import pytest
from sqlalchemy import create_engine, event, text
from sqlalchemy.orm import Session, sessionmaker

from acl_middleware import ACL, ACLError, StoreError
from acl_middleware.store import tables
from acl_middleware.store.writing import lanes
from tests.model.reference_writes import Refused
from tests.model.world import OBJECTS, POLICY, World
from tests.support.contents import connected, contents
from tests.support.databases import scratch
from tests.support.waiting import PATIENCE, started, together, until


def write(verb, *arguments, **keywords):
    return verb, arguments, keywords


START = [
    write("add_object", "folder:1"),
    write("add_object", "folder:2", parent="folder:1"),
    write("add_object", "folder:3", parent="root"),
    write("define_access_type", "kit", ["read"]),
    write("define_role", "role:local", "folder:1"),
    write("assign", "user:bob", "role:local", "folder:1"),
    write("grant", "user:ann", "read", "folder:1"),
    write("deny", "user:bob", "read", "folder:3"),
    write("set_template", "folder::create", {"creator": ["full"], "role:local": ["kit"]}),
]
PLAIN = [
    write("add_object", "article:1", parent="folder:2"),
    write("add_object", "article:3", parent="article:1"),
    write("grant", "role:local", "kit", "article:1"),
]
FROM_TEMPLATE = [write("add_object", "article:2", parent="folder:2", via="create", creator="user:ann")]
RIVALS = [
    [write("move", "folder:2", "folder:3")],
    [write("move", "folder:1", "folder:3")],
    [write("set_inherit", "folder:2", False)],
    [write("remove_object", "folder:2")],
    [write("remove_object", "folder:1", recursive=True)],
    [write("remove_party", "user:ann")],
    [write("remove_party", "role:local"), write("define_role", "role:local", "folder:3")],
    [write("set_template", "folder::create", {})],
    [write("define_access_type", "kit", ["write"])],
    [write("add_object", "article:1", parent="folder:3"), write("add_object", "article:2", parent="folder:3")],
    [*FROM_TEMPLATE, *PLAIN],
]


@pytest.fixture(scope="module", params=["postgresql", "mariadb", "sqlite"])
def world(request, tmp_path_factory):
    with scratch(request.param, tmp_path_factory.mktemp("lanes")) as url, World(url).running() as made:
        made.url = url
        made.acl.set_lease(0)
        yield made


on_postgresql = pytest.mark.parametrize("world", ["postgresql"], indirect=True)


def start(world):
    world.reset()
    with world.engine.begin() as connection:
        connection.execute(tables.history.delete())  # or the names would have been used before
    world.write(*START)
    world.compare_checks()  # fills the cache


def make(acl, writes):
    with acl.transaction() as tx:
        for verb, arguments, keywords in writes:
            getattr(tx, verb)(*arguments, **keywords)


def stored(world):
    rows = contents(world.url)
    names = {row["id"]: row["name"] for row in rows["acl_objects"]}
    return (
        {row["name"]: (names[row["parent_id"]], row["creator"]) for row in rows["acl_objects"] if row["id"] > 2},
        {(row["party"], row["permission"], names[row["object_id"]]) for row in rows["acl_grants"]},
        {(names[row["object_id"]], names[row["ancestor_id"]], row["reaches"]) for row in rows["acl_lineage"]},
    )


def expected(model):
    return (
        {name: (model.parent[name], model.origin[name][1]) for name in OBJECTS if name in model.parent},
        set(model.entries),
        {(name, up, up in {"root", *model.reach(name)}) for name in model.parent for up in model.lineage(name)},
    )


def assert_serial(world, transactions, futures):
    """Some order of the transactions must refuse the same ones, and leave the same tables and the same answers."""
    errors = [future.exception(PATIENCE) for future in futures]
    assert all(error is None or (isinstance(error, ACLError) and not isinstance(error, StoreError)) for error in errors)
    found = stored(world)
    for order in permutations(range(len(transactions))):
        model, refused = world.reference, set(order)
        for number in order:
            with suppress(Refused):
                trial = copy.deepcopy(model)
                for verb, arguments, keywords in transactions[number]:
                    getattr(trial, verb)(*arguments, **keywords)
                model = trial
                refused.remove(number)
        if refused == {number for number, error in enumerate(errors) if error} and expected(model) == found:
            world.reference = model
            world.compare_checks()
            return
    raise AssertionError(f"No order of {transactions} gives {errors} and {found}")


@contextmanager
def held_at_commit(url, writes):
    engine, arrived, go = create_engine(url), threading.Event(), threading.Event()
    event.listen(engine, "commit", lambda _: (arrived.set(), go.wait(PATIENCE)))
    future = started(make, ACL(engine, POLICY, timeout=PATIENCE), writes)
    try:
        assert arrived.wait(PATIENCE)
        yield future
    finally:
        go.set()
        future.exception(PATIENCE)
        engine.dispose()


def waits_for_a_lock(world):
    query = "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
    with world.engine.connect() as connection:
        return connection.scalar(text(query))


@on_postgresql
@pytest.mark.parametrize("creation_first", [True, False])
@pytest.mark.parametrize("rival", RIVALS, ids=lambda writes: f"{writes[0][0]}-{writes[0][1][0]}")
def test_a_creation_and_its_rival_overlap_in_either_order(world, rival, creation_first):
    start(world)
    first, second = transactions = [PLAIN + FROM_TEMPLATE, rival][:: 1 if creation_first else -1]
    with held_at_commit(world.url, first) as held:
        other = started(make, world.acl, second)
        until(lambda: other.done() or waits_for_a_lock(world))
    assert_serial(world, transactions, [held, other])


def test_creations_race_with_random_writes(world):
    rng = Random(1)
    with closing(ACL(world.url, POLICY, timeout=PATIENCE)) as acl:
        for _ in range(6):
            start(world)
            transactions = [PLAIN, FROM_TEMPLATE, *rng.sample(RIVALS, 2)]
            assert_serial(world, transactions, together(*(partial(make, acl, each) for each in transactions)))


@on_postgresql
def test_a_creation_commits_while_another_is_open_and_their_histories_stay_apart(world):
    start(world)
    with held_at_commit(world.url, PLAIN) as held:
        beside = started(make, world.acl, FROM_TEMPLATE)
        beside.result(PATIENCE)
    assert_serial(world, [PLAIN, FROM_TEMPLATE], [held, beside])
    world.acl.grant("user:bob", "read", "article:1")
    objects = [line.object for line in world.acl.history(limit=7)]
    assert objects == ["article:1", *["article:2"] * 3, "article:1", "article:3", "article:1"]


@on_postgresql
def test_more_creations_than_lanes_or_than_a_block_holds(world):
    start(world)
    acls = [ACL(world.url, POLICY, timeout=PATIENCE) for _ in range(2)]
    names = [f"article:many{key}" for key in range(lanes.LANES + 8)]
    crowd = [write("grant", f"user:{key}", "read", "article:crowded") for key in range(lanes.BLOCK)]
    works = [partial(acls[key % 2].add_object, name, parent="folder:2") for key, name in enumerate(names)]
    for future in together(*works, partial(make, acls[0], [write("add_object", "article:crowded"), *crowd])):
        future.result()
    assert all(world.acl.check_many("user:ann", "display", names))
    assert len(world.acl.who("display", "article:crowded").users) == lanes.BLOCK
    world.acl.remove_object("article:crowded")
    for acl in acls:
        acl.close()


@on_postgresql
@pytest.mark.parametrize("level", ["REPEATABLE READ", "SERIALIZABLE"])
@pytest.mark.parametrize("creation_first", [True, False])
def test_a_session_whose_snapshot_misses_the_other_side_fails(world, level, creation_first):
    start(world)
    first, second = [PLAIN, RIVALS[0]][:: 1 if creation_first else -1]
    with Session(world.engine.execution_options(isolation_level=level)) as session:
        session.execute(text("SELECT 1"))
        world.write(*first)
        for verb, arguments, keywords in second:
            getattr(world.acl.using(session), verb)(*arguments, **keywords)
        with pytest.raises(StoreError, match="run it again"):
            session.commit()
    assert stored(world) == expected(world.reference)


@on_postgresql
@pytest.mark.parametrize("later", ["sync", "listener", "joined"])
def test_a_session_that_may_write_again_takes_no_lane(world, later):
    """Two that each held a lane, and then wanted all of them, would deadlock."""
    start(world)
    stamps, sessions = contents(world.url)["acl_lanes"], sessionmaker(world.engine)
    if later == "listener":
        event.listen(sessions, "before_commit", lambda session: None)
    with connected(world.url) as outer, sessions(bind=outer if later == "joined" else world.engine) as session:
        world.acl.using(session).add_object("article:1", parent="folder:2")
        if later == "sync":
            world.acl.sync(session)
        session.commit()
    assert world.acl.check("user:ann", "display", "article:1")
    assert contents(world.url)["acl_lanes"] == stamps
