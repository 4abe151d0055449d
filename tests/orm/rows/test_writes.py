"""The verbs on live objects, and what sessions do to live rows and to users."""

import pytest
from sqlalchemy import create_engine, delete, insert, select, update
from sqlalchemy.ext.horizontal_shard import ShardedSession
from sqlalchemy.orm import Session

from acl_middleware import ACL, ROOT, ConflictError, InvalidInputError, UnknownObjectError
from tests.orm.rows.blog import ANN, BOB, CY, POLICY, Base, Org, Post, Team, User, bind_blog, rows


@pytest.fixture(params=["untracked", "tracked"])
def session(request, blog):
    if request.param == "tracked":
        blog.acl.track(blog.Session)
    with blog.Session() as session:
        yield session


def test_the_verbs(blog, acl):
    acl.revoke(CY, "read", "post:1")
    acl.unassign(CY, "role:author", "post:1")
    acl.set_inherit("post:1", True)
    acl.add_object("post:1", parent="team:1")
    assert blog.stored() == set()
    acl.assign(CY, "role:author", "team:1")
    assert blog.allowed(CY, "edit") == [1]
    acl.unassign(CY, "role:author", "team:1")
    acl.set_access(CY, "write", "post:3")
    assert blog.allowed(CY, "edit") == [3]
    acl.set_template("team::reply", {"creator": ["read"]})
    acl.add_object("post:1", via="reply", creator=CY)
    assert (1 in blog.allowed(CY), blog.allowed(BOB)) == (True, [2])
    acl.set_template("post::reply", {BOB: ["write"]})
    acl.apply_template("post:3", "reply")
    assert (blog.allowed(CY, "edit"), blog.allowed(BOB, "edit")) == ([], [2, 3])
    acl.revoke(ANN, "write", "post:1")  # which the role carries
    assert blog.allowed(ANN, "edit") == [1, 3]


def test_a_role_that_is_defined_on_a_live_object_ends_when_the_row_moves(blog, acl):
    acl.define_role("role:helper", "team:1")
    acl.grant("role:helper", "write", "post:1")
    acl.assign(CY, "role:helper", "post:1")
    assert blog.allowed(CY, "edit") == [1]
    blog.sql("UPDATE posts SET team_id = 2")
    assert blog.allowed(CY, "edit") == []


def test_what_only_the_row_can_say(blog, acl):
    for call in (
        lambda: acl.move("post:1", "team:2"),
        lambda: acl.remove_object("post:1"),
        lambda: acl.add_object("post:1", parent="team:2"),
    ):
        with pytest.raises(ConflictError, match="Change its row"):
            call()
    with pytest.raises(ConflictError, match="under the live"):
        acl.add_object("note:1", parent="post:1")
    with pytest.raises(UnknownObjectError):
        acl.grant(ANN, "read", "post:9")
    assert blog.stored() == set()


def test_instances_without_keys_as_parties_creators_and_actors(blog, acl, session):
    dee, post = User(name="dee"), Post(team_id=1)
    session.add_all([dee, post])
    access = acl.using(session)
    access.add_object(post, creator=dee)
    access.grant(dee, "write", post)
    access.add_member("group:staff", member=dee)
    session.commit()
    assert blog.allowed(dee, "edit") == [post.id]
    with acl.transaction(actor=dee) as tx:
        tx.revoke(dee, "write", post)
    assert [change.actor for change in acl.history(party=dee, actor=dee)] == [f"user:{dee.id}"]
    with pytest.raises(InvalidInputError, match="no id yet"):
        acl.check(User(), "show", post)


def test_inserts_and_updates_cost_only_the_look_up(blog, session, database_url):
    session.add(Post(id=50))
    session.commit()
    blog.sql("DELETE FROM posts")
    sent = blog.statements()
    session.add(post := Post(team_id=1))
    session.commit()
    assert len(sent) == (2 if database_url.startswith("sqlite") else 1), sent
    sent.clear()
    post.team_id = 2
    session.execute(update(Post).values(team_id=1))
    session.commit()
    assert [each.split()[0] for each in sent] == ["UPDATE", "UPDATE"]
    sent.clear()
    session.delete(post)
    session.commit()
    assert [each.split()[0] for each in sent] == ["DELETE", "SELECT"]


