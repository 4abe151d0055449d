"""Plain SQLAlchemy models. They know nothing of access control."""

from sqlalchemy import ForeignKey, String, Text
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

TITLE_LENGTH = 120
BODY_LENGTH = 10_000


class Base(DeclarativeBase):
    pass


class Folder(Base):
    """A desk of the newsroom."""

    __tablename__ = "folders"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(40))


class Article(Base):
    __tablename__ = "articles"

    id: Mapped[int] = mapped_column(primary_key=True)
    folder_id: Mapped[int] = mapped_column(ForeignKey(Folder.id))
    folder: Mapped[Folder] = relationship(lazy="joined", innerjoin=True)
    author: Mapped[str | None] = mapped_column(String(40))
    title: Mapped[str] = mapped_column(String(TITLE_LENGTH))
    body: Mapped[str] = mapped_column(Text)
    published: Mapped[bool] = mapped_column(default=False)
    breaking: Mapped[bool] = mapped_column(default=False)
