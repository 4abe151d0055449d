import json

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from acl_middleware.policy.collectiveaccess.syntax import parse_conf
from acl_middleware.policy.report import Report
from tests.policy.loading import mistake


def parsed(text):
    """The file as plain values, where a block is a dict with its bare items under None; and its warnings."""

    def plain(content):
        if isinstance(content, str):
            return content
        items = {None: [item.content for item in content.items]} if content.items else {}
        return {key: plain(value.content) for key, value in content.pairs.items()} | items

    report = Report()
    top = parse_conf(text, "p.conf", report)
    report.raise_mistakes()
    return {key: plain(value.content) for key, value in top.items()}, report.log_warnings()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a = x, y = {z}\nb=2", {"a": "x, y = {z}", "b": "2"}),
        ("a =\nb = 1", {"a": "", "b": "1"}),
        ("a = [x, y,]", {"a": {None: ["x", "y"]}}),
        ("a =\n# note\n{ b = 1, c }", {"a": {"b": "1", None: ["c"]}}),
        ("a = { # note }\n b = 1, # note {\n c = { } # note\n d = 2\n # note\n}", {"a": {"b": "1", "c": {}, "d": "2"}}),
        ('a = { b = "= { } [ ] ,\nmore" }', {"a": {"b": "= { } [ ] ,\nmore"}}),
        (r'a = { b = x\,y, c = "\"q\"" }', {"a": {"b": "x,y", "c": '"q"'}}),
        ('a = { b = _("x (y), z"), c = _(x, y), d = _(x) }', {"a": {"b": "x (y), z", "c": "x, y", "d": "x"}}),
        ('a = { b = _("the "new" desk") }', {"a": {"b": "the new desk"}}),
        (
            "m = desk\na = { <m>/x = <m> <later> }\nlater = 1",
            {"m": "desk", "a": {"desk/x": "desk <later>"}, "later": "1"},
        ),
        ("a = { b = 1 }\n#!merge\na = { c = 2 }", {"a": {"b": "1", "c": "2"}}),
    ],
)
def test_syntax(text, expected):
    assert parsed(text) == (expected, [])


@pytest.mark.parametrize(
    ("text", "expected", "told"),
    [
        ("a = { b = = { c } }", {"b": {None: ["c"]}}, "p.conf:1:11: The '=' after 'b' is doubled"),
        ("a = { b = 1,\nb = 2 }", {"b": "2"}, "p.conf:2:1: Duplicate key 'b'"),
        ("a = { b = 1 # one\n}", {"b": "1 # one"}, "p.conf:1:11: A '#' after a value"),
    ],
)
def test_what_loads_with_a_warning(text, expected, told):
    top, (warning,) = parsed(text)
    assert top == {"a": expected}
    assert warning.startswith(told)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("a = {\n b = { c }\n", "p.conf:1:5: Unbalanced brace"),
        ("a = { b }\n}", "p.conf:2:1: Unbalanced brace"),
        ("a = { b ]", "p.conf:1:9: Unbalanced brace"),
        ("a = {\n b = 1\n c = 2\n}", "p.conf:2:7: A comma is missing after '1'"),
        ("a = { b\n c }", "p.conf:1:8: A comma is missing after 'b'"),
        ("a = { b = 1 c = 2 }", "p.conf:1:15: Unexpected '='"),
        ('a = { b = "x }', "p.conf:1:11: This quote is never closed"),
        ("words", "p.conf:1:1: Expected a pair"),
    ],
)
def test_errors_have_line_and_column(write, text, told):
    assert mistake(write("p.conf", text)).startswith(told)


def test_indentation_points_to_the_missing_brace(write):
    text = "a = {\n\tb = {\n\t\tc = {\n\t\t\tx\n\t},\n\td = { }\n}"
    assert "Look at line 3" in mistake(write("p.conf", text))


texts = st.text('ab é={}[],#"\\_()', min_size=1, max_size=6).map(str.strip).filter(bool)
trees = st.recursive(texts, lambda inner: st.dictionaries(texts, inner, max_size=3), max_leaves=10)


@seed(1)
@settings(max_examples=100, deadline=None, database=None)
@given(trees, st.sampled_from([" ", "\n\t", "\n# {,\n"]), st.sampled_from(["", ","]))
def test_what_is_written_is_read_back(tree, gap, last_comma):
    def written(value):
        if isinstance(value, str):
            return json.dumps(value, ensure_ascii=False)
        pairs = f",{gap}".join(f"{written(key)} = {written(inner)}" for key, inner in value.items())
        return f"{{{gap}{pairs}{last_comma}{gap}}}"

    assert parsed(f"top = {written(tree)}") == ({"top": tree}, [])
