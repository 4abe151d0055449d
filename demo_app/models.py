"""Plain SQLAlchemy models. They know nothing of access control."""

from sqlalchemy import Column, ForeignKey, String, Table, Text
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

TITLE_LENGTH = 120
BODY_LENGTH = 10_000


class Base(DeclarativeBase):
    pass


class Person(Base):
    __tablename__ = "people"

    id: Mapped[str] = mapped_column(String(40), primary_key=True)
    job: Mapped[str] = mapped_column(String(40))
    is_chief: Mapped[bool] = mapped_column(default=False)


desk_staff = Table(
    "desk_staff",
    Base.metadata,
    Column("folder_id", ForeignKey("folders.id"), primary_key=True),
    Column("person_id", ForeignKey(Person.id), primary_key=True),
)


class Folder(Base):
    """A desk of the newsroom."""

    __tablename__ = "folders"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(40))
    head_id: Mapped[str | None] = mapped_column(ForeignKey(Person.id))
    staff: Mapped[list[Person]] = relationship(secondary=desk_staff)


class Article(Base):
    __tablename__ = "articles"

    id: Mapped[int] = mapped_column(primary_key=True)
    folder_id: Mapped[int] = mapped_column(ForeignKey(Folder.id))
    folder: Mapped[Folder] = relationship(lazy="joined", innerjoin=True)
    author_id: Mapped[str | None] = mapped_column(ForeignKey(Person.id))
    title: Mapped[str] = mapped_column(String(TITLE_LENGTH))
    body: Mapped[str] = mapped_column(Text)
    published: Mapped[bool] = mapped_column(default=False)
    breaking: Mapped[bool] = mapped_column(default=False)
