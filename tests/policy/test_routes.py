import pytest

from acl_middleware.errors import PolicyError
from acl_middleware.policy import load_policy, parse_rule
from acl_middleware.policy.requests import PathParameter, Placeholder, Rule
from tests.policy.loading import mistake

BASE = {
    "actions": {"stats": {}, "purge": {"requires": "admin"}},
    "controllers": {"article": {"actions": {"show": {"requires": "read"}}}, "folder": {}, "site": {}},
}


def routed(key, value="public"):
    return {**BASE, "routes": {key: value}}


def route(key, value="public"):
    return load_policy(routed(key, value)).routes[0]


@pytest.mark.parametrize(
    ("key", "methods"),
    [
        ("GET /", {"GET"}),
        ("get,Post /", {"GET", "POST"}),
        ("  GET , POST\t/ ", {"GET", "POST"}),
        ("GET,HEAD /", {"GET"}),
        ("ws /", {"WS"}),
        ("* /", {"*"}),
    ],
)
def test_methods(key, methods):
    assert (route(key).methods, route(key).path) == (methods, ("/",))


def test_path_parameters():
    assert route("GET /é/{a}/{b:int}.{ c : uuid }/{d:path}").path == (
        *("/é/", PathParameter("a", "str"), "/", PathParameter("b", "int")),
        *(".", PathParameter("c", "uuid"), "/", PathParameter("d", "path")),
    )


@pytest.mark.parametrize(
    ("key", "told"),
    [
        ("GET /a/<int:id>/<name>", "Did you mean '/a/{id:int}/{name}'?"),
        ("GET /a/{int:id}", "Did you mean '{id:int}'?"),
        ("GET /a/{id:integer}", "Did you mean 'int'?"),
        ("/a", "as in 'GET /a'"),
        ("GET a/b", "starts with '/'"),
        ("PSOT /a", "Did you mean 'POST'?"),
        ("HEAD /a", "checked as GET"),
        ("GET /a/{id", "stray '{'"),
        ("GET /a?id=1", "no query string"),
        ("GET /{a}{b}", "Two parameters touch"),
        ("GET /{a}/{a}", "two parameters of one name"),
        ("GET /{a-b}", "cannot name a parameter"),
    ],
)
def test_bad_keys(key, told):
    assert told in mistake(routed(key))


def test_one_shape_has_one_rule_for_each_method():
    assert "declared twice" in mistake({"routes": {"GET /{a}": "public", "get,put /{b:int}": "authenticated"}})
    distinct = ["GET /{a}", "* /{a}", "WS /{a}", "GET /{a}/", "GET /{a:path}"]
    assert len(load_policy({"routes": dict.fromkeys(distinct, "public")}).routes) == 5


def test_placeholders():
    value = {
        "action": "show",
        "object": "article:{id}-{query.v}",
        "within": "folder:{form.f}",
        "restriction": "{json.r}",
    }
    assert route("POST /{id}", value).rule == Rule(
        "checked",
        "show",
        object=("article:", Placeholder("path", "id"), "-", Placeholder("query", "v")),
        within=("folder:", Placeholder("form", "f")),
        restriction=(Placeholder("json", "r"),),
    )


@pytest.mark.parametrize("target", ["site", "root", "folder:1", "site:1"])
def test_literal_targets(target):
    assert route("POST /", {"action": "purge", "object": target}).rule.object == (target,)


def test_rules_without_an_object():
    assert route("GET /", "authenticated").rule == Rule("authenticated")
    assert route("GET /", {"action": "stats"}).rule == Rule("checked", "stats")
    assert route("GET /", {"action": "show", "resolver": "slug"}).rule == Rule("checked", "show", resolver="slug")


@pytest.mark.parametrize(
    ("value", "told"),
    [
        ("pubilc", "Did you mean 'public'?"),
        ({}, "needs an 'action' or a 'restriction'"),
        ({"action": "article::show"}, 'names none. Add object = "article:{id}"'),
        ({"action": "purge"}, 'names none. Add object = "site"'),
        ({"action": "show"}, "Did you mean 'article::show'?"),
        ({"action": "show", "object": "artcle:{id}"}, "Did you mean 'article'?"),
        ({"action": "show", "object": "{id}"}, "controller must be written out"),
        ({"action": "show", "object": "art{id}:1"}, "controller must be written out"),
        ({"action": "show", "object": "article"}, "Did you mean 'article:{id}'?"),
        ({"action": "stats", "object": "*:{id}"}, "has no objects"),
        ({"action": "show", "object": "article:{idd}"}, "Did you mean 'id'?"),
        ({"action": "show", "object": "article:<id>"}, "Did you mean 'article:{id}'?"),
        ({"action": "show", "object": "article:{id:int}"}, "Did you mean '{id}'?"),
        ({"action": "show", "object": "article:{qeury.id}"}, "Did you mean 'query'?"),
        ({"action": "show", "object": "article: {id}"}, "Remove the space"),
        ({"action": "article::show", "object": "folder:{id}"}, "whose chain is folder, *"),
        ({"action": "show", "object": "article:{id}", "resolver": "r"}, "Keep one"),
        ({"action": "shwo", "resolver": "r"}, "Did you mean 'show'?"),
        ({"action": "folder::show", "resolver": "r"}, "is not declared"),
        ({"action": "stats", "within": "folder:{id}"}, "needs an 'object' or a 'resolver'"),
        ({"restriction": "a//{id}"}, "empty, '.' or '..' segment"),
    ],
)
def test_bad_rules(value, told):
    assert told in mistake(routed("GET /{id}", value))


def test_a_websocket_has_no_body():
    assert "no body" in mistake(routed("WS /", {"action": "show", "object": "article:{json.id}"}))


def test_parse_rule_reads_what_a_route_rule_would():
    policy = load_policy(BASE)
    value = {"action": "show", "object": "article:{id}"}
    for known in (["id"], None):
        rule = parse_rule({**value, "resolver": None}, policy, path_parameters=known, location="views.show")
        assert rule == route("GET /{id}", value).rule
    with pytest.raises(PolicyError, match="^views.show: object: The path has no parameter 'id'"):
        parse_rule(value, policy, path_parameters=[], location="views.show")
