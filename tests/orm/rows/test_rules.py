"""What each form of rule gives, and to whom."""

import pytest
from sqlalchemy import ForeignKey, delete, event, exists, func, insert, select, text, update
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    aliased,
    joinedload,
    mapped_column,
    relationship,
    with_loader_criteria,
)

from acl_middleware import ROOT, SITE, Identity, InvalidInputError
from tests.orm.rows.blog import ANN, BOB, CY, ROOT_USER, Org, Post, Seat, State, Team, User, bind_blog, members


def test_the_blog(blog, acl, database_url):
    assert [blog.allowed(user) for user in (None, ANN, BOB, CY)] == [[2], [1, 2, 3], [1, 2], [2]]
    assert [blog.allowed(user, "edit") for user in (BOB, ROOT_USER)] == [[2], [1, 2, 3]]
    for stranger in ("user:abc", "user:001", "user:1 ", "user:1.0", f"user:{2**40}", f"user:{2**70}"):
        assert not acl.check(stranger, "edit", "post:1")
        assert acl.objects(stranger, "show", "post") == ["post:2"]
    for key in ("01", "+1", "1 ", "1.0", "x", 2**40, 2**70):
        assert acl.check(ROOT_USER, "show", f"post:{key}").reason == "unknown"


def test_a_cut_stops_the_grants_of_a_role_and_never_its_denies(site, acl):
    acl.bind(Team, "team", live=True, roles={"member": Team.members, "trashed": Team.closed})
    acl.bind(Post, "post", live=True, parent=Post.team, roles={"author": Post.author_id})
    assert site.allowed(BOB) == [1, 2]
    acl.set_inherit("post:1", False)
    assert (site.allowed(BOB), site.allowed(ANN, "edit")) == ([2], [1, 3])
    site.sql("UPDATE teams SET closed = TRUE WHERE id = 1")
    assert site.allowed(ANN, "edit") == [3]


@pytest.mark.parametrize("live", [True, False])
def test_null_gives_no_grant_and_lifts_no_deny(site, acl, live):
    acl.bind(Team, "team", live=live, roles={"reader": ~Team.closed, "trashed": Team.closed})
    with site.Session.begin() as session:
        acl.sync(session)
    acl.grant(ANN, "write", SITE)
    site.sql("UPDATE teams SET closed = NULL WHERE id = 1")
    assert site.allowed(None, "show", Team) == site.allowed(ANN, "edit", Team) == [2]


def test_what_is_stored_for_a_role_applies_when_rows_give_it(blog, acl):
    acl.grant("role:member", "write", ROOT)
    assert (blog.allowed(BOB, "edit"), blog.allowed(BOB, "pin")) == ([1, 2], [])
    acl.grant_action("role:member", "post::pin")
    assert blog.allowed(BOB, "pin") == [1]
    acl.deny("role:author", "write", "team:2")
    assert blog.allowed(BOB, "edit") == [1]
    acl.deny_action("role:member", "post::show")
    assert blog.allowed(BOB) == [2]


def test_a_token_cannot_give_a_role_that_rows_give(site, acl):
    acl.bind(Post, "post", live=True, roles={"author": Post.author_id})
    acl.add_object("note:1")
    claimant = Identity(3, roles=["author"])
    assert site.allowed(claimant) == acl.objects(claimant, "show", "note") == []
    assert not acl.check(claimant, "show", "note:1")
    assert site.allowed(Identity(3, roles=["reader"])) == [1, 2, 3]


def test_a_caller_without_a_row_is_anonymous(blog, acl):
    acl.grant("authenticated", "read", "post:1")
    acl.assign(ANN, "role:superuser", ROOT)
    acl.grant("group:staff", "read", ROOT)
    blog.sql("DELETE FROM users WHERE id = 1")
    assert blog.allowed(ANN) == blog.allowed(Identity(1, groups=["staff"])) == [2]
    assert "user:1 has no row in User" in acl.check(ANN, "show", "post:1").explain()
    assert "acl.grant" not in acl.check(ANN, "show", "post:1").explain()


