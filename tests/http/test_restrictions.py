import json
from urllib.parse import urlencode

import pytest

from acl_middleware.testing import memory_acl
from tests.http.request.test_parameters import FORM, ID, JSON, MULTIPART, multipart
from tests.http.sites import CONTROLLERS, DISPLAY, EDIT, Site, library
from tests.support.needs import SHARED, need
from tests.support.sizes import size

ACTIONS = {name: {} for name in ("staff", "create", "change", "photos")}
NEWS = {
    **CONTROLLERS,
    "doc": {**CONTROLLERS["doc"], "module": "editor/news"},
    "photo": {"extends": "doc"},
    "video": {"extends": "doc"},
}
ROUTES = {
    "GET /docs/{id}": DISPLAY,
    "POST /docs/{id}": EDIT,
    "POST /photos/{id}": {"action": "edit", "object": "photo:{id}"},
    "* /app/{path:path}": {"restriction": "{path}"},
}


def build(kind, restrictions, *granted, routes=ROUTES, app_routes=None, **policy):
    acl = library(routes, controllers=NEWS, actions=ACTIONS, restrictions=restrictions, **policy)
    acl.add_object("photo:1", parent="folder:1")
    for action in granted:
        acl.grant_action("user:alice", action)
    return Site(kind, acl, app_routes, debug=True)


def needs(*actions, **details):
    return {"rule": {"actions": list(actions), **details}}


def test_every_level_must_pass_and_the_refusal_names_the_first_failure(kind):
    levels = {"editor": "staff", "editor/news/doc": "change", "/Editor/News/Doc/EDIT": "create"}
    site = build(kind, {path: needs(action) for path, action in levels.items()})
    for path, action in levels.items():
        assert f"the rule 'rule' on '{path}'" in site.refuses("POST /docs/7", "alice").json()["explanation"]
        site.acl.grant_action("user:alice", action)
    assert site.allows("POST /docs/7", "alice").principal.decision.explain().count("Restriction:") == 3


def test_a_remembered_decision_of_the_tiers_skips_no_rule(kind):
    site = build(kind, {"editor/news/doc/edit": needs("staff")})
    for _ in range(3):
        assert site.acl.check("user:alice", "edit", "doc:7")
        site.allows("GET /docs/7", "alice")
        site.refuses("POST /docs/7", "alice")


def test_a_rule_may_name_an_action_that_expand_types_declares(kind):
    rules = {name: {"parameters": {"type": name}, "actions": [f"make_type:doc.{name}"]} for name in ("photo", "video")}
    acl = library(ROUTES, controllers=NEWS, actions={"make": {"expand_types": "doc"}}, restrictions={"new": rules})
    acl.grant_action("user:alice", "make_type:doc.photo")
    site = Site(kind, acl)
    site.allows("GET /app/new?type=photo", "alice")
    for query in ("type=video", "type=VIDEO", "type=other", ""):
        site.refuses(f"GET /app/new?{query}", "alice")


def test_a_restriction_never_makes_up_for_a_tier_and_a_root_role_skips_it(kind):
    site = build(kind, {"editor": needs("staff")}, "staff")
    site.refuses("GET /docs/8", "alice")
    site.refuses("GET /docs/7", "bob")
    assert site.allows("GET /docs/8", "boss").principal.decision.stage == "root"


def test_a_rule_on_a_base_controller_covers_those_that_extend_it(kind):
    site = build(kind, {"editor/news/doc/edit": needs("change")})
    site.refuses("POST /photos/1", "alice")
    site.allows("GET /docs/7", "alice")


def test_a_role_held_at_the_target_counts(kind):
    site = build(kind, {"editor": needs("staff")}, roles={"editor": {}})
    site.acl.grant_action("role:editor", "staff")
    site.acl.assign("user:alice", "role:editor", "doc:7")
    site.allows("POST /docs/7", "alice")
    site.refuses("POST /photos/1", "alice")


def test_and_or(kind):
    rules = {
        "all": needs("staff", "create"),
        "any": needs("create", "staff", operator="OR"),
        "neither": needs("create", "change", operator="OR"),
        "all-of-none": needs(),
        "any-of-none": needs(operator="OR"),
    }
    site = build(kind, rules, "staff")
    for path in ("any", "all-of-none"):
        site.allows(f"GET /app/{path}", "alice")
    for path in ("all", "neither", "any-of-none"):
        site.refuses(f"GET /app/{path}", "alice")