INSERTS = {
    "counted": lambda session: session.add(Post()),
    "chosen": lambda session: session.add(Post(id=3)),
    "bulk": lambda session: session.execute(insert(Post), [{"title": "a"}]),
    "bulk, chosen": lambda session: session.execute(insert(Post), [{"id": 3}]),
    "values": lambda session: session.execute(insert(Post).values(id=3)),
    "text for a number": lambda session: session.execute(insert(Post).values([{"id": "3"}])),
    "from a query": lambda session: session.execute(insert(Post).from_select(["id"], select(User.id).filter_by(id=3))),
    "bulk_save_objects": lambda session: session.bulk_save_objects([Post(id=3)]),
    "bulk_insert_mappings": lambda session: session.bulk_insert_mappings(Post, [{"title": "a"}]),
}


@pytest.mark.parametrize("how", INSERTS)
def test_a_key_that_returns_starts_clean(blog, acl, how):
    acl.grant(CY, "write", "post:3")
    blog.sql("DELETE FROM posts WHERE id = 3")
    with blog.Session.begin() as session:
        INSERTS[how](session)
    assert acl.check(CY, "edit", "post:3").reason == "permission"


def test_a_key_that_is_reused_in_one_flush_starts_clean(blog, acl, session):
    acl.grant(CY, "write", "post:3")
    acl.grant(CY, "write", "post:1")
    old = session.get(Post, 3), session.get(User, 3)
    session.delete(old[0])
    session.add(Post(id=3))
    session.commit()
    assert blog.allowed(CY, "edit") == [1]
    session.delete(old[1])
    session.add(User(id=3))
    session.commit()
    assert blog.allowed(CY, "edit") == []


def test_a_user_who_takes_an_id_in_one_flush_keeps_what_is_staged_for_them(blog, acl, session):
    acl.grant(CY, "write", "post:1")
    session.delete(session.get(User, 3))
    session.add(new := User(id=3))
    acl.using(session).deny(new, "read", "post:2")
    session.commit()
    assert blog.allowed(CY) == blog.allowed(CY, "edit") == []


def test_a_new_user_who_is_deleted_again_leaves_nothing(blog, acl, session):
    session.add(new := User(id=5))
    acl.using(session).grant(new, "write", "post:1")
    session.execute(delete(User).where(User.id == 5).execution_options(synchronize_session=False))
    session.commit()
    blog.add([User(id=5)])
    assert blog.allowed("user:5", "edit") == []


def test_a_savepoint_does_not_commit_a_row_without_its_deny(blog, acl, session):
    with session.begin_nested():
        session.add(post := Post(id=4, published=True))
        acl.using(session).deny(CY, "read", post)
    assert not acl.check(CY, "show", "post:4")
    session.commit()
    assert [blog.allowed(user) for user in (None, CY)] == [[2, 4], [2]]


@pytest.mark.parametrize("bulk", [False, True])
def test_deletes_take_what_is_stored_along(blog, acl, session, bulk):
    def remove(model, key):
        session.execute(delete(model).where(model.id == key)) if bulk else session.delete(session.get(model, key))
        session.flush()

    acl.grant(BOB, "write", "post:3")
    acl.assign(CY, "role:superuser", ROOT)
    for end in (session.rollback, session.commit):
        assert (blog.stored(), blog.allowed(CY, "edit")) == ({"post:3"}, [1, 2, 3])
        remove(Post, 3)
        remove(User, 3)
        end()
    blog.add([User(id=3)])
    assert (blog.stored(), blog.allowed(CY, "edit")) == (set(), [])


def test_a_key_cannot_change(blog, session):
    session.get(Post, 1).id = 9
    with pytest.raises(InvalidInputError, match=r"Post\.id cannot change"):
        session.flush()