def test_a_row_whose_parent_is_gone_is_unknown(blog, acl):
    blog.sql("DELETE FROM teams WHERE id = 2")
    assert blog.allowed(ROOT_USER) == blog.allowed(ANN) == [1]
    assert "names a parent that cannot be read" in acl.check(ANN, "show", "post:2").explain()


def test_clauses(make_site, site, database_url):
    other = aliased(Post)
    for clause, expected in [
        (Post.state == State.public, [2]),
        (Post.state.in_([State.draft, State.archived]) & Post.title.not_in(["a", "b"]), [1, 3]),
        (Post.due < func.now(), [2]),
        (Post.title.like("50%") | (Post.id % 3 == 0), [1, 3]),
        (Post.team.has(Team.slug.in_(["red", "it's :x"])), [1]),
        (Post.team_id.in_(select(Post.team_id).where(Post.published)), [2, 3]),
        (exists().where(other.team_id == Post.team_id, other.id > Post.id), [2]),
        (Post.team.has(exists().where(members.c.user_id == Post.author_id).correlate(Post)), [2]),
        (Post.team.has(Team.posts.any(Post.published)), [2, 3]),
        (Post.team.has(Team.members.any(User.id != Post.author_id)), [1]),
        ([Post.published, Post.id == 1], [1, 2]),
    ]:
        each = make_site(Post.metadata)
        each.acl.bind(Post, "post", live=True, roles={"reader": clause})
        assert each.allowed(None) == expected, clause
        each.acl.close()


def written(published):
    def rule(user, post):
        own = post.author_id == user.id
        if published:  # a branch on neither `user` nor the row
            return own & post.published
        return own

    return rule


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (Post.author, [2]),
        (Post.author.and_(User.name == "bob"), [2]),
        (Post.author.and_(User.is_superuser), []),
        (written(published=True), [2]),
        (lambda user, post: post.author_id != user.id, [1, 3]),
        (lambda user, post: post.author.has(User.id == user.id), [2]),
        (lambda user, post: post.team.has(Team.members.any(User.id == user.id)), [1]),
        (lambda user, post: post.team_id.in_(select(members.c.team_id).where(members.c.user_id == user.id)), [1]),
        (lambda user, post: ~post.team.has(Team.members.any(User.id == user.id)), [2, 3]),
        (lambda user, post: user.id.in_(select(members.c.user_id).where(members.c.team_id == post.team_id)), [1]),
    ],
)
@pytest.mark.parametrize("with_users", [True, False])
def test_personal_rules(site, acl, rule, expected, with_users):
    acl.bind(Post, "post", live=True, roles={"reader": rule})
    if with_users:
        acl.bind_users(User)
    assert (site.allowed(Identity(2)), site.allowed(None), site.allowed(Identity("02"))) == (expected, [], [])


def test_three_live_levels(site, acl, database_url):
    def is_admin(user, org):
        return org.seats.any((Seat.user_id == user.id) & (Seat.kind == "admin"))

    acl.bind_users(User)
    acl.bind(Org, "org", live=True, roles={"author": is_admin, "member": lambda user, org: org.id == user.org_id})
    acl.bind(Team, "team", live=True, parent=Team.org_id)
    acl.bind(Post, "post", live=True, parent=Post.team)
    assert (site.allowed(CY, "edit"), site.allowed(BOB)) == ([1], [2, 3])
    assert "the function is_admin in the row of org:1" in acl.check(CY, "edit", "post:1").explain()
    site.sql("UPDATE teams SET org_id = 1")
    acl.deny(CY, "write", "team:1")
    assert (site.allowed(CY, "edit"), site.allowed(BOB)) == ([2, 3], [])


def test_groups_from_rows_nest(site, acl, database_url):
    bind_blog(acl, groups=lambda user: select(Team.slug).join(Team.members).where(User.id == user.id))
    acl.add_member("group:staff", member="group:red")
    acl.grant("group:staff", "write", "team:2")
    assert (site.allowed(BOB, "edit"), site.allowed(CY, "edit")) == ([2, 3], [])
    site.sql("UPDATE members SET user_id = 3")
    assert acl.who("edit", "post:3").users == [ANN, CY, ROOT_USER]


