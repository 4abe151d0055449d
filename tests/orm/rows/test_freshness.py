"""A check sees one state of the rows and the store, through the ACL's own connection."""

import multiprocessing
from contextlib import closing

from sqlalchemy import Engine, create_engine, event
from sqlalchemy.orm import Session

from acl_middleware import ACL
from tests.orm.rows.blog import ANN, BOB, CY, POLICY, ROOT_USER, Base, Post, Site, bind_blog, rows
from tests.support import databases
from tests.support.waiting import PATIENCE


def test_a_warm_check_is_one_statement_and_is_never_remembered(blog, acl):
    acl.set_lease(1)
    assert all(acl.check(BOB, "show", "post:1") for _ in range(2))
    sent = []
    event.listen(Engine, "before_cursor_execute", note := lambda *arguments: sent.append(arguments[2]))
    try:
        assert acl.check(BOB, "show", "post:1")
    finally:
        event.remove(Engine, "before_cursor_execute", note)
    assert len(sent) == 1
    blog.sql("DELETE FROM members")
    assert not acl.check(BOB, "show", "post:1")


def publish_and_withdraw(url, turns):
    engine = create_engine(url)
    bind_blog(acl := ACL(engine, POLICY))
    while published := turns.recv():
        with Session(engine) as session, session.begin():
            post = session.get(Post, 1)
            post.published = published == "publish"
            (acl.using(session).deny if post.published else acl.using(session).revoke)(CY, "read", post)
        turns.send(None)


def test_a_user_who_is_denied_as_a_post_is_published_is_never_allowed(blog, acl, database_url):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    writer = context.Process(target=publish_and_withdraw, args=(database_url, theirs), daemon=True)
    writer.start()
    theirs.close()
    try:
        for turn in ["publish", "withdraw"] * 15:
            ours.send(turn)
            while not ours.poll(0.001):
                assert not acl.check(CY, "show", "post:1")
            ours.recv()
            assert not acl.check(CY, "show", "post:1")
            assert acl.objects(CY, "show", "post") == ["post:2"]
            assert bool(acl.check(None, "show", "post:1")) == (turn == "publish")
    finally:
        writer.kill()
        writer.join(PATIENCE)


def test_a_row_whose_parent_is_hidden_by_row_level_security_is_unknown(tmp_path):
    with databases.scratch("postgresql", tmp_path) as url:
        engine = create_engine(url)
        limited = create_engine(url, connect_args={"options": "-c role=pg_database_owner"})
        Base.metadata.create_all(engine)
        with closing(ACL(engine, POLICY)) as acl:
            acl.migrate()
            owner = Site(engine, acl)
            owner.add(*rows())
            owner.sql("GRANT ALL ON ALL TABLES IN SCHEMA public TO pg_database_owner")
            owner.sql("ALTER TABLE teams ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON teams USING (id = 1)")
        with closing(ACL(limited, POLICY)) as acl:
            bind_blog(acl)
            assert Site(limited, acl).allowed(ANN) == Site(limited, acl).allowed(ROOT_USER) == [1]
        engine.dispose()
        limited.dispose()


def test_cached_facts_are_not_mixed_with_newer_rows(blog, acl, make_site, monkeypatch):
    """The moment after another ACL's commit, while the lease still lets this one trust its cache."""
    acl.grant(BOB, "read", "post:1")  # so that the post has stored facts to cache
    bind_blog((writer := make_site(Base.metadata)).acl)
    writer.acl.set_lease(1)
    monkeypatch.setattr("acl_middleware.orm.tracking.journal.Journal.committed", lambda journal: None)
    for denied_on in ("post:1", "team:1", "root"):
        assert not any(acl.check(CY, "show", "post:1") for _ in range(2))
        for published, verb in ((True, "deny"), (False, "revoke")):
            with writer.Session.begin() as session:
                session.get(Post, 1).published = published
                getattr(writer.acl.using(session), verb)(CY, "read", denied_on)
            assert not acl.check(CY, "show", "post:1")
            assert bool(acl.check(None, "show", "post:1")) == published
