"""The application's logic.

Nothing here checks access, because the guard has done so before a view runs. What is left is to list only what
the caller may see, and to change the grants in the same transaction as the rows.
"""

import math
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import create_engine, func, make_url, select
from sqlalchemy.orm import sessionmaker

from acl_middleware import ACL, Principal
from demo_app.forms import Story
from demo_app.models import Article, Base, Folder, Person

POLICY = Path(__file__).with_name("policy.toml")
PAGE_SIZE = 6

Caller = Principal | str | None
"""A request's principal, a name such as `user:wanda`, or None for a visitor."""


class Listing(NamedTuple):
    articles: list[Article]
    total: int
    page: int
    pages: int


class Newsroom:
    def __init__(self, database_url: str) -> None:
        # psycopg would name its prepared statements, which a pooler such as PgBouncer mixes up between workers.
        unprepared = {"prepare_threshold": None} if make_url(database_url).get_driver_name() == "psycopg" else {}
        self.engine = create_engine(database_url, connect_args=unprepared)
        self.sessions = sessionmaker(self.engine, expire_on_commit=False)
        Base.metadata.create_all(self.engine)
        self.engine.dispose()  # a server may fork after this, and workers must not share the demo's own connection

        self.acl = ACL(self.engine, policy=POLICY)
        self.acl.migrate()
        # Who holds a role is read from the rows. The built-in `manager` passes every check where it is held.
        self.acl.bind_users(Person, label=Person.job, roles={"manager": Person.is_chief})
        self.acl.bind(Folder, "folder", label=Folder.name, roles={"staff": Folder.staff, "manager": Folder.head_id})
        self.acl.bind(
            Article, "article", parent=Article.folder, label=Article.title, roles={"author": Article.author_id}
        )
        # The workflow stores grants on every article anyway, so the models are tracked and not live.
        self.acl.track(self.sessions)

    def close(self) -> None:
        self.acl.close()
        self.engine.dispose()

    def folders(self, caller: Caller) -> list[Folder]:
        with self.sessions() as session:
            query = select(Folder).where(self.acl.filter(caller, "list", Folder)).order_by(Folder.id)
            return list(session.scalars(query))

    def articles(self, caller: Caller, page: int, folder: Folder | None = None) -> Listing:
        """The database filters, counts and pages, so no page comes up short and no count gives a draft away."""
        wanted = [self.acl.filter(caller, "display", Article)]
        if folder is not None:
            wanted.append(Article.folder_id == folder.id)
        with self.sessions() as session:
            total = session.execute(select(func.count()).select_from(Article).where(*wanted)).scalar_one()
            pages = max(1, math.ceil(total / PAGE_SIZE))
            page = min(page, pages)
            query = select(Article).where(*wanted).order_by(Article.id.desc())
            found = session.scalars(query.limit(PAGE_SIZE).offset((page - 1) * PAGE_SIZE))
            return Listing(list(found), total, page, pages)

    def folder(self, folder_id: int) -> Folder:
        with self.sessions() as session:
            return session.get_one(Folder, folder_id)

    def article(self, article_id: int) -> Article:
        with self.sessions() as session:
            return session.get_one(Article, article_id)

    def create(self, folder_id: int, author_id: str | None, story: Story) -> int:
        """The draft inherits nothing from its desk: it starts with the grants of the `create_article` template."""
        with self.sessions.begin() as session:
            folder = session.get_one(Folder, folder_id)
            article = Article(folder=folder, author_id=author_id, title=story.title, body=story.body)
            session.add(article)
            self.acl.using(session).add_object(article, parent=folder, via="create_article")
        return article.id

    def edit(self, article_id: int, story: Story) -> None:
        with self.sessions.begin() as session:
            article = session.get_one(Article, article_id)
            article.title, article.body = story

    def publish(self, article_id: int, *, breaking: bool = False) -> None:
        with self.sessions.begin() as session:
            article = session.get_one(Article, article_id)
            article.published, article.breaking = True, breaking
            self.acl.using(session).apply_template(article, "publish")

    def withdraw(self, article_id: int) -> None:
        with self.sessions.begin() as session:
            article = session.get_one(Article, article_id)
            article.published = article.breaking = False
            self.acl.using(session).apply_template(article, "withdraw")

    def delete(self, article_id: int) -> None:
        """The model is tracked, so the object and its grants go with the row."""
        with self.sessions.begin() as session:
            session.delete(session.get_one(Article, article_id))
