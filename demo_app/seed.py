"""Who may do what, and some articles to try it on."""

import tomllib
from pathlib import Path

from sqlalchemy import select

from acl_middleware import SITE
from demo_app.forms import Story
from demo_app.models import Folder, Person
from demo_app.newsroom import Newsroom
from demo_app.people import PEOPLE

ARTICLES = Path(__file__).with_name("articles.toml")


def seed(newsroom: Newsroom) -> None:
    """Fill a newsroom, unless it has been filled before."""
    with newsroom.sessions.begin() as session:
        if session.scalar(select(Folder).limit(1)):
            return
        people = {name: Person(id=name, job=job, is_chief=name == "morgan") for name, job in PEOPLE.items()}
        session.add_all(people.values())
        session.flush()
        editors = [people["edith"], people["dana"]]
        writers = [people["wanda"], people["will"], *editors]
        desks = [
            Folder(name="News", staff=writers),
            Folder(name="Sport", staff=writers, head_id="sam"),
            Folder(name="Opinion", staff=editors),
        ]
        session.add_all(desks)
        access = newsroom.acl.using(session)

        # Groups nest: a duty editor is an editor, and an editor is a writer.
        access.add_member("group:writers", member="user:wanda")
        access.add_member("group:writers", member="user:will")
        access.add_member("group:writers", member="group:editors")
        access.add_member("group:editors", member="user:edith")
        access.add_member("group:editors", member="group:duty-editors")
        access.add_member("group:duty-editors", member="user:dana")

        # The object tier: what a party holds, and where. `create` comes with a place on a desk's staff.
        access.grant("everyone", "read", SITE)

        # The action tier: what a party may do. Both tiers must pass, so `write` on a draft does not publish it.
        access.grant_action("role:staff", "folder::create_article")
        access.grant_action("group:writers", "article::edit")
        for action in ("article::publish", "article::withdraw", "article::delete"):
            access.grant_action("group:editors", action)
        access.grant_action("group:duty-editors", "break news")

        # The workflow: each step replaces the article's grants with its template.
        draft = {"role:author": ["read", "write"], "group:editors": ["read", "write"]}
        access.set_template("folder::create_article", draft)
        access.set_template("article::publish", {"everyone": ["read"], "group:editors": ["write"]})
        access.set_template("article::withdraw", draft)

    desk_ids = {desk.name: desk.id for desk in desks}
    for sample in tomllib.loads(ARTICLES.read_text(encoding="utf-8"))["articles"]:
        article_id = newsroom.create(desk_ids[sample["desk"]], sample["author"], Story(sample["title"], sample["body"]))
        if not sample.get("draft"):
            newsroom.publish(article_id)
