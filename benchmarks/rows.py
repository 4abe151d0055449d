"""Facts from rows, beside the queries that an application would write by hand for the same rule."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from functools import partial
from random import Random
from time import perf_counter
from typing import Any

from sqlalchemy import ForeignKey, String, create_engine, event, func, insert, or_, select, true, update
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

from acl_middleware import ACL, ROOT
from benchmarks import ours
from benchmarks.report import Result
from benchmarks.timing import in_turns, verified

POLICY = {
    "roles": {
        "author": {"grants": ["read", "write"]},
        "reader": {"grants": ["read"]},
        "member": {"grants": ["read"]},
        "lead": {"grants": ["read", "write"]},
        "superuser": {"root": True},
    },
    "controllers": {
        "team": {},
        "post": {
            "actions": {
                "show": {"requires": "read", "allow": ["everyone"]},
                "edit": {"requires": "write", "allow": ["authenticated"]},
            }
        },
    },
}
USERS, TEAMS, SHARES = 10_000, 1000, 10_000
TYPICAL = range(100, 105)
SUPERUSER, MANY_SHARES, TEN_ROWS = 1, 2, 3


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    is_superuser: Mapped[bool]


class Seat(Base):
    __tablename__ = "seats"
    team_id: Mapped[int] = mapped_column(ForeignKey("teams.id"), primary_key=True)
    user_id: Mapped[int] = mapped_column(ForeignKey("users.id"), primary_key=True, index=True)
    kind: Mapped[str] = mapped_column(String(10))


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)
    seats: Mapped[list[Seat]] = relationship(viewonly=True)
    members: Mapped[list[User]] = relationship(secondary="seats", viewonly=True)


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(String(100))
    team_id: Mapped[int] = mapped_column(ForeignKey("teams.id"), index=True)
    author_id: Mapped[int] = mapped_column(ForeignKey("users.id"), index=True)
    published: Mapped[bool] = mapped_column(index=True)


class Share(Base):
    """What the hand-written side keeps in place of stored grants."""

    __tablename__ = "shares"
    user_id: Mapped[int] = mapped_column(primary_key=True)
    post_id: Mapped[int] = mapped_column(primary_key=True)


def bound(database: Any, **options: Any) -> ACL:
    def lead(user: Any, team: Any) -> Any:
        return team.seats.any((Seat.user_id == user.id) & (Seat.kind == "lead"))

    acl = ACL(database, POLICY, **options)
    acl.bind_users(User, roles={"superuser": User.is_superuser})
    acl.bind(Team, "team", live=True, roles={"member": Team.members, "lead": lead})
    acl.bind(Post, "post", live=True, parent=Post.team_id, roles={"author": Post.author_id, "reader": Post.published})
    return acl


def load(url: str, posts: int) -> None:
    rng, engine = Random(1), create_engine(url)
    ordinary = range(10, USERS + 1)
    seats = [(team, user, n) for user in ordinary for n, team in enumerate(rng.sample(range(1, TEAMS + 1), 3))]
    shares = {(rng.choice(ordinary), rng.randint(1, posts)) for _ in range(SHARES)}
    shares |= {(MANY_SHARES, post) for post in rng.sample(range(1, posts + 1), 5000)}
    authors = dict.fromkeys(rng.sample(range(1, posts + 1), 10), TEN_ROWS)
    Base.metadata.create_all(engine)
    with engine.begin() as connection:
        connection.execute(insert(User), [{"id": n, "is_superuser": n == SUPERUSER} for n in range(1, USERS + 1)])
        connection.execute(insert(Team), [{"id": n} for n in range(1, TEAMS + 1)])
        kinds = ("lead", "plain", "plain")
        connection.execute(insert(Seat), [{"team_id": t, "user_id": u, "kind": kinds[n]} for t, u, n in seats])
        connection.execute(insert(Share), [{"user_id": user, "post_id": post} for user, post in shares])
        rows = [
            {
                "title": f"Post {n}",
                "team_id": rng.randint(1, TEAMS),
                "author_id": authors.get(n) or rng.choice(ordinary),
                "published": False,
            }
            for n in range(1, posts + 1)
        ]
        connection.execute(insert(Post), rows)
    with closing(bound(engine)) as acl:
        acl.migrate()
        with acl.transaction() as tx:
            for user, post in sorted(shares):
                tx.grant(f"user:{user}", "read", f"post:{post}")
    engine.dispose()


class Site:
    def __init__(self, url: str) -> None:
        self.url, self.engine = url, create_engine(url)
        self.acl = bound(self.engine)

    def publish(self, percent: int) -> None:
        with self.engine.begin() as connection:
            wanted = Post.id * 37 % 100 < percent
            connection.execute(update(Post).where(Post.published != wanted).values(published=wanted))
        ours.analyze(self.url)

    def by_hand(self, user: int, action: str, *, members_write: bool = False) -> Any:
        if user == SUPERUSER:  # the application has the user's row at hand
            return true()
        teams = select(Seat.team_id).where(Seat.user_id == user)
        if action == "edit":
            return or_(
                Post.author_id == user, Post.team_id.in_(teams if members_write else teams.where(Seat.kind == "lead"))
            )
        shared = select(Share.post_id).where(Share.user_id == user)
        return or_(Post.author_id == user, Post.published, Post.team_id.in_(teams), Post.id.in_(shared))

    def by_filter(self, user: int, action: str) -> Any:
        return self.acl.filter(f"user:{user}", action, Post)

    def page(self, condition: Callable[..., Any], *question: Any) -> list[int]:
        with Session(self.engine) as session:
            query = select(Post).where(condition(*question)).order_by(Post.id.desc()).limit(50)
            return [post.id for post in session.scalars(query)]

    def count(self, condition: Callable[..., Any], *question: Any) -> list[int]:
        with Session(self.engine) as session:
            return list(session.scalars(select(func.count()).select_from(Post).where(condition(*question))))

    def check_by_hand(self, user: int, key: int) -> bool:
        with Session(self.engine) as session:
            post = session.get_one(Post, key)
            seat = session.scalar(select(Seat.kind).where(Seat.team_id == post.team_id, Seat.user_id == user))
            return post.author_id == user or seat == "lead"

    def lists(self, what: str, users: Any, action: str = "show", **hand: bool) -> Iterator[Result]:
        by_hand = partial(self.by_hand, **hand)
        for name, run in (("first page", self.page), ("COUNT", self.count)):
            cases = [((user, action), run(by_hand, user, action)) for user in users]
            trials = {way: partial(verified, partial(run, way), cases, 0.05) for way in (self.by_filter, by_hand)}
            for trial in trials.values():  # a server plans a statement anew for its first several executions
                for _ in range(3):
                    trial()
            taken = list(in_turns(trials, rounds=5).values())
            yield Result(f"{name}, {what}", taken[0], "by hand", taken[1])

    def checks(self, what: str, posts: int) -> Iterator[Result]:
        rng = Random(2)
        with Session(self.engine) as session:
            some = [session.get_one(Post, rng.randint(1, posts)) for _ in range(200)]
            pairs = [(rng.choice([post.author_id, rng.randint(10, USERS)]), post.id) for post in some]
        cases = [(pair, self.check_by_hand(*pair)) for pair in pairs]

        def check(acl: ACL, user: int, key: int) -> bool:
            return acl.check(f"user:{user}", "edit", f"post:{key}").allowed

        with closing(bound(self.engine, cache_size=0)) as cold:
            ways = {"warm": partial(check, self.acl), "cold": partial(check, cold), "hand": self.check_by_hand}
            taken = in_turns({name: partial(verified, way, cases, 0.05) for name, way in ways.items()}, rounds=5)
        yield Result(f"a check{what}", taken["warm"], "by hand", taken["hand"])
        yield Result(f"a check with no stored fact cached{what}", taken["cold"], "by hand", taken["hand"])

    def inserts(self) -> Iterator[Result]:
        def one() -> None:
            with Session(self.engine) as session, session.begin():
                session.add(Post(title="New", team_id=1, author_id=10, published=False))

        def statements() -> int:
            seen: list[object] = []
            event.listen(self.engine, "before_cursor_execute", count := lambda *_: seen.append(None))
            one()
            event.remove(self.engine, "before_cursor_execute", count)
            return len(seen)

        def seconds() -> float:
            start = perf_counter()
            for _ in range(200):
                one()
            return (perf_counter() - start) / 200

        seconds()
        ours_, counted = seconds(), statements()
        self.acl.close()
        yield Result("inserting a row", ours_, "no ACL", seconds())
        yield Result("inserting a row", counted, "no ACL", statements(), unit="statements")


def measure(new_database: Callable[[], AbstractContextManager[str]], posts: int = 100_000) -> Iterator[Result]:
    """Other sizes than 100,000 posts get only the main measures."""
    size = "" if posts == 100_000 else f", {posts:,} posts"
    with new_database() as url:
        load(url, posts)
        site = Site(url)
        try:
            if not size:
                site.publish(0)
                yield from site.lists("a user who sees ten rows", [TEN_ROWS])
            site.publish(1)
            yield from site.lists(f"1% published{size}", TYPICAL)
            yield from site.checks(size, posts)
            if not size:
                yield from site.lists("a user with 5,000 shares", [MANY_SHARES])
                yield from site.lists("a superuser", [SUPERUSER])
                site.acl.grant("role:member", "write", ROOT)
                yield from site.lists("a stored grant to a role on ROOT", TYPICAL, "edit", members_write=True)
                site.acl.revoke("role:member", "write", ROOT)
            site.publish(80)
            yield from site.lists(f"80% published{size}", TYPICAL)
            if not size:
                yield from site.inserts()
        finally:
            site.acl.close()
            site.engine.dispose()
