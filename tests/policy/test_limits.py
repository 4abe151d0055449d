"""Past a limit the refusal is clear; below it, cost follows size."""

import contextlib

import pytest

from acl_middleware.errors import PolicyError
from acl_middleware.policy import limits, load_policy
from tests.policy.loading import mistake, mistakes, steps


def extends_chain(length):
    return {"controllers": {f"c{n}": {"extends": f"c{n - 1}"} if n else {} for n in range(length)}}


def before_chain(length):
    return {"actions": {f"a{n}": {"before": [{"allow_if_any": [f"a{n - 1}"]}]} if n else {} for n in range(length + 1)}}


def attempt(source):
    with contextlib.suppress(PolicyError):
        load_policy(source)


@pytest.mark.parametrize(
    ("chain", "limit"), [(extends_chain, limits.EXTENDS_DEPTH), (before_chain, limits.BEFORE_DEPTH)]
)
def test_depth(chain, limit):
    assert load_policy(chain(limit)).warnings == []
    for length in (limit + 1, 1500):
        assert f"more than {limit} " in mistake(chain(length))


@pytest.mark.parametrize(
    ("limit", "table", "key", "value"),
    [
        ("PERMISSIONS", "permissions", "p{}", []),
        ("CONTROLLERS", "controllers", "c{}", {}),
        ("ACTIONS", "actions", "a{}", {}),
        ("ROUTES", "routes", "GET /{}", "public"),
        ("RESTRICTIONS", "restrictions", "m{}", {"rule": {"actions": []}}),
    ],
)
def test_counts(monkeypatch, limit, table, key, value):
    monkeypatch.setattr(limits, limit, 20)
    assert load_policy({table: {key.format(n): value for n in range(20)}}).warnings == []
    assert "more than 20 " in mistake({table: {key.format(n): value for n in range(21)}})


def test_inherited_rules_count_again(monkeypatch):
    monkeypatch.setattr(limits, "BEFORE_LISTINGS", 20)
    assert "more than 20 actions in 'before' rules" in mistake([before_chain(5), extends_chain(4)])


def test_lengths():
    assert "2,000 characters" in mistake({"actions": {"a": {"title": "t" * 2001}}})
    assert "32 segments" in mistake({"restrictions": {"a/" * 33: {}}})


def test_a_large_file_is_refused_unparsed(write):
    name = write("p.toml", "#" * (limits.FILE_SIZE + 1))
    assert "limit of 4 MiB" in mistake(name)
    assert steps(attempt, name) < 10_000


@pytest.mark.parametrize(
    ("name", "start", "unit"),
    [
        ("p.toml", "a = ", "["),
        ("p.toml", "a = ", "{a="),
        ("p.toml", "", "a."),
        ("p.toml", "[", "a."),
        ("p.json", "", "["),
        ("p.json", "", '{"a":'),
        ("p.conf", "", "a={"),
    ],
)
def test_deep_nesting_is_refused_at_the_limit(write, name, start, unit):
    write(name, start + unit * 100_000)
    assert "nested more than 32 deep" in mistake(name)
    assert steps(attempt, name) < 10_000


def test_a_dict_that_holds_itself():
    loop = {}
    loop["actions"] = loop
    assert mistake(loop).startswith("policy: actions.actions.actions: Unknown key")


def test_references_cannot_multiply_a_file(write):
    lines = ["n0 = 12345678", *(f"n{n + 1} = <n{n}><n{n}>" for n in range(60))]
    assert "larger than the limit" in mistake(write("p.conf", "\n".join(lines)))


def test_mistakes_and_warnings_are_capped():
    found = mistakes({f"key{n}": 1 for n in range(10_000)})
    assert (len(found), found[-1]) == (201, "Checking stopped after 200 mistakes.")
    warnings = load_policy({"actions": {f"a{n}": {} for n in range(1100)}, "routes": {"GET /": "public"}}).warnings
    assert (len(warnings), warnings[-1]) == (1001, "Warnings after the first 1,000 are left out.")


def application(size):
    actions = {"all": {}, "edit": {"requires": "write", "before": [{"allow_if_any": ["all"]}]}}
    return {
        "controllers": {"base": {"actions": actions}}
        | {f"c{n}": {"extends": "base", "actions": {f"own{n}": {}, "all": {}}} for n in range(size)},
        "routes": {f"GET /c{n}/{{id}}": {"action": "edit", "object": f"c{n}:{{id}}"} for n in range(size)}
        | {f"PUT /c{n}/{{id}}": {"action": f"own{n}", "resolver": "find"} for n in range(size)},
        "restrictions": {f"c{n}/edit": {"rule": {"actions": ["base::all"]}} for n in range(size)},
    }


def test_cost_is_linear_in_the_size_of_an_application():
    assert steps(load_policy, application(200)) < 4.2 * steps(load_policy, application(50))


def test_rules_that_share_actions_are_not_walked_once_for_each_way():
    def ladder(depth):
        rungs = [{"before": [{"allow_if_all": [f"l{n}", f"r{n}"]}]} for n in range(depth)]
        return {"actions": {f"{side}{n}": rung for n, rung in enumerate([{}, *rungs]) for side in "lr"}}

    assert steps(load_policy, ladder(32)) < 4.2 * steps(load_policy, ladder(8))
