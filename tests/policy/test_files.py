"""Files as editors and Windows save them."""

import json
import tomllib
from dataclasses import replace

import pytest

from acl_middleware.policy import load_policy
from tests.policy.loading import mistake, warning

TOML = """\
# Rédaction
[actions]
"éditer" = { title = "編集 Правка" }

[restrictions."rédaction".staff]
actions = ["éditer"]
"""
CONF = """\
# Rédaction
user_actions = {
  desk = { actions = { éditer = { label = _("編集 Правка") } } }
}
access_restrictions = {
  rédaction = { staff = { actions = { éditer } } }
}
"""
TEXTS = {"toml": TOML, "json": json.dumps(tomllib.loads(TOML), indent=2, ensure_ascii=False), "conf": CONF}
SAVED = {
    "clean": lambda text: text,
    "mark": lambda text: text.encode("utf-8-sig"),
    "two marks": lambda text: "\ufeff\ufeff" + text,
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(" = ", "\t=\t").replace("  ", "\t"),
    "stray spaces": lambda text: text.replace("\n", "  \n ").replace('"éditer"', '" éditer "'),
    "no last line end": str.rstrip,
    "ctrl-z": lambda text: text + "\x1a",
}
formats = pytest.mark.parametrize("extension", TEXTS)


def meaning(source):
    policy = load_policy(source)
    return policy.controllers, [replace(rule, location="") for rule in policy.restrictions], policy.warnings


@formats
@pytest.mark.parametrize("variant", SAVED)
def test_a_variant_gives_the_same_policy(write, extension, variant):
    assert meaning(write(f"p.{extension}", SAVED[variant](TEXTS[extension]))) == meaning(tomllib.loads(TOML))


@formats
def test_an_upper_case_extension(write, extension):
    assert meaning(write(f"P.{extension.upper()}", TEXTS[extension])) == meaning(tomllib.loads(TOML))


@formats
def test_a_legacy_code_page_is_named_and_never_guessed(write, extension):
    text = mistake(write(f"p.{extension}", TEXTS[extension].encode("cp1252", "replace")))
    assert text.startswith(f"p.{extension}:3:")
    assert "legacy code page" in text


def test_a_legacy_code_page_in_a_comment_is_harmless(write):
    assert load_policy(write("p.toml", '# Rédaction\nmode = "report"'.encode("cp1252"))).mode == "report"


@formats
@pytest.mark.parametrize("content", ["", "\ufeff", " \r\n"])
def test_an_empty_file_loads_with_a_warning(write, extension, content):
    assert warning(write(f"p.{extension}", content)) == f"p.{extension}: The file declares nothing."


@pytest.mark.parametrize(
    ("name", "content", "place", "told"),
    [
        ("p.json", '{"roles": {"a": {},\n"a": {}}}', "p.json:2: roles.a", "given twice"),
        ("p.json", '{"mode": "enforce", "mode": "report"}', "p.json:1: mode", "given twice"),
        ("p.json", '{"mode": "report",\n}', "p.json:", "not valid JSON"),
        ("p.json", "[]", "p.json", "Expected a table"),
        ("p.json", '{"mode": ' + "9" * 5000 + "}", "p.json", "too many digits"),
        ("p.toml", "[roles]\n[roles]\n", "p.toml:2:", "declared twice"),
        ("p.toml", "mode = “report”", "p.toml:1:8", "curly quotes"),
        ("p.toml", 'mode =\xa0"report"', "p.toml:1:7", "U+00A0"),
        ("p.toml", "mode".encode("utf-16")[:-1], "p.toml", "damaged at byte"),
        ("p.toml", "# one\n" + "\0", "p.toml:2", "NUL"),
        ("p.toml.txt", "", "p.toml.txt", ".toml, .json or .conf"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_unreadable_files(write, name, content, place, told):
    text = mistake(write(name, content))
    assert text.startswith(place)
    assert told in text


def test_a_missing_file_suggests_its_neighbour(write):
    write("policy.toml", "")
    assert "Did you mean 'policy.toml'?" in mistake("polcy.toml")


def test_a_folder_is_not_a_file(tmp_path):
    (tmp_path / "p.toml").mkdir()
    assert "cannot be read" in mistake(tmp_path / "p.toml")