@pytest.mark.parametrize(
    ("condition", "statuses"),
    [
        ({"value": 0, "type": "int"}, (403, 403, 403, 200, 400)),
        ({"value": "!0", "type": "int"}, (200, 200, 200, 403, 400)),
        ("not_set", (403, 403, 403, 200, 400)),
        ("!abc", (403, 403, 403, 403, 200)),
        ({"value": 5.0, "type": "float"}, (200, 200, 200, 403, 400)),
    ],
    ids=str,
)
def test_the_table_of_conditions(kind, condition, statuses):
    site = build(kind, {"save": needs("create", parameters={"id": condition})}, unrestricted="allow")
    for query, status in zip(("", "id=", "id=0", "id=5", "id=abc"), statuses, strict=True):
        assert (site.send(f"GET /app/save?{query}", "alice").status, len(site.calls)) == (status, status == 200)


SAVE = {
    "save": {
        "create": {"parameters": {"id": "not_set"}, "actions": ["create"]},
        "edit": {"parameters": {"id": {"value": "!0", "type": "int"}}, "actions": ["change"]},
    }
}


def test_a_condition_reads_the_query_a_form_or_json(kind):
    site = build(kind, SAVE, "create")
    for headers, template in ((FORM, b"id=N"), (MULTIPART, multipart((ID, "N"))), (JSON, b'{"id": N}')):
        new, old = template.replace(b"N", b"0"), template.replace(b"N", b"5")
        assert site.allows("POST /app/save", "alice", headers=headers, body=new).body == new
        site.refuses("POST /app/save", "alice", headers=headers, body=old)
        site.refuses("POST /app/save?id=0", "alice", 400, headers=headers, body=old)
    site.refuses("POST /app/save?id=0", "alice", 415, headers={"content-type": "text/plain"}, body=b'{"id": 5}')
    for value in ("+5", "%205", "5.0", "1_0", "0x5", "%D9%A5", "9" * 5000):
        site.refuses(f"POST /app/save?id={value}", "alice", 400)


def test_a_condition_with_a_source_reads_nothing_else(kind):
    site = build(
        kind,
        {"save": needs("create", parameters={"id": {"value": "not_set", "source": "query"}})},
        unrestricted="allow",
    )
    site.refuses("POST /app/save", "alice", headers=FORM, body=b"id=5")
    site.allows("POST /app/save?id=5", "alice", headers={"content-type": "image/png"}, body=b"picture")


def test_a_path_parameter_is_not_overruled_by_the_query(kind):
    site = build(kind, SAVE, "create", routes={"POST /save/{id:int}": {"restriction": "save"}})
    site.allows("POST /save/0?id=5", "alice")
    site.refuses("POST /save/5?id=0", "alice")


@pytest.mark.parametrize("kind", ["flask", "starlette", "fastapi"])
def test_a_condition_may_use_the_applications_name_for_a_path_parameter(kind):
    site = build(
        kind, SAVE, "create", routes={"POST /save/{n}": {"restriction": "save"}}, app_routes=["POST /save/{id:int}"]
    )
    site.refuses("POST /save/5?id=0", "alice")


def test_type(kind):
    rules = needs("photos", parameters={"type": "photo"})
    site = build(kind, {"editor": rules, "save": rules}, unrestricted="allow")
    for request in ("/photos/1", "/photos/1?type=video", "/docs/7?type=PHOTO", "/app/save", "/app/save?type=unheard"):
        site.refuses(f"POST {request}", "alice")
    for request in ("/docs/7", "/docs/7?type=unheard", "/app/save?type=Video"):
        site.allows(f"POST {request}", "alice")


def test_without_an_action_some_rule_must_apply(kind):
    site = build(kind, {"editor": needs("staff")}, "staff")
    assert site.allows("GET /app/EDITOR/anything", "alice").principal.decision.stage == "restriction"
    site.refuses("GET /app/editorial", "alice")
    site.allows("GET /app/editorial", "boss")


def test_without_an_action_an_unknown_target_is_still_refused(kind):
    site = build(
        kind, {"editor": needs("staff")}, "staff", routes={"GET /{id}": {"restriction": "editor", "object": "doc:{id}"}}
    )
    site.allows("GET /8", "alice")
    site.refuses("GET /9", "boss")


def test_switching_restrictions_off_leaves_the_tiers(kind):
    site = build(kind, {"editor": needs("staff")}, enforce_restrictions=False)
    site.allows("GET /docs/7", "bob")
    site.refuses("GET /docs/8", "bob")
    site.refuses("GET /app/editor", "bob")


