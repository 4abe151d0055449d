from flask_login import UserMixin
from sqlalchemy import Column, ForeignKey, String, Text
from sqlalchemy.orm import Mapped, mapped_column, relationship

from blog.extensions import acl, db, login

memberships = db.Table(
    "membership",
    Column("team_id", ForeignKey("team.id"), primary_key=True),
    Column("user_id", ForeignKey("user.id"), primary_key=True, index=True),
)


class User(UserMixin, db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    username: Mapped[str] = mapped_column(String(64), unique=True)
    password_hash: Mapped[str] = mapped_column(String(256))
    is_superuser: Mapped[bool] = mapped_column(default=False)
    teams: Mapped[list["Team"]] = relationship(secondary=memberships, back_populates="members")

    @staticmethod
    def named(username):
        return db.session.scalar(db.select(User).filter_by(username=username))


class Team(db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(64))
    owner_id: Mapped[int] = mapped_column(ForeignKey(User.id), index=True)
    members: Mapped[list[User]] = relationship(secondary=memberships, back_populates="teams")


class Post(db.Model):
    id: Mapped[int] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(String(140))
    body: Mapped[str] = mapped_column(Text)
    published: Mapped[bool] = mapped_column(default=False, index=True)
    author_id: Mapped[int] = mapped_column(ForeignKey(User.id), index=True)
    team_id: Mapped[int | None] = mapped_column(ForeignKey(Team.id), index=True)
    author: Mapped[User] = relationship()
    team: Mapped[Team | None] = relationship()


@login.user_loader
def load_user(id):
    return db.session.get(User, int(id))


acl.bind_users(User, label=User.username, roles={"superuser": User.is_superuser})
acl.bind(Team, "team", live=True, label=Team.name, roles={"owner": Team.owner_id, "member": Team.members})
acl.bind(Post, "post", live=True, parent=Post.team, roles={"owner": Post.author_id, "reader": Post.published})
