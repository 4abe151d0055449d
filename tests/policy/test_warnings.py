import pytest

from acl_middleware.policy import load_policy
from tests.policy.loading import mistakes, warning

PAGE = {"controllers": {"page": {"module": "desk", "actions": {"show": {}}}}}
SHOW = {"routes": {"GET /{id}": {"action": "show", "object": "page:{id}"}}}


def rule_on(path):
    return {"restrictions": {path: {"rule": {"actions": []}}}}


def test_a_route_with_parameters_and_a_controllers_action_but_no_target():
    assert 'Add object = "page:{id}"' in warning([PAGE, {"routes": {"GET /{id}": {"action": "page::show"}}}])


def test_a_target_that_forgot_its_braces():
    source = [PAGE, {"routes": {"GET /{id}": {"action": "show", "object": "page:id"}}}]
    assert "Did you mean 'page:{id}'?" in warning(source)


def test_an_unused_action():
    assert "'*::spare' is unused" in warning([PAGE, SHOW, {"actions": {"spare": {}}}])


@pytest.mark.parametrize("path", ["dsk", "desk/pages", "desk/page/hide", "page"])
def test_a_restriction_that_no_request_reaches(path):
    assert "can never apply" in warning([PAGE, SHOW, rule_on(path)])


def test_restrictions_that_are_switched_off():
    assert "switched off" in warning([PAGE, SHOW, rule_on("desk"), {"enforce_restrictions": False}])


def test_a_before_rule_behind_one_that_always_answers_first():
    before = [{"allow_if_any": ["a", "b"]}, {"deny_if_all": ["b", "c"]}]
    actions = {"a": {}, "b": {}, "c": {}}
    assert "before[1] can never apply" in warning({"actions": {**actions, "x": {"before": before}}})
    assert load_policy({"actions": {**actions, "x": {"before": before[::-1]}}}).warnings == []


@pytest.mark.parametrize("path", ["a/b", "{x}"])
def test_a_route_that_nothing_can_open(path):
    assert "so it is refused" in warning({"routes": {"GET /{x}": {"restriction": path}}})


def test_a_name_with_decomposed_accents():
    assert "NFC" in warning({"actions": {"e\u0301diter": {}}})


@pytest.mark.parametrize(
    "parts",
    [
        [],
        [SHOW],
        [SHOW, rule_on("Desk"), rule_on("desk/page"), rule_on("desk/page/SHOW")],
        [SHOW, rule_on("old/x/y"), {"routes": {"GET /old/{x:path}": {"restriction": "old/{x}"}}}],
        [SHOW, {"actions": {"publish": {"template": True}, "browse": {"allow": ["everyone"]}}}],
        [SHOW, {"actions": {"stats": {}}, "routes": {"GET /stats/{year}": {"action": "stats"}}}],
        [SHOW, {"actions": {"a": {}}, "restrictions": {"desk": {"rule": {"actions": ["a"]}}}}],
        [SHOW, {"actions": {"a": {}, "show": {"before": [{"deny_if_any": ["a"]}]}}}],
        [{"routes": {"GET /{slug}": {"action": "show", "resolver": "slug"}}}],
        [{"routes": {"GET /{id}": {"action": "page::show", "object": "site"}}}],
    ],
)
def test_no_false_alarms(parts):
    assert load_policy([PAGE, *parts]).warnings == []


def test_warnings_are_logged_once(caplog):
    policy = load_policy([PAGE, SHOW, {"actions": {"a": {}, "b": {}}}])
    assert load_policy(policy) is policy
    assert len(policy.warnings) == 2
    assert caplog.record_tuples == [("acl_middleware", 30, text) for text in policy.warnings]


def test_a_failed_load_logs_nothing(caplog):
    mistakes([PAGE, {"routes": {"GET /{id}": {"action": "page::show"}}, "mode": "?"}])
    assert caplog.records == []
