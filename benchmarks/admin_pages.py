"""Time the admin pages on 100,000 objects: `python -m benchmarks.admin_pages [sqlite] [postgresql] [mariadb]`."""

import logging
import statistics
import sys
import tempfile
import time
from pathlib import Path

from acl_middleware import ACL, ROOT, SITE
from tests.admin.newsroom import POLICY, make_app
from tests.admin.visitors import Visitor, client_of
from tests.support.databases import scratch

ADMINS = {"maria": "root role", "chief": "admin of 100,000", "sam": "admin of 500"}
PAGES = {
    "tree": "",
    "search, many hits": "?q=article",
    "search, no hit": "?q=nothing",
    "object": "object?name=folder:7",
    "object with 50,000 children": "object?name=folder:archive",
    "why": "why?user=u7&action=edit&object=article:7",
    "history": "history",
    "history of a party": "history?party=user:u7",
    "groups": "groups",
    "party": "party?name=group:g7",
}


def fill(tx):
    """Half of the articles lie in one folder and half in 100. Each has a grant, and 10,000 users are in groups."""
    tx.assign("user:maria", "manager", ROOT)
    tx.grant("user:chief", "admin", SITE)
    for key in (*range(100), "archive"):
        tx.add_object(f"folder:{key}")
        tx.grant(f"group:g{key}", "read", f"folder:{key}")
    tx.grant("user:sam", "admin", "folder:7")
    for number in range(10_000):
        tx.add_member(f"group:g{number % 100}", member=f"user:u{number}")
    for number in range(100_000):
        tx.add_object(f"article:{number}", parent=f"folder:{number % 100 if number < 50_000 else 'archive'}")
    for number in range(100_000):
        tx.grant(f"user:u{number % 10_000}", "write", f"article:{number}")


def milliseconds(request):
    times = []
    for _ in range(5):
        start = time.perf_counter()
        status = request().status_code
        times.append(time.perf_counter() - start)
    return f"{statistics.median(times) * 1000:.0f}" if status == 200 else "-"


def saving(visitor):
    """A grant or its revocation, with the page that follows, on the highest object that the admin manages."""
    page = visitor.open("object", name=SITE)
    page = page if page.status == 200 else visitor.open("object", name="folder:7")
    times = []
    for effect in ("grant", "") * 3:
        start = time.perf_counter()
        page = page.save(("user:bo", "write", effect))
        times.append(time.perf_counter() - start)
        assert "Saved." in page.text, page.problem
    return f"{statistics.median(times[::2]) * 1000:.0f}"


def measure(acl):
    app = make_app("flask", acl)
    visitors = [Visitor(client_of(app), user) for user in ADMINS]
    print("median ms", *ADMINS.values(), sep=" | ")
    for title, address in PAGES.items():
        cells = (milliseconds(lambda v=v, a=address: v.client.get(f"/acl/{a}", headers=v.headers)) for v in visitors)
        print(title, *cells, sep=" | ", flush=True)
    print("save a grant", *map(saving, visitors), sep=" | ")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for database in sys.argv[1:] or ["sqlite"]:
        with tempfile.TemporaryDirectory() as folder, scratch(database, Path(folder)) as url:
            acl = ACL(url, POLICY)
            acl.migrate()
            with acl.transaction() as tx:
                fill(tx)
            print(f"\n{database}")
            measure(acl)
            acl.close()
