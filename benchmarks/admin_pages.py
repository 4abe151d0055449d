"""Time the admin pages on 100,000 objects: `python -m benchmarks.admin_pages [sqlite] [postgresql] [mariadb]`."""

import itertools
import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path

from sqlalchemy import create_engine, insert, text

from acl_middleware import ACL, ROOT, SITE
from tests.admin import teams
from tests.admin.newsroom import POLICY, make_app
from tests.admin.visitors import Visitor, client_of
from tests.support.databases import scratch

PAGES = {
    "tree": "",
    "search, many hits": "?q={child}",
    "search, no hit": "?q=nothing",
    "object": "object?name={parent}:7",
    "object with 50,000 children": "object?name={parent}:100",
    "why": "why?user=7&action=edit&object={child}:7",
    "what a user of 500 objects can do": "access?user=7",
    "what a root role can do": "access?user=10001",
    "who can reach an object": "reach?name={child}:7",
    "history": "history",
    "users": "users",
    "groups": "groups",
    "party": "party?name=group:g7",
    "CSV of a user of 500 objects": "access?user=7&format=csv",
}
RECEIVERS = itertools.count(1)
ADMINS = {"10001": "root role", "10002": "admin of 100,000", "10003": "admin of 500"}


def parent_of(number):
    """Half of the objects lie under one parent, and half under 100."""
    return number % 100 if number < 50_000 else 100


def fill_stored(acl, engine):
    """Each article has a grant, and 10,000 users are in 100 groups."""
    acl.migrate()
    with acl.transaction() as tx:
        tx.assign("user:10001", "manager", ROOT)
        tx.grant("user:10002", "admin", SITE)
        tx.grant_action("authenticated", "content::edit")
        for key in range(101):
            tx.add_object(f"folder:{key}")
            tx.grant(f"group:g{key}", "read", f"folder:{key}")
        tx.grant("user:10003", "admin", "folder:7")
        for number in range(10_000):
            tx.add_member(f"group:g{number % 100}", member=f"user:{number}")
        for number in range(100_000):
            tx.add_object(f"article:{number}", parent=f"folder:{parent_of(number)}")
        for number in range(100_000):
            tx.grant(f"user:{number % 10_000}", "write", f"article:{number}")


def fill_live(acl, engine):
    """Each post has an author, and 10,000 users are in 100 teams."""
    teams.create(teams.bound(acl), engine)
    people = [
        {"id": n, "name": f"Person {n}", "team_id": n % 100 or None, "is_superuser": n == 10_001}
        for n in range(1, 10_004)
    ]
    owners = [{"id": n, "name": f"g{n}", "lead_id": 10_003 if n == 7 else None} for n in range(1, 102)]
    posts = [
        {"id": n, "title": f"Title {n}", "team_id": parent_of(n) or 101, "author_id": n % 10_000 or None}
        for n in range(1, 100_001)
    ]
    with engine.begin() as connection:
        for model, rows in ((teams.User, people), (teams.Team, owners), (teams.Post, posts)):
            connection.execute(insert(model), rows)
    acl.grant("user:10002", "admin", SITE)


def milliseconds(request, rounds=3):
    """Medians, by the clock and of this process's processor time."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter(), time.process_time()
        if not request():
            return "-"
        times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
    return " / ".join(f"{statistics.median(each) * 1000:.0f}" for each in zip(*times, strict=True))


def saving(visitor, parent):
    """A grant, with the page that follows, on the highest object that the admin manages."""
    page = visitor.open("object", name=SITE)
    pages = [page if page.status == 200 else visitor.open("object", name=f"{parent}:7")]

    def save():
        pages.append(pages[-1].save((f"user:{next(RECEIVERS)}", "write", "grant")))
        assert "Saved." in pages[-1].text, pages[-1].problem
        return True

    return milliseconds(save)


def measure(acl, **names):
    app = make_app("flask", acl)
    visitors = [Visitor(client_of(app), user) for user in ADMINS]
    print("ms: clock / processor", *ADMINS.values(), sep=" | ")
    for title, address in PAGES.items():
        url = f"/acl/{address.format(**names)}"
        cells = (milliseconds(lambda v=v, url=url: v.client.get(url, headers=v.headers).is_success) for v in visitors)
        print(title, *cells, sep=" | ", flush=True)
    print("save a grant", *(saving(visitor, names["parent"]) for visitor in visitors), sep=" | ")


KINDS = {
    "stored": (POLICY, fill_stored, {"parent": "folder", "child": "article"}),
    "live": (teams.POLICY, fill_live, {"parent": "team", "child": "post"}),
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for database in sys.argv[1:] or ["sqlite"]:
        for kind, (policy, fill, names) in KINDS.items():
            with tempfile.TemporaryDirectory() as folder, scratch(database, Path(folder)) as url:
                engine, acl = create_engine(url), ACL(url, policy)
                fill(acl, engine)
                if database == "postgresql":
                    with engine.begin() as connection:
                        connection.execute(text("ANALYZE"))
                print(f"\n{database}, {kind} objects")
                measure(acl, **names)
                acl.close()
                engine.dispose()
