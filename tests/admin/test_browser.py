"""The pages in Chromium, against a real server."""

import shutil
import socket
import threading

import pytest
import uvicorn

from tests.admin.newsroom import EVERY_PAGE, LATER
from tests.support.needs import need

HOSTILE = "<img src=x onerror=\"document.title='ran'\">'{{7*7}}&amp;/\\?#%41\r\n\u202e\U0001f600 "


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    need(path, "Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def framework():
    return "starlette"


@pytest.fixture
def origin(app):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none", loop="asyncio"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        thread.join()


@pytest.fixture
def tab(browser, origin):
    contexts, violations = [], []

    def open_as(user, address, **options):
        contexts.append(browser.new_context(base_url=f"{origin}/acl/", **options))
        contexts[-1].add_cookies([{"name": "user", "value": user, "url": origin}])
        page = contexts[-1].new_page()
        page.on("console", lambda message: "Content Security" in message.text and violations.append(message.text))
        page.on("request", lambda request: request.url.startswith(origin) or violations.append(request.url))
        page.goto(f"./{address}")
        return page

    yield open_as
    for context in contexts:
        context.close()
    assert violations == []


def tab_to(page, label):
    target = page.get_by_label(label, exact=True)
    for _ in range(150):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError(f"The keyboard does not reach {label}.")


def test_a_grant_by_keyboard_alone(acl, tab):
    page = tab("sam", "object?name=folder:football")
    assert not page.get_by_text("Unsaved changes").is_visible()
    assert page.get_by_label("publish for the new row").is_disabled()
    tab_to(page, "Name of the new row")
    page.keyboard.type("user:bo")
    tab_to(page, "write for the new row")
    page.keyboard.type("g")
    assert page.get_by_text("Unsaved changes").is_visible()
    tab_to(page, "Last day of changed cells")
    page.keyboard.press("Enter")
    page.get_by_text("is not a known user").wait_for()
    tab_to(page, "Confirm")
    page.keyboard.press("Enter")
    page.get_by_role("status").wait_for()
    assert acl.permissions("user:bo", "article:cup-final") == {"read", "write"}


def test_two_admins_and_one_cell(acl, tab):
    first, second = (tab(user, "object?name=folder:sport") for user in ("maria", "sam"))
    first.get_by_label("write for group:editors").select_option(label="New expiry")
    first.get_by_label("Last day of changed cells").fill("2090-06-30")
    first.get_by_label("Time (UTC)").first.fill("17:00")
    first.get_by_role("button", name="Save changes").click()
    first.get_by_role("button", name="Confirm").click()
    first.get_by_role("status").wait_for()
    second.get_by_label("write for group:editors").select_option(index=1)
    second.get_by_role("button", name="Save changes").click()
    assert "Nothing was saved" in second.get_by_role("alert").inner_text()
    assert acl.history(limit=1)[0].details["expires"] == LATER.isoformat()
    second.get_by_role("button", name="Save changes").click()
    second.get_by_role("button", name="Confirm").click()
    second.get_by_role("status").wait_for()
    assert "write" not in acl.permissions("user:ada", "folder:sport")


def test_every_page_fits_a_phone_and_labels_its_controls(acl, tab):
    long = "x" * 200
    with acl.transaction() as tx:
        tx.add_object(f"article:{long}", parent="folder:sport")
        tx.grant(f"user:{long}", "read", "folder:sport")
        tx.add_member(f"group:{long}", member="group:editors")
    page = tab("maria", "", viewport={"width": 360, "height": 740}, has_touch=True)
    unlabelled = "controls => controls.filter(c => !c.labels.length && !c.ariaLabel).map(c => c.outerHTML)"
    for address in (*EVERY_PAGE, f"object?name=article:{long}"):
        page.goto(f"./{address}")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, address
        clipped = "cards => cards.filter(card => card.scrollWidth > card.clientWidth).length"
        assert page.locator(".card").evaluate_all(clipped) == 0, address
        assert page.locator("input:not([type=hidden]), select").evaluate_all(unlabelled) == []
        assert page.locator(".top").evaluate("top => getComputedStyle(top).display") == "flex"


def test_on_a_phone_each_row_of_the_matrix_shows_all_that_it_holds(tab):
    page = tab("maria", "object?name=folder:sport", viewport={"width": 360, "height": 740}, has_touch=True)
    for cell in page.locator(".matrix select, .matrix .pill").all():
        box = cell.bounding_box()
        assert box["x"] >= 0 and box["x"] + box["width"] <= 360
    assert page.get_by_label("admin for user:sam").locator("..").locator(".column").inner_text() == "admin"
    assert page.locator(".inherited tr", has_text="group:staff").inner_text().split()[-2:] == ["create", "Grant"]


def test_any_name_stays_text_and_survives_a_form(acl, tab):
    name, group = f"article:{HOSTILE}", f"group:{HOSTILE}"
    with acl.transaction(actor=HOSTILE) as tx:
        tx.add_object(name, parent="folder:sport", creator=f"user:{HOSTILE}")
        tx.define_role(HOSTILE, "folder:sport")
        tx.define_access_type("<img src=x>", ["read"])
        tx.add_member(group, member="group:editors")
        tx.set_template("article::publish", {group: ["<img src=x>"]})
        tx.grant_action(group, "article::edit")
        for obj in (name, "folder:sport"):
            tx.grant(group, "write", obj)
            tx.assign(group, HOSTILE, obj)
    page = tab("maria", "")
    for address in (*EVERY_PAGE[:-3], "history", "?q=<img src=x", "object?name=<img src=x>"):
        page.goto(f"./{address}")
        text = page.locator("body").inner_text()
        assert "<img src=x" in text and "\u202e" not in text, address
        assert page.locator("img").count() == 0

    page.goto("./?q=img")
    page.locator(".tree a").click()
    page.get_by_label("write for group:<img").select_option(index=1)
    page.get_by_role("button", name="Save changes").click()
    page.get_by_role("button", name="Confirm").click()
    page.get_by_role("button", name="Remove role:<img").click()
    page.get_by_role("button", name="Confirm").click()
    page.get_by_role("status").wait_for()
    assert [(line.verb, line.party, line.object) for line in acl.history(limit=2)] == [
        ("unassign", group, name),
        ("revoke", group, name),
    ]
