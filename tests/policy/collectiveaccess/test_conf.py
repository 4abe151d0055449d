"""What CollectiveAccess files mean as a policy."""

import re

import pytest

from acl_middleware.policy import load_policy
from acl_middleware.policy.requests import Condition
from tests.policy.loading import mistake, warning
from tests.support.needs import SHARED, need

ACTIONS = """
user_actions = {
    loans = {
        label = _("Loans"),
        actions = {
            lend = { label = _("Lend, or renew"), description = "Ignored.", expand_types = { table = item } },
            look = { label = Look, default = 1, colour = red },
            shelve = { default = 0, expand_types = { table = not_in_this_policy } }
        }
    }
}
"""


@pytest.fixture
def rules(write):
    return lambda text: write("r.conf", f"access_restrictions = {{\n{text}\n}}")


def test_a_rule(rules):
    parameters = "id = { value = !0, type = int }, copy = { value = not_set }, type = map"
    text = f"/Desk/Save = {{ edit = {{ parameters = {{ {parameters} }}, operator = OR, actions = {{ a, b:c.d }} }} }}"
    policy = load_policy(rules(text))
    (rule,) = policy.restrictions
    assert (rule.name, rule.segments, rule.operator, rule.location) == ("edit", ("desk", "save"), "OR", "r.conf:2")
    assert rule.conditions == (Condition("id", "int", 0, negated=True), Condition("copy", "int", 0))
    assert (rule.type, rule.actions) == ("map", ("a", "b:c.d"))
    assert (policy.action_names("*"), policy.warnings) == ({"a", "b:c.d"}, [])


@pytest.mark.parametrize(("line", "enforced"), [("", True), ("= 1", True), ("= 0", False), ("= off", True)])
def test_the_switch(write, line, enforced):
    text = line and f"enforce_access_restrictions {line}"
    assert load_policy(write("r.conf", text)).enforce_restrictions is enforced


def test_two_files_may_repeat_the_switch_but_not_disagree(write):
    a, b, off = (write(f"{n}.conf", f"enforce_access_restrictions = {value}") for n, value in enumerate("110"))
    assert load_policy([a, b]).enforce_restrictions
    assert "declared twice" in mistake([a, off])


def test_user_actions(write):
    policy = load_policy([write("u.conf", ACTIONS), {"controllers": {"item": {}, "map": {"extends": "item"}}}])
    declared = policy.controllers["*"].declarations
    assert {name: (d.title, d.allow) for name, d in declared.items()} == {
        "lend": ("Lend, or renew", ()),
        "lend_type:item.map": ("Lend, or renew (map)", ()),
        "look": ("Look", ("authenticated",)),
        "shelve": (None, ()),
    }
    assert policy.warnings == []


def test_an_action_missing_from_user_actions_is_declared_with_a_warning(write, rules):
    source = [rules("desk = { r = { actions = { lend, mend } } }"), write("u.conf", ACTIONS)]
    assert "'mend' is not in user_actions" in warning(source)
    assert load_policy(source).action("mend").requires is None


def test_a_mistake_is_told_in_the_files_own_keys(write):
    text = mistake([{"actions": {"look": {}}}, write("u.conf", ACTIONS)])
    assert text.startswith("u.conf:7: user_actions.loans.actions.look: ")


@pytest.mark.parametrize(
    ("text", "loaded", "told"),
    [
        ("a = { operator = OR, actions = { x, y } }", [("OR", "x", "y")], "no rule name"),
        ("a = { actions = { x }, default = { actions = { y } } }", [("AND", "y"), ("AND", "x")], "no rule name"),
        ("a = { r = { actions = { x } } }, a = { r = { actions = { y } } }", [("AND", "y")], "Duplicate key"),
        ("a = { r = { actions = { x } } }, A = { r = { actions = {} } }", [("AND", "x"), ("AND",)], "any letter case"),
        ("a = { r = { actions = x } }", [("AND", "x")], "without braces"),
        ("a = { r = { actions = { x y } } }", [("AND", "x y")], "comma missing"),
        ("a = { r = { actions = [x], operater = OR } }", [("AND", "x")], "Did you mean 'operator'?"),
        ("a = { r = { operator = OR } }", [], "never applies"),
        ("a//b = { r = { actions = { x } } }", [], "never apply"),
    ],
)
def test_what_loads_with_a_warning(rules, text, loaded, told):
    policy = load_policy(rules(text))
    assert [(rule.operator, *rule.actions) for rule in policy.restrictions] == loaded
    assert told in "".join(policy.warnings)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("a = { r = { action = { x } } }", "Did you mean 'actions'?"),
        ("a = { r = { actions = { x }, s = { actions = { y } } } }", "would be lost"),
        ("a = { r = { operator = or, actions = { x } } }", "in capitals"),
        ("a = x", "must stand in braces"),
    ],
)
def test_a_rule_is_never_lost_silently(rules, text, told):
    assert told in mistake(rules(text))


def test_a_misspelt_section_is_an_error(write):
    text = "access_restriction = { a = { r = { actions = { x } } } }"
    assert "Did you mean 'access_restrictions'?" in mistake(write("r.conf", text))


def test_is_administrator_is_ungrantable_unless_the_application_declares_its_own(write):
    own = {"controllers": {"page": {}, "club": {"actions": {"is_administrator": {}}}, "team": {"extends": "club"}}}
    ungrantable = load_policy([write("u.conf", ACTIONS), own]).ungrantable
    assert ungrantable.keys() == {"*::is_administrator", "page::is_administrator"}
    assert "role:manager" in ungrantable["*::is_administrator"]
    assert load_policy(own).ungrantable == {}


@pytest.mark.parametrize(("version", "unwrapped", "doubled"), [("1.2", 6, 6), ("2.0", 5, 0)])
def test_real_files_load_whole(version, unwrapped, doubled):
    folder = SHARED / "collectiveaccess" / version
    need(folder.exists(), "the CollectiveAccess files")
    files = [folder / "access_restrictions.conf", folder / "user_actions.conf"]
    policy = load_policy(files)
    restrictions, actions = (re.sub(r"(?m)^\s*#.*", "", file.read_text("utf-8")) for file in files)

    lists = re.findall(r"\bactions\s*=\s*\{([^}]*)\}", restrictions)
    written = [tuple(dict.fromkeys(names.replace(",", " ").split())) for names in lists]
    assert sorted(rule.actions for rule in policy.restrictions) == sorted(written)
    assert sum(len(rule.conditions) for rule in policy.restrictions) == len(re.findall(r"\bvalue\s*=", restrictions))
    assert sum(rule.operator == "OR" for rule in policy.restrictions) == len(re.findall(r"=\s*OR\b", restrictions))
    declared = re.findall(r"\b((?:can|is)_\w+)[\s=]+\{", actions)
    assert [name for name in declared if policy.action(name).title == name] == []
    assert sum("no rule name" in text for text in policy.warnings) == unwrapped
    assert sum("doubled" in text for text in policy.warnings) == doubled
    assert "*::is_administrator" in policy.ungrantable
