import pytest

from acl_middleware.policy import load_policy
from acl_middleware.policy.requests import Condition
from tests.policy.loading import mistake


def restricted(path="desk", **rule):
    return {"actions": {"a": {}, "b": {}}, "restrictions": {path: {"rule": {"actions": ["a"], **rule}}}}


def test_a_rule():
    source = restricted("/Desk/Save", actions=["a", "b"], operator="or", parameters={"type": "photo"})
    (rule,) = load_policy(source).restrictions
    assert (rule.name, rule.segments, rule.actions) == ("rule", ("desk", "save"), ("a", "b"))
    assert (rule.operator, rule.type, rule.conditions) == ("OR", "photo", ())


def test_shorter_paths_come_first():
    policy = load_policy({"restrictions": {path: {"r": {"actions": []}} for path in ("a/b/c", "z", "a/b", "a")}})
    assert [rule.path for rule in policy.restrictions] == ["z", "a", "a/b", "a/b/c"]


@pytest.mark.parametrize(
    ("written", "loaded"),
    [
        ({"value": 0, "type": "int"}, ("int", 0)),
        ({"value": "!0", "type": "int"}, ("int", 0, True)),
        ({"value": "not_set"}, ("int", 0)),
        ({"value": "1.5", "type": "float", "source": "json"}, ("float", 1.5, False, "json")),
        ({"value": 5}, ("string", "5")),
        ("!abc", ("string", "abc", True)),
    ],
)
def test_conditions(written, loaded):
    assert load_policy(restricted(parameters={"p": written})).restrictions[0].conditions == (Condition("p", *loaded),)


@pytest.mark.parametrize(
    ("source", "told"),
    [
        (restricted("a/../b"), "'..' segment"),
        (restricted(operator="XOR"), "Expected 'AND' or 'OR'"),
        (restricted(actions=["c"]), "Action 'c' is not declared"),
        (restricted(parameters={"p": {"type": "int"}}), "needs a 'value'"),
        (restricted(parameters={"p": {"value": "x", "type": "int"}}), "not of type int"),
        (restricted(parameters={"p": {"value": "1e999", "type": "float"}}), "not of type float"),
        (restricted(parameters={"p": {"value": 1, "source": "querry"}}), "Did you mean 'query'?"),
        (restricted(parameters={"p": True}), "Expected a text"),
        ({"restrictions": {"desk": {"actions": []}}}, "needs a name of its own"),
        ({"restrictions": {"desk": {"rule": {}}}}, "needs 'actions'"),
        ([restricted(), {"restrictions": {"/DESK": {"rule": {"actions": []}}}}], "declared twice"),
        ([restricted(), {"controllers": {"c": {"actions": {"a": {"requires": "read"}}}}}], "'c::a' requires read"),
    ],
)
def test_bad_rules(source, told):
    assert told in mistake(source)
