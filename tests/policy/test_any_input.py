"""Seeded properties: any input gives a policy or a located error, at a linear cost."""

import re

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from acl_middleware.errors import PolicyError
from acl_middleware.policy import Policy, load_policy
from tests.policy.loading import steps

# Each example overwrites the same file, so the fixture need not be fresh.
examples = settings(max_examples=100, deadline=None, database=None, suppress_health_check=list(HealthCheck))

TOKENS = [*"={}[],.:\"'\\#!<>/ \t\né0a", "_(", ")", "<a>", '"""', " = {", "actions", "access_restrictions", "#!merge"]
soup = st.lists(st.sampled_from(TOKENS), max_size=30).map("".join)
SAMPLES = {
    "p.conf": "access_restrictions = { a/b = { r = { parameters = { id = { value = !0, type = int } }, operator = OR,\n"
    'actions = { x } } } }\nuser_actions = { g = { actions = { x = { label = _("X"), default = 1 } } } }',
    "p.toml": '[controllers.a.actions]\nx = { requires = ["read"] }\n'
    '[routes]\n"GET /{id:int}" = { action = "x", object = "a:{id}" }',
    "p.json": '{"actions": {"x": {"allow": ["everyone"]}},\n"routes": {"GET /{id}": {"action": "x"}}}',
}
files = pytest.mark.parametrize("name", SAMPLES)


def outcome(source):
    try:
        return load_policy(source)
    except PolicyError as error:
        return error.problems


def is_policy_or_located(source, place):
    result = outcome(source)
    return isinstance(result, Policy) or (bool(result) and all(re.match(place, text) for text in result))


@files
@seed(1)
@examples
@given(content=st.binary(max_size=40) | soup)
def test_any_bytes(write, name, content):
    assert is_policy_or_located(write(name, content), rf"{name}:")


@files
@seed(2)
@examples
@given(at=st.integers(0, 200), dropped=st.integers(0, 12), added=st.lists(st.sampled_from(TOKENS), max_size=3))
def test_any_slip_in_a_good_file(write, name, at, dropped, added):
    text = SAMPLES[name]
    at %= len(text)
    assert is_policy_or_located(write(name, text[:at] + "".join(added) + text[at + dropped :]), rf"{name}:\d+")


WORDS = ["a", "b", "a::a", "*", "", "read", "site", "a:{id}", "{", "!0", "int", "public", "role:a", "value", "type"]
values = st.recursive(
    st.sampled_from([*WORDS, None, True, 0, 10**300, float("nan"), b"x"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from([*WORDS, 1]), inner, max_size=2),
    max_leaves=4,
)


def table(*keys, of=values):
    return st.dictionaries(st.sampled_from(keys), of, max_size=3)


rules = st.lists(table("allow_if_any", "deny_if_all"), max_size=2)
actions = table("a", "b", of=table("requires", "allow", "hook", "title", "expand_types") | table("before", of=rules))
parts = st.one_of(
    table("mode", "permissions", "roles", "actions", "controllers", "routes", "restrictions"),
    table("actions", of=actions),
    table("controllers", of=table("a", "b", of=table("extends", "module", "hide") | table("actions", of=actions))),
    table("routes", of=table("GET /{id}", "WS /", "/", of=table("action", "object", "within", "restriction"))),
    table("restrictions", of=table("a", "a/b", of=table("r", of=table("actions", "operator", "parameters")))),
)


@seed(3)
@examples
@given(st.lists(parts, max_size=3))
def test_any_dicts(source):
    assert is_policy_or_located(source, r"policy\[\d\]: ")


@pytest.mark.parametrize(
    ("name", "frame"),
    [("p.conf", "a = %"), ("p.conf", "a = { % }"), ("p.conf", "a = { b = %, }"), ("p.toml", "a = '''%'''")],
)
@seed(4)
@settings(examples, max_examples=25)
@given(unit=st.lists(st.sampled_from([*TOKENS, "k = v,", "k = { v }\n"]), min_size=1, max_size=4).map("".join))
def test_cost_is_linear_in_the_length_of_a_file(write, name, frame, unit):
    short, long = (steps(outcome, write(name, frame.replace("%", unit * count))) for count in (40, 160))
    assert long < 4.5 * short
