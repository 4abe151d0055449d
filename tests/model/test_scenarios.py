"""The worked example, and one story for each system that the model must express in full."""

from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest

from acl_middleware import ROOT, SITE, ConflictError, InvalidInputError


def answer(acl, *question, **options):
    decision = acl.check(*question, **options)
    return "allowed" if decision else f"refused: {decision.stage}"


def test_the_worked_example(make_acl):
    actions = {"display": {"requires": "read"}, "delete": {"requires": "write"}}
    acl = make_acl({"controllers": {"article": {"actions": actions}}})
    articles = ["article:1", "article:2", "article:3"]
    held = {
        "group:visitors": [[], ["read"], ["read"]],
        "group:admins": [["read", "write"], ["read"], ["write"]],
    }
    for article in articles:
        acl.add_object(article)
    for group, columns in held.items():
        acl.add_member(group, member="user:both")
        acl.grant_action(group, "article::display")
        for article, permissions in zip(articles, columns, strict=True):
            for permission in permissions:
                acl.grant(group, permission, article)
    acl.grant_action("group:admins", "article::delete")

    assert [answer(acl, "user:both", "display", each) for each in articles] == ["allowed"] * 3
    assert [answer(acl, "user:both", "delete", each) for each in articles] == ["allowed", "refused: object", "allowed"]

    acl.add_member("group:visitors", member="user:visitor")
    acl.grant("user:visitor", "write", "article:2")
    assert answer(acl, "user:visitor", "delete", "article:2") == "refused: action"


def test_limb_documents_move_through_a_workflow_of_templates(make_acl):
    folder = {
        "create_article": {"requires": "write", "template": True},
        "create_note": {"requires": "write", "template": True},
    }
    article = {
        "display": {"requires": "read", "allow": ["everyone"]},
        "publish": {"requires": "write", "template": True},
    }
    acl = make_acl({"controllers": {"folder": {"actions": folder}, "article": {"actions": article}}})
    acl.add_object("folder:news")
    acl.add_member("group:editors", member="user:eve")
    acl.grant("authenticated", "read", "folder:news")
    acl.set_template("folder::create_article", {"creator": ["read", "write"], "group:editors": ["read", "write"]})
    acl.grant_action("group:editors", "article::publish")

    # From parent to child: a draft is for its creator and the editors.
    acl.add_object("article:1", parent="folder:news", via="create_article", creator="user:walt")
    assert acl.who("display", "article:1").users == ["user:eve", "user:walt"]
    assert answer(acl, "user:reader", "display", "article:1") == "refused: object"
    assert answer(acl, "user:walt", "publish", "article:1") == "refused: action"
    assert answer(acl, "user:eve", "publish", "article:1") == "allowed"

    # On the object itself, a template is mandatory.
    with pytest.raises(ConflictError, match="has no template"):
        acl.apply_template("article:1", "publish")
    acl.set_template("article::publish", {"everyone": ["read"], "group:editors": ["write"]})
    acl.apply_template("article:1", "publish")
    assert answer(acl, None, "display", "article:1") == "allowed"
    assert acl.permissions("user:walt", "article:1") == {"read"}

    # With no template, the child gets a copy of what reaches the parent, once.
    acl.add_object("article:2", parent="folder:news", via="create_note")
    acl.revoke("authenticated", "read", "folder:news")
    acl.grant("anonymous", "read", "folder:news")
    assert answer(acl, "user:reader", "display", "article:2") == "allowed"
    assert answer(acl, None, "display", "article:2") == "refused: object"


def test_zope_roles_are_global_or_local_and_hold_one_type_of_access(make_acl):
    actions = {
        "view": {"requires": "read", "allow": ["everyone"]},
        "change": {"requires": "write", "allow": ["everyone"]},
        "ping": {"allow": ["everyone"]},
    }
    acl = make_acl(
        {"permissions": {"viewing": ["read"]}, "roles": {"member": {}}, "controllers": {"page": {"actions": actions}}}
    )
    for page, parent in (("page:sales", SITE), ("page:plan", "page:sales"), ("page:legal", SITE)):
        acl.add_object(page, parent=parent)

    acl.set_access("role:member", "viewing", SITE)
    acl.assign("user:global", "role:member", ROOT)
    acl.assign("user:local", "role:member", "page:sales")
    assert acl.objects("user:global", "view", "page") == ["page:legal", "page:plan", "page:sales"]
    assert acl.objects("user:local", "view", "page") == ["page:plan", "page:sales"]
    with pytest.raises(ConflictError, match="cannot be removed"):
        acl.remove_party("role:member")

    # A role defined in a folder means nothing outside it.
    acl.define_role("role:seller", "page:sales")
    acl.define_access_type("editing", ["viewing", "write"])
    acl.set_access("role:seller", "editing", SITE)
    acl.assign("user:sam", "role:seller", ROOT)
    assert acl.objects("user:sam", "change", "page") == ["page:plan", "page:sales"]

    acl.set_access("role:seller", "viewing", SITE)
    assert acl.permissions("user:sam", "page:plan") == {"viewing", "read"}

    # An action that names no permission needs `default`, which `full` includes.
    assert answer(acl, "user:sam", "ping", "page:plan") == "refused: object"
    acl.set_access("role:seller", "full", SITE)
    assert answer(acl, "user:sam", "ping", "page:plan") == "allowed"
    assert "editing" in acl.permissions("user:sam", "page:plan")

    acl.assign("user:max", "role:manager", "page:sales")
    assert acl.check("user:max", "change", "page:plan").stage == "root"
    assert answer(acl, "user:max", "change", "page:legal") == "refused: object"


