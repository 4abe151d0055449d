"""The demo as `make demo` and `make demo-asgi` start it."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
from itertools import takewhile

import httpx
import pytest
from click.testing import CliRunner
from playwright.sync_api import expect, sync_playwright

from demo_app.__main__ import main
from tests.support.needs import PROJECT, need

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@pytest.fixture
def welcome(framework, tmp_path):
    """Run the server, and give what it printed. It must stop cleanly and leave no file behind."""
    command = [sys.executable, "-m", "demo_app", framework, "--port", "0"]
    environment, log = {**os.environ, "TMPDIR": str(tmp_path)}, tmp_path / "log"
    with (
        log.open("w") as errors,
        subprocess.Popen(
            command, cwd=PROJECT, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True
        ) as run,
    ):
        try:
            printed = "".join(takewhile(lambda line: "Ctrl+C" not in line, run.stdout))
            assert printed, log.read_text()
            yield printed
        finally:
            run.terminate()
            try:
                run.wait(30)
            finally:
                run.kill()
    assert run.returncode == 0
    assert "Traceback" not in log.read_text()
    assert not list(tmp_path.glob("newsroom-*"))


def test_the_printed_curl_lines_do_what_they_say(welcome):
    statuses = []
    for line in re.findall(r"^ +curl .*", welcome, re.M):
        _, url, *rest = shlex.split(line, comments=True)
        options = dict(zip(rest[::2], rest[1::2], strict=True))
        headers = {"Cookie": options["-b"]} if "-b" in options else {}
        response = httpx.request(options.get("-X", "GET"), url, headers=headers, timeout=60, trust_env=False)
        statuses.append(response.status_code)
    assert statuses == [200, 404, 200, 403]


def test_the_tour_in_a_browser(welcome):
    need(CHROMIUM, "Chromium")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=CHROMIUM) as browser:
        page = browser.new_page(viewport={"width": 390, "height": 800})

        def press(name):
            with page.expect_navigation():
                page.get_by_role("button", name=re.compile(name)).click()

        heading = page.get_by_role("heading", level=1)
        page.goto(re.search(r"http://[\d.:]+", welcome)[0])
        press("^Wanda")
        press("^Write for News$")
        page.get_by_label("Headline").fill("Seal on the slipway")
        press("^Save$")
        expect(page.locator(".draft")).to_be_visible()
        press("^Will")
        expect(heading).to_have_text("404 Not Found")
        press("^Edith")
        press("^Publish as breaking: try anyway$")
        expect(page.locator(".explanation")).to_contain_text("break news")
        press("^Dana")
        press("^Publish as breaking$")
        press("^Visitor")
        expect(heading).to_have_text("Seal on the slipway")
        expect(page.locator(".breaking")).to_have_css("text-transform", "uppercase")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        page.get_by_role("link", name="Manage access").click()
        expect(heading).to_have_text("403 Forbidden")
        press("^Morgan")
        expect(page).to_have_url(re.compile("/acl/$"))


def test_a_busy_port_is_explained():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        result = CliRunner().invoke(main, ["--port", str(busy.getsockname()[1])])
    assert result.exit_code == 1
    assert "Choose another with --port" in result.output


def test_a_database_that_cannot_be_opened_is_explained(tmp_path):
    result = CliRunner().invoke(main, ["--port", "0", "--database", f"sqlite:///{tmp_path}/no/such.db"])
    assert result.exit_code == 1
    assert "Cannot open the database" in result.output
