"""Permissions, roles, controllers and actions."""

import pytest

from acl_middleware.errors import InvalidInputError
from acl_middleware.policy import load_policy
from tests.policy.loading import mistake, mistakes

NEWSROOM = {
    "actions": {"view statistics": {}},
    "controllers": {
        "content": {
            "module": "/editor/news/",
            "hide": True,
            "actions": {
                "edit all": {"requires": []},
                "edit": {"requires": ["read", "write"], "title": "Edit", "before": [{"allow_if_any": ["edit all"]}]},
            },
        },
        "article": {"extends": "content", "actions": {"edit": {"requires": "admin", "hook": True, "cache": False}}},
        "note": {"extends": "article", "hide": False},
    },
}


def listing(*names, kind="allow_if_any"):
    return {"before": [{kind: list(names)}]}


def test_an_empty_policy_has_the_built_ins():
    policy = load_policy({})
    assert policy.permissions.includes["admin"] == {"admin", "read", "write", "create", "delete", "default"}
    assert policy.permissions.includes["write"] == {"write"}
    assert policy.roles["role:manager"].root
    assert (policy.mode, policy.unrestricted, policy.enforce_restrictions) == ("enforce", "refuse", True)
    assert (list(policy.controllers), policy.warnings, policy.ungrantable) == (["*"], [], {})


def test_settings():
    policy = load_policy({"mode": "report", "unrestricted": "allow", "enforce_restrictions": False})
    assert (policy.mode, policy.unrestricted, policy.enforce_restrictions) == ("report", "allow", False)


def test_inclusion_is_transitive_and_parts_add_to_built_ins():
    first = {"permissions": {"comment": [], "moderate": ["comment"], "admin": ["moderate"]}}
    includes = load_policy([first, {"permissions": {"export": [], "admin": ["export"]}}]).permissions.includes
    assert {"comment", "export", "read"} < includes["admin"]
    assert includes["full"] == includes.keys()
    assert includes["comment"] == {"comment"}


@pytest.mark.parametrize(
    ("permissions", "told"),
    [
        ({"a": ["a"]}, "cycle: a -> a"),
        ({"a": ["b"], "b": ["a"]}, "cycle: a -> b -> a"),
        ({"read": ["admin"]}, "cycle: read -> admin -> read"),
        ({"a": ["full"]}, "would be a cycle"),
        ({"full": ["full"]}, "would be a cycle"),
        ({"a": ["raed"]}, "Did you mean 'read'?"),
    ],
)
def test_bad_inclusions(permissions, told):
    assert told in mistake({"permissions": permissions})


def test_each_cycle_is_reported():
    assert len(mistakes({"permissions": {"a": ["b"], "b": ["a"], "c": ["d"], "d": ["c"]}})) == 2


def test_roles():
    roles = load_policy({"roles": {"boss": {"root": True}, "editor": {"title": "Editor"}}}).roles
    assert roles["role:boss"].root
    assert (roles["role:editor"].root, roles["role:editor"].title) == (False, "Editor")
    assert "built in" in mistake({"roles": {"manager": {}}})
    assert "Did you mean 'editor'?" in mistake({"roles": {"role:editor": {}}})


def test_each_property_comes_from_the_nearest_declaration():
    policy = load_policy(NEWSROOM)
    edit, note = policy.action("edit", "note"), policy.controllers["note"]
    assert (edit.requires, edit.title, edit.cache, edit.template) == (("admin",), "Edit", False, False)
    assert [(d.controller, d.hook) for d in edit.declarations] == [("article", True), ("content", False)]
    assert (note.chain, note.module, note.hide) == (("note", "article", "content", "*"), "editor/news", False)
    assert policy.controllers["article"].hide
    assert [action.qualified for action in policy.consulted(edit)] == ["note::edit", "note::edit all"]


def test_unstated_requires_is_default_on_ordinary_objects_only():
    action = load_policy(NEWSROOM).action("view statistics", "note")
    assert [action.required_on(target) for target in ("note:1", "site", "root")] == [("default",), (), ()]


def test_asking_for_an_undeclared_action_suggests_one():
    policy = load_policy(NEWSROOM)
    with pytest.raises(InvalidInputError, match="Did you mean 'edit'?"):
        policy.action("edti", "note")
    with pytest.raises(InvalidInputError, match="whose chain is content"):
        policy.action("note::edit", "content")


