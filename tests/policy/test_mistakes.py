"""How parts combine, and how mistakes are told."""

from pathlib import Path

import pytest

from acl_middleware.policy import load_policy
from tests.policy.loading import mistake, mistakes

FAULTY = """\
mode = "enforced"

[controllers.article]
hidden = true

[controllers.article.actions]
display = { requires = "raed" }
delete.allow = [
    "everyone",  # a comment with ] and "
    "anonymus",
]

[routes]
"GET /articles/{id}" = { action = "dispaly", object = "article:{id}" }
"""


def test_all_mistakes_come_at_once_with_file_line_key_and_suggestion(write):
    found = {text.rsplit(": ", 1)[0]: text.split()[-1] for text in mistakes(write("p.toml", FAULTY))}
    assert found == {
        "p.toml:1: mode": "'enforce'?",
        "p.toml:4: controllers.article.hidden": "'hide'?",
        "p.toml:7: controllers.article.actions.display.requires[0]": "'read'?",
        "p.toml:10: controllers.article.actions.delete.allow[1]": "'anonymous'?",
        'p.toml:14: routes."GET /articles/{id}".action': "'display'?",
    }


def test_json_mistakes_have_lines(write):
    text = '{\n "actions": {\n  "a": {"requires": [\n   "read",\n   "rite"]}}}'
    assert mistake(write("p.json", text)).startswith("p.json:5: actions.a.requires[1]: ")


def test_an_unreadable_part_does_not_hide_the_others(write):
    found = mistakes([write("a.toml", "= 1"), "gone.json", {"mood": 1}, 7])
    assert sorted(text.split(":")[0] for text in found) == ["a.toml", "gone.json", "policy[2]", "policy[3]"]


@pytest.mark.parametrize(
    ("part", "meant"),
    [
        ({"route": {}}, "routes"),
        ({"roles": {"a": {"titel": "A"}}}, "title"),
        ({"controllers": {"a": {"extend": "*"}}}, "extends"),
        ({"actions": {"a": {"require": []}}}, "requires"),
        ({"actions": {"a": {}}, "routes": {"GET /": {"action": "a", "objet": "site"}}}, "object"),
        ({"restrictions": {"a": {"r": {"actions": [], "operater": "OR"}}}}, "operator"),
        ({"restrictions": {"a": {"r": {"actions": [], "parameters": {"id": {"value": 1, "typ": "int"}}}}}}, "type"),
    ],
)
def test_unknown_keys(part, meant):
    text = mistake(part)
    assert "Unknown key" in text
    assert text.endswith(f"Did you mean {meant!r}?")


@pytest.mark.parametrize(
    ("part", "told"),
    [
        ({"roles": []}, "Expected a table, not a list"),
        ({"roles": {"a": {"root": "false"}}}, "true or false, without quotes"),
        ({"actions": {"a": None}}, "not None"),
        ({"actions": {"a": {"allow": "everyone"}}}, "Did you mean ['everyone']?"),
        ({"actions": {"a": {"title": "\ud800"}}}, "unpaired surrogate"),
        ({"actions": {"a::b": {}}}, "cannot contain '::'"),
        ({1: {}}, "A key must be a text"),
    ],
)
def test_values_of_the_wrong_form(part, told):
    assert told in mistake(part)


@pytest.mark.parametrize(
    "part",
    [
        {"mode": "report"},
        {"permissions": {"comment": []}},
        {"roles": {"editor": {}}},
        {"actions": {"a": {}}},
        {"controllers": {"c": {"actions": {"a": {}}}}},
        {"controllers": {"c": {"hide": True}}},
        {"routes": {"GET /": "public"}},
        {"restrictions": {"a": {"rule": {"actions": []}}}},
    ],
)
def test_a_thing_declared_twice_names_both_places(part):
    text = mistake([part, part])
    assert text.startswith("policy[1]: ")
    assert "declared twice; the other is at policy[0]: " in text


def test_parts_refer_to_one_another_in_any_order(write):
    parts = [
        Path(write("a.toml", '[routes]\n"GET /{id}" = { action = "show", object = "page:{id}" }')),
        write("b.json", '{"controllers": {"page": {"actions": {"show": {"requires": "peek"}}}}}'),
        {"permissions": {"peek": []}, "controllers": {"page": {"hide": True}}},
    ]
    for order in (parts, parts[::-1]):
        policy = load_policy(order)
        assert policy.action("show", "page").requires == ("peek",)
        assert policy.controllers["page"].hide


def test_a_name_cannot_forge_a_line_of_the_message():
    assert mistake({"x\ny\x1b[0m": 1}).isprintable()


@pytest.mark.parametrize("typo", ["cna_edit_417", "can_edit_417s", "CAN_EDIT_417"])
def test_the_nearest_of_many_names_is_found(typo):
    actions = {f"can_{verb}_{n}": {} for verb in ("add", "edit") for n in range(500)}
    assert "Did you mean 'can_edit_417'?" in mistake({"actions": actions, "routes": {"GET /": {"action": typo}}})
