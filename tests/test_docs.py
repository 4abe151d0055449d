"""The examples in the README and the docs run, and their links lead somewhere.

A `toml` block whose first line is `# <name>.toml` is written to that file, and every `toml` block is a whole policy.
The `python` blocks of a page run in order, as one script, in an empty folder.
"""

import os
import re
import subprocess
import sys
import textwrap
import tomllib
from collections import Counter
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

import pytest

from acl_middleware.policy import load_policy
from tests.support.needs import PROJECT

PAGES = [PROJECT / "README.md", PROJECT / "CHANGELOG.md", *sorted((PROJECT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^(?P<indent> *)(?P<fence>`{3,})(?P<language>[^`\n]*)\n(?P<code>.*?)^ *(?P=fence) *$", re.M | re.S)
LINK = re.compile(r"""\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)="([^"]+)\"""", re.M)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(PROJECT).as_posix())


class Block(NamedTuple):
    language: str
    code: str
    line: int


def blocks_of(page):
    text = page.read_text(encoding="utf-8")
    return [
        Block(found["language"].strip(), textwrap.dedent(found["code"]), text.count("\n", 0, found.start("code")) + 1)
        for found in FENCE.finditer(text)
    ]


def script_of(page):
    """Files are written when the page reaches them, so a later block may replace one. Tracebacks quote the page."""
    steps = []
    for block in blocks_of(page):
        if block.language == "toml" and (named := re.match(r"# ([\w.-]+\.toml)\b", block.code)):
            steps.append(f"__import__('pathlib').Path({named[1]!r}).write_text({block.code!r}, encoding='utf-8')")
        elif block.language == "python":
            padded = "\n" * (block.line - 1) + block.code
            steps.append(f"exec(compile({padded!r}, {str(page)!r}, 'exec'))")
    return "\n".join(steps)


def run_examples(page, folder):
    """In a process of its own, because examples register models, set up logging and start threads.

    The script is imported, so that what an example keeps for `__main__`, such as serving for ever, does not run.
    """
    (folder / "example.py").write_text(script_of(page), encoding="utf-8")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("ACL_")}
    command = [sys.executable, "-X", "utf8", "-c", "import example"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=180)


def prose_of(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ +(.+?) *$", prose_of(page), re.M)
    texts = (re.sub(r"\[(.*?)\]\(.*?\)", r"\1", heading).lower() for heading in headings)
    counts = Counter(re.sub(r"[^\w\- ]", "", text).replace(" ", "-") for text in texts)
    return {f"{slug}-{n}" if n else slug for slug, count in counts.items() for n in range(count)}


def links_of(page):
    """Each relative link, with the file that it names and its anchor."""
    for groups in LINK.findall(re.sub(r"`[^`\n]*`", "", prose_of(page))):
        url = urlsplit(link := "".join(groups))
        if not url.scheme:
            yield link, (page.parent / unquote(url.path) if url.path else page).resolve(), unquote(url.fragment)


def broken_links(page):
    return [
        link
        for link, target, anchor in links_of(page)
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors_of(target))
    ]


@every_page
def test_the_examples_run(page, tmp_path):
    result = run_examples(page, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr


@every_page
def test_each_toml_block_is_a_policy(page):
    for block in blocks_of(page):
        if block.language == "toml":
            try:
                load_policy(tomllib.loads(block.code))
            except Exception as error:
                pytest.fail(f"{page.name}:{block.line}: {error}")


@every_page
def test_no_block_escapes_by_its_language(page):
    assert [b.line for b in blocks_of(page) if b.language not in ("python", "toml", "text", "sh")] == []
    assert "```" not in prose_of(page)


@every_page
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_the_readme_lists_every_page():
    linked = {target for _, target, _ in links_of(PAGES[0])}
    assert [page.name for page in PAGES[1:] if page not in linked] == []


def test_a_failing_example_is_caught_at_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```toml\n# a.toml\n```\n\n```python\ntext = open('a.toml').read()\n```\n\n"
        "- Then:\n  ```python\n  assert not text\n  ```\n"
    )
    result = run_examples(page, tmp_path)
    assert result.returncode == 1
    assert 'page.md", line 11' in result.stderr
    assert "AssertionError" in result.stderr


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `acl.aio` calls\n[a](#the-aclaio-calls) [b](page.md#calls) ![`c`](gone.png) `d[e](f)`\n")
    assert broken_links(page) == ["page.md#calls", "gone.png"]
