"""An application whose objects, roles and users are its own rows."""

from sqlalchemy import ForeignKey, String, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

POLICY = {
    "permissions": {"audit": []},
    "roles": {
        "superuser": {"root": True},
        "lead": {"grants": ["admin"]},
        "member": {"grants": ["read"]},
        "author": {"grants": ["read", "write"]},
        "auditor": {"grants": ["audit"]},
        "recused": {"denies": ["write"]},
        "trashed": {"denies": ["write"]},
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
    "routes": {"GET /health": "public", "GET /articles/{id}": {"action": "show", "object": "post:{id}"}},
}


class Base(DeclarativeBase):
    pass


class User(Base):
    __tablename__ = "people"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(50))
    is_superuser: Mapped[bool] = mapped_column(default=False)
    team_id: Mapped[int | None] = mapped_column(index=True)


class Team(Base):
    __tablename__ = "teams"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(50))
    lead_id: Mapped[int | None] = mapped_column(ForeignKey("people.id"), index=True)
    members: Mapped[list[User]] = relationship(primaryjoin="foreign(User.team_id) == Team.id")


class Post(Base):
    __tablename__ = "posts"
    id: Mapped[int] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(String(50))
    team_id: Mapped[int] = mapped_column(ForeignKey("teams.id"), index=True)
    author_id: Mapped[int | None] = mapped_column(ForeignKey("people.id"), index=True)
    recused_id: Mapped[int | None] = mapped_column(ForeignKey("people.id"), index=True)
    trashed: Mapped[bool] = mapped_column(default=False)


def groups(user):
    return select(Team.name).join(Team.members).where(User.id == user.id)


def bound(acl):
    acl.bind_users(User, label=User.name, roles={"superuser": User.is_superuser}, groups=groups)
    acl.bind(Team, "team", live=True, label=Team.name, roles={"lead": Team.lead_id, "member": Team.members})
    roles = {"author": Post.author_id, "recused": Post.recused_id, "trashed": Post.trashed}
    acl.bind(Post, "post", live=True, parent=Post.team_id, label=Post.title, roles=roles)
    return acl


def create(acl, engine):
    Base.metadata.create_all(engine)
    acl.migrate()
    acl.set_lease(0)


def fill(acl, engine):
    """Ann (1) is a superuser. Ben (2) leads team 1, in which Cy (3) wrote post 4. Dee (4) has nothing."""
    create(acl, engine)
    people = [User(id=1, name="Ann", is_superuser=True), User(id=2, name="Ben"), User(id=3, name="Cy", team_id=1)]
    posts = [Post(id=4, title="Four goals", team_id=1, author_id=3), Post(id=10, title="Ten tips", team_id=1)]
    with Session(engine) as session:
        for rows in (
            [*people, User(id=4, name="Dee")],
            [Team(id=1, name="Sport", lead_id=2), Team(id=2, name="Food")],
            [*posts, Post(id=7, title="Seven tips", team_id=2)],
        ):
            session.add_all(rows)
            session.flush()
        session.commit()