def test_openacs_grants_flow_through_groups_permissions_and_contexts(make_acl):
    actions = {name: {"requires": name, "allow": ["everyone"]} for name in ("read", "moderate", "admin")}
    acl = make_acl(
        {"permissions": {"moderate": ["read"], "admin": ["moderate"]}, "controllers": {"forum": {"actions": actions}}}
    )
    acl.add_object("forum:all")
    acl.add_object("forum:open", parent="forum:all")
    acl.add_object("forum:closed", parent="forum:all", inherit=False)
    acl.add_object("forum:apart", parent=None)
    acl.add_member("group:staff", member="group:moderators")
    acl.add_member("group:moderators", member="user:mia")

    acl.grant("group:staff", "moderate", SITE)
    assert acl.objects("user:mia", "read", "forum") == ["forum:all", "forum:open"]

    # All the parts do not make the whole.
    for part in ("write", "create", "delete", "default"):
        acl.grant("user:mia", part, SITE)
    assert answer(acl, "user:mia", "admin", "forum:open") == "refused: object"

    acl.set_inherit("forum:closed", True)
    assert answer(acl, "user:mia", "moderate", "forum:closed") == "allowed"

    acl.set_inherit("forum:closed", False)
    acl.grant("user:owner", "admin", ROOT)
    assert acl.objects("user:owner", "read", "forum") == ["forum:all", "forum:apart", "forum:closed", "forum:open"]


def test_zesk_actions_climb_the_classes_through_rules_and_hooks(make_acl):
    application = {"roles": {"superuser": {"root": True}}, "actions": {"view": {"requires": []}}}
    plug_in = {
        "controllers": {
            "record": {
                "actions": {
                    "edit all": {"requires": []},
                    "frozen": {"requires": []},
                    "edit": {"requires": [], "before": [{"deny_if_any": ["frozen"]}, {"allow_if_any": ["edit all"]}]},
                }
            }
        }
    }
    transfer = {"requires": "write", "hook": True, "cache": False}
    model = {"controllers": {"account": {"extends": "record", "actions": {"transfer": transfer}}}}
    acl = make_acl([application, plug_in, model])
    acl.add_object("account:1")
    acl.add_object("account:2")

    acl.grant_action("user:ann", "*::view")
    acl.grant_action("user:ann", "record::edit all")
    assert acl.actions("user:ann", "account:1") == {"view", "edit", "edit all"}
    acl.grant_action("user:ann", "account::frozen")
    assert answer(acl, "user:ann", "record::edit", "account:1") == "refused: action"

    @acl.hook("account::transfer")
    def to_an_account_of_ones_own(context):
        return "write" in acl.permissions(context.principal, context.options["to"])

    acl.grant("user:ann", "write", "account:1")
    assert answer(acl, "user:ann", "transfer", "account:1", options={"to": "account:2"}) == "refused: action"
    assert answer(acl, "user:ann", "transfer", "account:2", options={"to": "account:1"}) == "refused: object"
    acl.grant("user:ann", "write", "account:2")
    assert answer(acl, "user:ann", "transfer", "account:1", options={"to": "account:2"}) == "allowed"

    acl.assign("user:root", "role:superuser", ROOT)
    assert acl.check("user:root", "transfer", "account:1").stage == "root"
    with pytest.raises(InvalidInputError, match="Did you mean 'transfer'"):
        acl.check("user:root", "transfre", "account:1")


def test_denies_win_in_both_tiers_and_everything_can_expire(make_acl):
    acl = make_acl({"roles": {"reader": {}}, "controllers": {"doc": {"actions": {"show": {"requires": "read"}}}}})
    acl.add_object("doc:top")
    acl.add_object("doc:1", parent="doc:top", inherit=False)
    acl.grant("user:ann", "full", "doc:1")
    acl.grant_action("everyone", "doc::show")

    acl.deny("authenticated", "admin", "doc:top")
    assert answer(acl, "user:ann", "show", "doc:1") == "refused: object"
    acl.revoke("authenticated", "admin", "doc:top")
    acl.deny_action("user:ann", "doc::show")
    assert answer(acl, "user:ann", "show", "doc:1") == "refused: action"

    soon = datetime.now(UTC) + timedelta(hours=1)
    acl.deny_action("user:ann", "doc::show", expires=soon)
    acl.grant("group:readers", "read", "doc:1")
    acl.grant("role:reader", "read", "doc:1")
    acl.grant("user:guest", "read", "doc:1", expires=soon)
    acl.add_member("group:readers", member="user:temp", expires=soon)
    acl.assign("user:cover", "role:reader", "doc:top", expires=soon)
    users = ["user:ann", "user:guest", "user:temp", "user:cover"]

    def allowed_at(instant):
        with (
            mock.patch("acl_middleware.store.instants.now", lambda: instant),
            mock.patch("acl_middleware.store.cache.time", lambda: instant / 1e6),
        ):
            return [user for user in users if acl.check(user, "show", "doc:1")]

    instant = (soon - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
    assert allowed_at(instant - 1) == users[1:]
    assert allowed_at(instant) == users[:1]
