"""The demo's behaviour, the same under both frameworks."""

import re
from contextlib import closing

import httpx
import pytest
from sqlalchemy import select, text
from starlette.testclient import TestClient

from acl_middleware.testing import assert_allowed, assert_refused, assert_routes_covered
from demo_app import flask_app, starlette_app
from demo_app.models import Article
from demo_app.newsroom import Newsroom
from demo_app.people import PEOPLE
from demo_app.seed import seed

NEWS, SPORT, OPINION = "/folders/1", "/folders/2", "/folders/3"
PUBLISHED, NEWS_DRAFT, SPORT_DRAFT = "/articles/1", "/articles/10", "/articles/11"
STORY = {"title": "Seal on the slipway", "body": "It stayed for lunch."}


@pytest.fixture
def app(framework, newsroom):
    return {"flask": flask_app, "starlette": starlette_app}[framework].create_app(newsroom)


@pytest.fixture
def send(framework, app):
    if framework == "flask":
        client = httpx.Client(transport=httpx.WSGITransport(app), base_url="http://testserver")
    else:
        client = TestClient(app, follow_redirects=False)

    def send(person, request, /, *, accept="text/html", files=None, **form):
        headers = {"Accept": accept, "Cookie": f"demo_user={person or ''}"}
        return client.request(*request.split(), headers=headers, data=form or None, files=files)

    with client:
        yield send


@pytest.fixture
def refused(send, newsroom):
    """Send a request that must change nothing."""

    def rows():
        with newsroom.engine.connect() as connection:
            return connection.execute(select(Article)).all(), newsroom.acl.history(limit=1)

    def refused(status, person, request, /, **form):
        before = rows()
        response = send(person, request, **form)
        assert response.status_code == status
        assert rows() == before
        return response.text

    return refused


def readers(send, article):
    return {person for person in (None, *PEOPLE) if send(person, f"GET {article}").status_code == 200}


def listed(response):
    return [int(number) for number in re.findall(r'<h2><a href="/articles/(\d+)"', response.text)]


def test_every_route_is_mapped(app, newsroom):
    assert_routes_covered(app)
    assert not newsroom.acl.policy.warnings


def test_the_editorial_workflow(send, refused):
    article = send("wanda", f"POST {NEWS}/new", **STORY).headers["location"]
    insiders = {"wanda", "edith", "dana", "morgan"}
    assert readers(send, article) == insiders
    assert send("wanda", f"POST {article}/edit", title="Two seals", body="").status_code == 303
    assert "Two seals" not in refused(404, "will", f"POST {article}/edit", **STORY)
    assert "article::publish is not granted" in refused(403, "wanda", f"POST {article}/publish")

    assert send("edith", f"POST {article}/publish").status_code == 303
    assert readers(send, article) == {None, *PEOPLE}
    assert "Two seals" in send(None, "GET /").text
    assert "write is missing" in refused(403, "wanda", f"POST {article}/edit", **STORY)

    assert send("edith", f"POST {article}/withdraw").status_code == 303
    assert readers(send, article) == insiders
    assert send("edith", f"POST {article}/delete").status_code == 303
    assert readers(send, article) == set()


def test_a_new_article_with_a_reused_key_starts_clean(send):
    first = send("wanda", f"POST {NEWS}/new", **STORY).headers["location"]
    send("edith", f"POST {first}/publish")
    send("edith", f"POST {first}/delete")
    assert send("will", f"POST {NEWS}/new", **STORY).headers["location"] == first
    assert readers(send, first) == {"will", "edith", "dana", "morgan"}


def test_who_may_write_for_which_desk(send, refused):
    for person, desk in [(None, NEWS), ("wanda", OPINION), ("sam", NEWS)]:
        refused(403, person, f"GET {desk}/new")
        refused(403, person, f"POST {desk}/new", **STORY)
    for person, desk in [("will", NEWS), ("dana", OPINION), ("sam", SPORT)]:
        assert send(person, f"GET {desk}/new").status_code == 200
        assert send(person, f"POST {desk}/new", **STORY).status_code == 303


def test_a_desk_manager_rules_that_desk_only(send, refused):
    assert send("sam", f"POST {SPORT_DRAFT}/publish", breaking="yes").status_code == 303
    refused(404, "sam", f"POST {NEWS_DRAFT}/publish")
    refused(403, "sam", f"POST {PUBLISHED}/delete")


def test_authors_and_desks_follow_the_rows(send, refused, newsroom):
    with newsroom.engine.begin() as connection:
        connection.execute(text("UPDATE articles SET author_id = 'will' WHERE id = 10"))
        connection.execute(text("UPDATE desk_staff SET folder_id = 3 WHERE folder_id = 1 AND person_id = 'wanda'"))
        connection.execute(text("UPDATE folders SET head_id = CASE id WHEN 1 THEN 'sam' END"))
        connection.execute(text("UPDATE people SET is_chief = FALSE"))
    assert readers(send, NEWS_DRAFT) == {"will", "edith", "dana", "sam"}
    refused(404, "sam", f"POST {SPORT_DRAFT}/publish")
    refused(403, "wanda", f"POST {NEWS}/new", **STORY)
    assert send("wanda", f"POST {OPINION}/new", **STORY).status_code == 303