def test_another_column_as_the_users_key(site, acl):
    bind_blog(acl, key=User.name)
    assert [site.allowed(user) for user in ("user:ann", "user:bob", ANN)] == [[1, 2, 3], [1, 2], [2]]
    assert acl.who("edit", "post:1").users == ["user:ann", "user:root"]


def test_the_users_model_may_be_bound_too(site, acl):
    acl.bind_users(User)
    acl.bind(User, "user", live=True, roles={"author": User.id})
    assert site.allowed(BOB, "edit", User) == [2]


def test_loader_criteria_and_session_events_do_not_reach_rules(site, acl):
    acl.bind(Post, "post", live=True, roles={"author": Post.author_id, "trashed": Post.team.has(Team.slug == "red")})

    @event.listens_for(site.Session, "do_orm_execute")
    def hide(state):
        state.statement = state.statement.options(with_loader_criteria(Team, Team.slug != "red", include_aliases=True))

    assert site.allowed(ANN, "edit") == [3]


def test_the_filter_in_other_queries(blog, acl, database_url):
    shown, other = acl.filter(BOB, "show", Post), aliased(Post)
    inner = aliased(Post, select(Post).where(Post.id > 1).subquery())
    with blog.Session() as session:

        def ids(query):
            return sorted(getattr(row, "id", row) for row in session.scalars(query).unique())

        assert ids(select(other).where(acl.filter(BOB, "show", other))) == [1, 2]
        assert ids(select(inner).where(acl.filter(BOB, "show", inner))) == [2]
        assert ids(select(Post).where(~shown)) == [3]
        assert ids(select(Post).join(Post.team).join(Team.members).where(shown, acl.filter(BOB, "show", Team))) == [1]
        assert ids(select(Post).options(joinedload(Post.team).joinedload(Team.members)).where(shown).limit(5)) == [1, 2]
        assert ids(select(Team).where(Team.posts.any(acl.filter(CY, "show", Post)))) == [2]
        assert ids(select(Post).options(with_loader_criteria(Post, shown))) == [1, 2]
        session.expunge_all()
        teams = select(Team).options(joinedload(Team.posts), with_loader_criteria(Post, shown)).order_by(Team.id)
        assert [[post.id for post in team.posts] for team in session.scalars(teams).unique()] == [[1], [2]]


def test_the_filter_in_an_update_and_a_delete(blog, acl, database_url):
    def ids(query):
        return sorted(row.id for row in session.scalars(query))

    shown = acl.filter(BOB, "show", Post)
    with blog.Session() as session:
        assert session.execute(update(Post).where(shown).values(published=True)).rowcount == 2
        assert ids(select(Post).where(acl.filter(None, "show", Post))) == [1, 2]
        assert not acl.check(None, "show", "post:1")  # which sees only what is committed
        session.execute(delete(Post).where(acl.filter(ANN, "edit", Post)))
        assert ids(select(Post)) == [2]
        session.execute(insert(Org).from_select(["id"], select(Post.id + 10).where(shown)))
        assert ids(select(Org)) == [1, 2, 12]


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_postgresql_does_not_compile_the_filter_to_machine_code(blog, acl, database_url):
    shown, sent = acl.filter(BOB, "show", Post), []
    event.listen(blog.engine, "before_cursor_execute", lambda *call: sent.append(call[2:4]))
    with blog.engine.connect() as connection:
        threshold = float(connection.exec_driver_sql("SHOW jit_above_cost").scalar())
        for statement in (select(Post), select(Post).limit(5), update(Post).values(title=""), delete(Post)):
            connection.execute(statement.where(shown))
            sql, parameters = next(each for each in reversed(sent) if "acl_grants" in each[0])
            [plan] = connection.exec_driver_sql(f"EXPLAIN (FORMAT JSON) {sql}", parameters).scalar()
            assert plan["Plan"]["Total Cost"] < threshold