@pytest.mark.parametrize(
    ("controllers", "told"),
    [
        ({"a": {"extends": "a"}}, "cycle: a -> a"),
        ({"a": {"extends": "b"}, "b": {"extends": "a"}, "c": {"extends": "a"}}, "cycle: a -> b -> a"),
        ({"content": {}, "a": {"extends": "contnet"}}, "Did you mean 'content'?"),
        ({"*": {}}, "[actions]"),
        ({"a:b": {}}, "cannot contain ':'"),
        ({"a": {"module": "x/../y"}}, "'..' segment"),
    ],
)
def test_bad_controllers(controllers, told):
    assert told in mistake({"controllers": controllers})


def test_allow_takes_every_kind_of_party():
    parties = ("everyone", "authenticated", "anonymous", "user:al", "group:desk", "role:editor", "role:manager")
    policy = load_policy([{"actions": {"a": {"allow": parties}}}, {"roles": {"editor": {}}}])
    assert policy.action("a").declarations[0].allow == parties


@pytest.mark.parametrize(
    ("party", "told"),
    [
        ("everybody", "Did you mean 'everyone'?"),
        ("editor", "Did you mean 'role:editor'?"),
        ("role:editr", "Did you mean 'role:editor'?"),
        ("group: desk", "Did you mean 'group:desk'?"),
        ("user:", "1 to 200 characters"),
        ("creator", "not a valid party"),
    ],
)
def test_bad_parties(party, told):
    assert told in mistake({"roles": {"editor": {}}, "actions": {"a": {"allow": [party]}}})


@pytest.mark.parametrize(("table", "value"), [("permissions", []), ("roles", {}), ("controllers", {}), ("actions", {})])
def test_name_limits(table, value):
    assert load_policy({table: {"n" * 200: value}}).warnings == []
    assert "1 to 200 characters, not 201" in mistake({table: {"n" * 201: value}})
    assert "1 to 200 characters, not 0" in mistake({table: {" ": value}})
    assert "invisible character" in mistake({table: {"a\nb": value}})


@pytest.mark.parametrize(
    ("action", "told"),
    [
        (listing(), "cannot be empty"),
        ({"before": [{}]}, "exactly one of"),
        ({"before": [{"allow_if_any": ["free"], "deny_if_any": ["free"]}]}, "exactly one of"),
        (listing("free", kind="alow_if_any"), "Did you mean 'allow_if_any'?"),
        (listing("fre"), "Did you mean 'free'?"),
        (listing("costly"), "must require no permission, but '*::costly' requires read"),
        (listing("a"), "cycle: *::a -> *::a"),
    ],
)
def test_bad_before_rules(action, told):
    assert told in mistake({"actions": {"free": {}, "costly": {"requires": "read"}, "a": action}})


@pytest.mark.parametrize(
    ("redeclared", "told"),
    [({"requires": "write"}, "'sub::b' requires write"), (listing("a"), "cycle: sub::")],
)
@pytest.mark.parametrize("listed", ["b", "base::b"])
def test_before_rules_are_checked_from_each_inheriting_controller(redeclared, told, listed):
    base = {"actions": {"a": listing(listed), "b": {}}}
    sub = {"extends": "base", "actions": {"b": redeclared}}
    assert told in mistake({"controllers": {"base": base, "sub": sub}})


def test_an_inherited_mistake_is_told_once():
    heirs = {name: {"extends": "base"} for name in "xyz"}
    assert "base::a -> base::a" in mistake({"controllers": {"base": {"actions": {"a": listing("a")}}, **heirs}})


def test_a_rule_may_list_an_action_of_another_chain():
    policy = load_policy({"controllers": {"a": {"actions": {"x": listing("b::y")}}, "b": {"actions": {"y": {}}}}})
    assert [action.qualified for action in policy.consulted(policy.action("a::x"))] == ["a::x", "b::y"]


def test_expand_types_declares_an_action_for_each_descendant():
    policy = load_policy([{"actions": {"make": {"expand_types": "content"}}}, NEWSROOM])
    made = {name for name in policy.action_names("*") if name.startswith("make")}
    assert made == {"make", "make_type:content.article", "make_type:content.note"}
    assert "Did you mean 'content'?" in mistake([{"actions": {"make": {"expand_types": "contents"}}}, NEWSROOM])