def test_a_user_may_get_their_first_id_later(site, acl):
    acl.bind_users(User, key=User.name)
    with site.Session() as session:
        session.add(user := User())
        session.commit()
        user.name = "dee"
        session.commit()
        session.expire(user)
        user.name = "dee"  # no change, though the instance cannot know
        session.commit()
        session.expire(user)
        user.name = "di"
        with pytest.raises(InvalidInputError, match=r"User\.name cannot change"):
            session.flush()


def test_other_databases_are_left_alone(blog, acl, tmp_path):
    (tmp_path / "other").mkdir()
    other = create_engine(f"sqlite:///{tmp_path}/other/acl.db")
    Base.metadata.create_all(other)
    acl.grant(CY, "write", "post:1")
    with Session(other) as session:
        session.add_all([post := Post(id=1), User(id=3)])
        session.flush()
        post.id = 9
        session.execute(delete(User))
        session.commit()
    choosers = {"identity_chooser": lambda *_, **__: ["a"], "execute_chooser": lambda _: ["a"]}
    with ShardedSession(shards={"a": other}, shard_chooser=lambda _, row, **__: row.id and "a", **choosers) as session:
        session.add(Org(id=7))
        session.commit()
    other.dispose()
    assert blog.allowed(CY, "edit") == [1]


def test_sessions_work_before_the_tables_are_made(database_url):
    engine = create_engine(database_url)
    Base.metadata.create_all(engine)
    bind_blog(acl := ACL(engine, POLICY))
    with Session(engine) as session:
        for group in rows():
            session.add_all(group)
            session.flush()
        session.execute(insert(Post), [{"id": 8}])
        session.delete(session.get(User, 4))
        session.execute(delete(Post).where(Post.id < 8))
        session.commit()
        assert session.scalars(select(Post.id)).all() == [8]
    acl.close()
    engine.dispose()


def test_sync_removes_what_raw_deletes_left(blog, acl, session):
    acl.grant(BOB, "write", "post:3")
    acl.grant(CY, "write", "post:1")
    blog.sql("DELETE FROM posts WHERE id = 3")
    blog.sql("DELETE FROM users WHERE id = 3")
    report = acl.sync(session)
    assert (report.added, report.removed, report.missing_users) == (0, 1, [CY])
    assert acl.sync(session, remove_users=True).missing_users == [CY]
    assert acl.sync(session).missing_users == []
    session.commit()
    assert blog.stored() == {"post:1"}


def test_a_tracked_model_is_made_live(site, acl, make_site):
    acl.bind(Team, "team")
    acl.bind(Post, "post", parent=Post.team)
    with site.Session.begin() as session:
        acl.sync(session)
    acl.grant(CY, "write", "team:1")
    acl.grant(CY, "write", "post:2")
    acl.close()
    later = make_site(Base.metadata)
    bind_blog(later.acl)
    later.sql("UPDATE posts SET team_id = 3 - team_id")
    assert later.allowed(CY, "edit") == [2, 3]
    with later.Session.begin() as session:
        later.acl.sync(session)
        session.execute(update(Post).where(Post.id == 2).values(team_id=None))
        session.delete(session.get(Team, 2))
    assert later.allowed(CY, "edit") == [2, 3]


def test_many_writes_read_their_rows_together(blog, acl, database_url):
    blog.add([Post(id=n) for n in range(10, 310)])
    sent = blog.statements()
    with blog.Session.begin() as session:
        for n in range(10, 310):
            acl.using(session).revoke(BOB, "write", f"post:{n}")
            acl.using(session).grant(CY, "write", f"post:{n}")
            acl.using(session).assign(BOB, "role:reader", f"post:{n}")
    assert len(sent) < 40
    assert acl.objects(CY, "edit", "post") == sorted(f"post:{n}" for n in range(10, 310))
    assert len(acl.objects(BOB, "show", "post")) == 302
    with pytest.raises(UnknownObjectError, match="post:9"), acl.transaction() as tx:
        for n in range(20, 8, -1):
            tx.deny(CY, "write", f"post:{n}")
    assert acl.check(CY, "edit", "post:20")