def test_breaking_news_is_restricted(send, refused, newsroom):
    assert "break news" in refused(403, "edith", f"POST {NEWS_DRAFT}/publish", breaking="yes")
    refused(400, "edith", f"POST {NEWS_DRAFT}/publish", breaking=["no", "yes"])
    assert send("edith", f"POST {NEWS_DRAFT}/publish?breaking=yes").status_code == 303
    assert not newsroom.article(10).breaking
    assert send("dana", f"POST {SPORT_DRAFT}/publish", breaking="yes").status_code == 303
    assert newsroom.article(11).breaking


@pytest.mark.parametrize(
    ("person", "drafts"), [(None, []), ("wanda", [10]), ("sam", [11]), ("edith", [12, 11, 10])], ids=str
)
def test_lists_are_filtered_and_paged(send, person, drafts):
    visible = [*drafts, *range(9, 0, -1)]
    first, second = (send(person, f"GET /?page={page}") for page in (1, 2))
    assert (listed(first), listed(second)) == (visible[:6], visible[6:])
    assert f"can read {len(visible)} articles" in first.text
    assert listed(send(person, "GET /?page=99")) == visible[6:]
    assert listed(send(person, f"GET {SPORT}")) == [number for number in visible if number in (11, 9, 5, 2)]


def test_a_page_says_what_is_allowed_and_why(send):
    page = send("wanda", f"GET {NEWS_DRAFT}").text
    verdicts = re.findall(r'<li class="(allowed|refused)">.*?<strong>(.*?)</strong>', page, re.S)
    assert [label for verdict, label in verdicts if verdict == "allowed"] == ["Read", "Edit"]
    assert "article::edit is granted to group:writers" in page
    assert "Only Dana, Edith, Morgan, Wanda." in page


def test_the_api(send, refused):
    assert send("wanda", f"GET /api{NEWS_DRAFT}").json()["you_may"] == ["display", "edit"]
    assert refused(403, "wanda", f"DELETE /api{NEWS_DRAFT}", accept="*/*").startswith("403 Forbidden\nRefused:")
    assert send("edith", f"DELETE /api{NEWS_DRAFT}").status_code == 204
    refused(404, "edith", f"GET /api{NEWS_DRAFT}")


def test_only_managers_reach_the_admin_pages(send):
    for person in (None, *PEOPLE):
        response = send(person, "GET /acl/")
        assert response.status_code == (200 if person in ("sam", "morgan") else 403), person


def test_bad_input_is_named_and_changes_nothing(refused):
    assert "headline must have" in refused(400, "wanda", f"POST {NEWS}/new", title=" ")
    assert "story must have" in refused(400, "wanda", f"POST {NEWS_DRAFT}/edit", title="A", body="a" * 10_001)
    assert "plain text" in refused(400, "wanda", f"POST {NEWS}/new", title="a\0")
    assert "must" in refused(400, "wanda", f"POST {NEWS}/new", files={"title": ("title.txt", b"A")})
    assert "page must be" in refused(400, None, "GET /?page=last")
    assert "person must be" in refused(400, None, "POST /sign-in", person="nobody")
    for address in ("/nowhere", "/static/nothing.css", f"/articles/{10**30}"):
        assert "404 Not Found" in refused(404, "morgan", f"GET {address}")


def test_text_stays_text(send):
    article = send("wanda", f"POST {NEWS}/new", title='"><i>Café', body="</textarea><i>").headers["location"]
    for address in ("/", article, f"{article}/edit"):
        page = send("wanda", f"GET {address}").text
        assert "&lt;i&gt;Café" in page
        assert "<i>" not in page


@pytest.mark.parametrize(("back", "expected"), [(PUBLISHED, PUBLISHED), ("//example.invalid", "/"), ("", "/")])
def test_signing_in_leads_back_within_the_site(send, back, expected):
    response = send(None, "POST /sign-in", person="will", back=back)
    assert (response.headers["location"], response.cookies["demo_user"]) == (expected, "will")


def test_a_kept_database_is_seeded_once(database_url):
    with closing(Newsroom(database_url)) as newsroom:
        seed(newsroom)
        newsroom.withdraw(1)
    with closing(Newsroom(database_url)) as newsroom:
        seed(newsroom)
        assert_refused(newsroom.acl, None, "display", "article:1")
        assert_allowed(newsroom.acl, "user:wanda", "edit", "article:1")
        assert newsroom.articles("user:edith", 1).total == 12