def test_a_path_cannot_be_bent_around_a_rule(kind):
    routes = {"GET /": {"restriction": "editor/{query.controller}/{query.action}"}}
    site = build(kind, {"editor/doc/save": needs("change")}, routes=routes, unrestricted="allow")
    site.allows("GET /?controller=doc&action=show", "alice")
    site.refuses("GET /?controller=doc&action=save/5", "alice")
    for controller, action in (("doc/x", "save"), ("doc", "./save"), ("doc", "/save"), ("doc", "save+"), ("..", "x")):
        site.refuses(f"GET /?controller={controller}&action={action}", "alice", 400)


def test_a_restriction_only_route_takes_anonymous_callers(kind):
    site = build(kind, {"editor": needs("staff")})
    site.refuses("GET /app/editor")
    site.acl.grant_action("anonymous", "staff")
    site.allows("GET /app/editor")


@pytest.fixture(scope="module", params=["allow", "refuse"])
def collectiveaccess(request):
    folder = SHARED / "collectiveaccess" / "2.0"
    need(folder.is_dir(), "the CollectiveAccess files")
    own = {"unrestricted": request.param, "routes": {"GET,POST /{path:path}": {"restriction": "{path}"}}}
    acl = memory_acl([folder / "access_restrictions.conf", folder / "user_actions.conf", own])
    cases = [json.loads(line) for line in (folder / "cases.jsonl").read_text().splitlines()]
    with acl.transaction() as tx:
        for number, case in enumerate(cases):
            for action in case["granted"]:
                if action == "is_administrator":
                    tx.assign(f"user:{number}", "role:manager", "root")
                else:
                    tx.grant_action(f"user:{number}", action)
    return acl, cases


@pytest.mark.parametrize("script", [None, "/index.php"], ids=["as in the file", "as in its URLs"])
def test_the_answers_of_collectiveaccess(kind, collectiveaccess, script):
    acl, cases = collectiveaccess
    site = Site(kind, acl)
    assert len(cases) == 500
    ruled = {rule.segments for rule in acl.policy.restrictions}
    for number, case in list(enumerate(cases))[:: size(7, 1)]:
        fields = urlencode(case["params"] or {})
        path = f"{script}/{case['path'].replace('Controller', '')}" if script else f"/{case['path']}"
        if script and tuple(case["path"].partition("Controller")[0].casefold().split("/")) in ruled:
            continue  # A rule that leaves out the suffix never applies there, and does here.
        if number % 2:
            answer = site.send(f"GET {path}?{fields}", str(number))
        else:
            answer = site.send(f"POST {path}", str(number), headers=FORM, body=fields.encode())
        assert len(site.calls) == (answer.status == 200)
        if case["outcome"] != "allow":
            assert answer.status in ((403,) if case["outcome"] == "deny" else (400, 403)), case
        elif "admin" in case["tags"] or (acl.policy.unrestricted == "allow" and set(case["tags"]) <= {"no_key"}):
            assert answer.status == 200, case
        else:
            assert answer.status in ((403,) if "no_key" in case["tags"] else (200, 403)), case


LENDING = """access_restrictions = {
    library/LendingController/Save = {
        new = { parameters = { ticket = not_set }, actions = { may_lend } },
        renewal = { parameters = { ticket = { value = !0, type = int } }, actions = { may_renew } }
    }
}"""


@pytest.mark.parametrize("script", ["", "/index.php", "/service.php"])
def test_a_conf_rule_covers_the_urls_of_collectiveaccess(kind, script, tmp_path):
    (tmp_path / "rules.conf").write_text(LENDING)
    own = {
        "unrestricted": "allow",
        "routes": {"GET /{path:path}": {"restriction": "{path}"}},
        "restrictions": {"desk/TillController": {"staff": {"actions": ["may_lend"]}}},
    }
    acl = memory_acl([own, tmp_path / "rules.conf"])
    for user, action in (("lena", "may_lend"), ("rene", "may_renew"), ("bo", "may_lend"), ("bo", "may_renew")):
        acl.grant_action(f"user:{user}", action)
    site = Site(kind, acl)
    for controller in ("LendingController", "Lending", "lending"):
        save = f"GET {script}/library/{controller}/Save"
        site.allows(f"{save}?ticket=5", "rene")
        site.refuses(f"{save}?ticket=5", "lena")
        site.refuses(save, "rene")
        for pairs in ("/ticket/5", "/Screen2/a/b/ticket/5", "/ticket/5?ticket=0"):
            site.allows(save + pairs, "bo")
            site.refuses(save + pairs, "lena")
            site.refuses(save + pairs, "rene")
    for path in ("/library/Lend/Save", "/library/Lending/List", "/desk/Till"):
        site.allows(f"GET {script}{path}")
