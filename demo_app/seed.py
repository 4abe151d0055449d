"""Who may do what, and some articles to try it on."""

import tomllib
from pathlib import Path

from sqlalchemy import select

from acl_middleware import ROOT, SITE
from demo_app.forms import Story
from demo_app.models import Folder
from demo_app.newsroom import Newsroom

ARTICLES = Path(__file__).with_name("articles.toml")


def seed(newsroom: Newsroom) -> None:
    """Fill a newsroom, unless it has been filled before."""
    with newsroom.sessions.begin() as session:
        if session.scalar(select(Folder).limit(1)):
            return
        news, sport, opinion = desks = [Folder(name=name) for name in ("News", "Sport", "Opinion")]
        session.add_all(desks)
        access = newsroom.acl.using(session)

        # Groups nest: a duty editor is an editor, and an editor is a writer.
        access.add_member("group:writers", member="user:wanda")
        access.add_member("group:writers", member="user:will")
        access.add_member("group:writers", member="group:editors")
        access.add_member("group:editors", member="user:edith")
        access.add_member("group:editors", member="group:duty-editors")
        access.add_member("group:duty-editors", member="user:dana")

        # A manager passes every check, but only on the subtree where the role is assigned.
        access.assign("user:sam", "role:manager", sport)
        access.assign("user:morgan", "role:manager", ROOT)

        # The object tier: what a party holds, and where.
        access.grant("everyone", "read", SITE)
        access.grant("group:writers", "create", news)
        access.grant("group:writers", "create", sport)
        access.grant("group:editors", "create", opinion)

        # The action tier: what a party may do. Both tiers must pass, so `write` on a draft does not publish it.
        for action in ("folder::create_article", "article::edit"):
            access.grant_action("group:writers", action)
        for action in ("article::publish", "article::withdraw", "article::delete"):
            access.grant_action("group:editors", action)
        access.grant_action("group:duty-editors", "break news")

        # The workflow: each step replaces the article's grants with its template.
        draft = {"creator": ["read", "write"], "group:editors": ["read", "write"]}
        access.set_template("folder::create_article", draft)
        access.set_template("article::publish", {"everyone": ["read"], "group:editors": ["write"]})
        access.set_template("article::withdraw", draft)

    desk_ids = {desk.name: desk.id for desk in desks}
    for entry in tomllib.loads(ARTICLES.read_text(encoding="utf-8"))["articles"]:
        article_id = newsroom.create(desk_ids[entry["desk"]], entry["author"], Story(entry["title"], entry["body"]))
        if not entry.get("draft"):
            newsroom.publish(article_id)