def test_explanations_name_the_rule_and_the_row(site, acl):
    acl.bind(Team, "team", live=True, roles={"member": Team.members, "trashed": Team.slug == "red"})
    acl.bind(Post, "post", live=True, parent=Post.team, roles={"author": Post.author_id})
    assert "role:member (from Team.members in the row of team:1)" in acl.check(BOB, "show", "post:1").explain()
    denied, unknown = acl.check(ANN, "edit", "post:1").explain(), acl.check(ANN, "edit", "post:9").explain()
    assert "change the row, so that teams.slug = 'red' no longer" in denied
    assert "acl." not in denied + unknown
    eval(acl.check(CY, "show", "post:1").explain().rpartition("it: ")[2])
    assert site.allowed(CY) == [1]


def test_a_stored_object_whose_row_could_deny_is_unknown_without_it(site, acl):
    acl.bind(Team, "team", roles={"trashed": Team.closed, "member": Team.members})
    acl.bind(Post, "post", live=True, parent=Post.team)
    with site.Session.begin() as session:
        acl.sync(session)
    acl.add_object("note:1", parent="team:1")
    assert (site.allowed(BOB), acl.objects(BOB, "show", "note")) == ([1], ["note:1"])
    acl.grant(BOB, "read", ROOT)
    site.sql("DELETE FROM teams WHERE id = 1")
    assert (site.allowed(BOB), acl.objects(BOB, "show", "note")) == ([2, 3], [])
    assert acl.check(BOB, "show", "note:1").reason == "unknown"


def test_a_role_carries_its_permissions_however_it_is_held(site, acl):
    acl.bind(Team, "team", live=True)
    acl.bind(Post, "post", live=True, parent=Post.team)
    acl.assign(CY, "role:author", "team:2")
    acl.set_inherit("post:3", False)
    assert (site.allowed(CY, "edit"), site.allowed(Identity(2, roles=["author"]), "edit")) == ([2], [1, 2, 3])
    assert site.allowed(Identity(3, roles=["trashed"]), "edit") == []


def test_a_flag_of_the_user_may_deny(site, acl):
    bind_blog(acl, roles={"trashed": User.org_id == 1})
    assert (site.allowed(ANN, "edit"), site.allowed(BOB, "edit")) == ([], [2])
    site.sql("UPDATE users SET org_id = NULL")
    assert site.allowed(BOB, "edit") == []


def test_a_prefix_keeps_groups_from_rows_apart_from_stored_ones(site, acl, database_url):
    bind_blog(acl, groups=lambda user: select("team-" + Team.slug).join(Team.members).where(User.id == user.id))
    acl.grant("group:red", "write", "post:1")
    acl.grant("group:team-red", "write", "post:3")
    assert site.allowed(BOB, "edit") == [2, 3]


def test_a_model_that_is_its_own_parent_is_tracked_and_has_roles_from_rows(make_site, database_url):
    class Base(DeclarativeBase):
        pass

    class Folder(Base):
        __tablename__ = "folders"
        id: Mapped[int] = mapped_column(primary_key=True)
        parent_id: Mapped[int | None] = mapped_column(ForeignKey("folders.id"))
        owner: Mapped[int | None]
        trashed: Mapped[bool] = mapped_column(default=False)

    site = make_site(Base.metadata)
    site.acl.bind(Folder, "note", parent=Folder.parent_id, roles={"author": Folder.owner, "trashed": Folder.trashed})
    site.acl.track(site.Session)
    site.add([Folder(id=1, owner=1)], [Folder(id=2, parent_id=1, owner=2)], [Folder(id=3, parent_id=2)])
    assert [site.allowed(user, "edit", Folder) for user in (ANN, BOB, CY)] == [[1, 2, 3], [2, 3], []]
    site.sql("UPDATE folders SET trashed = TRUE, owner = 3 WHERE id = 2")
    assert [site.allowed(user, "edit", Folder) for user in (ANN, CY)] == [[1], []]
    assert [site.allowed(user, "show", Folder) for user in (BOB, CY)] == [[], [2, 3]]


@pytest.mark.parametrize(
    "titled",
    [
        lambda title: Post.title == title,
        lambda title: Post.title.in_([title]),
        lambda title: Post.team.has(Team.posts.any(Post.title == title)),
        lambda title: (Post.id > 0) & text("title = :title").bindparams(title=title),
    ],
)
def test_a_query_that_shares_a_clause_with_a_rule_cannot_change_the_rule(site, acl, titled):
    public = titled("50% off")
    acl.bind(Post, "post", live=True, roles={"reader": public})
    with site.Session() as session:
        for clause, expected in [(public, [1]), (titled(""), [])]:  # the second comes from SQLAlchemy's cache
            assert session.scalars(select(Post.id).where(clause, acl.filter(None, "show", Post))).all() == expected


def test_the_filter_beside_a_nested_with_clause(blog, acl, database_url):
    other, early = aliased(Post), select(Post.id).where(Post.id < 3).cte(nesting=True)
    inner = select(other.id).join(early, early.c.id == other.id).where(acl.filter(ANN, "edit", other))
    with blog.Session() as session:
        assert session.scalars(select(Post.id).where(Post.id.in_(inner), acl.filter(BOB, "show", Post))).all() == [1]


def test_rules_that_look_at_other_rows_of_their_table(make_site):
    class Base(DeclarativeBase):
        pass

    class Note(Base):
        __tablename__ = "notes"
        id: Mapped[int] = mapped_column(primary_key=True)
        author: Mapped[int]
        topic: Mapped[int]
        up_id: Mapped[int | None] = mapped_column(ForeignKey("notes.id"))
        up: Mapped["Note"] = relationship(remote_side=id)

    notes = [Note(id=1, author=1, topic=1), Note(id=2, author=2, topic=1), Note(id=3, author=3, topic=2, up_id=1)]
    site, other = make_site(Base.metadata, notes), aliased(Note)
    mistaken = {"reader": lambda user, note: note.up.has((Note.author == user.id) & (Note.topic == note.topic))}
    with pytest.raises(InvalidInputError, match=r"aliased\(Note\)"):
        site.acl.bind(Note, "note", live=True, roles=mistaken)
    roles = {
        "reader": lambda user, note: exists().where(other.topic == note.topic, other.author == user.id),
        "author": lambda user, note: note.up.has(Note.author == user.id),
    }
    site.acl.bind(Note, "note", live=True, roles=roles)
    assert [site.allowed(user, "show", Note) for user in (BOB, CY)] == [[1, 2], [3]]
    assert site.allowed(ANN, "edit", Note) == [3]


def test_a_relationship_to_some_of_the_users(make_site):
    class Base(DeclarativeBase):
        pass

    class Person(Base):
        __tablename__ = "people"
        id: Mapped[int] = mapped_column(primary_key=True)
        active: Mapped[bool]

    active = aliased(Person, select(Person).where(Person.active).subquery())

    class Note(Base):
        __tablename__ = "notes"
        id: Mapped[int] = mapped_column(ForeignKey("people.id"), primary_key=True)
        author = relationship(active, primaryjoin=lambda: Note.id == active.id, viewonly=True)

    site = make_site(Base.metadata, [Person(id=1, active=True), Person(id=2, active=False)], [Note(id=1), Note(id=2)])
    site.acl.bind_users(Person)
    site.acl.bind(Note, "note", live=True, roles={"author": Note.author})
    assert [site.allowed(user, "edit", Note) for user in (ANN, BOB)] == [[1], []]


def test_a_tracked_row_that_is_not_stored_yet_is_advised_sync(site, acl):
    """`add_object` would put it under SITE, away from the denies on its own parent."""
    acl.bind(Team, "team")
    acl.bind(Post, "post", live=True, parent=Post.team)
    for name in ("team:1", "post:1"):
        assert "acl.sync(session)" in acl.check(ANN, "show", name).explain()
