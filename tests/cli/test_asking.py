import pytest

HOSTILE = "x\x1b[2J\x9b\r\nuser:root\u202e"


def test_check_explains_and_exits_by_the_answer(acl):
    assert "group:editors" in acl("check user:alice delete article:7").stdout
    assert "write is missing" in acl("check user:bob delete article:7", status=1).stdout
    assert "unknown object" in acl("check user:alice delete article:9", status=1).stdout
    answer = acl.json("check anonymous 'view statistics'", status=1)
    assert answer.keys() == {"allowed", "stage", "explanation"}
    assert (answer["allowed"], answer["stage"]) == (False, "action")


def test_groups_and_roles_from_a_token(acl):
    acl("grant role:editor read article:8")
    assert acl.json("check user:bob delete article:7 --group editors")["allowed"]
    assert acl("objects user:bob display article --role editor").stdout == "article:8\n"
    assert acl("objects user:bob display article").stdout == ""


def test_a_request_is_matched_against_the_policy(acl):
    answer = acl.json("check user:alice --request 'DELETE /articles/7'")
    del answer["explanation"]
    assert answer == {"allowed": True, "stage": "action", "status": None, "action": "delete", "object": "article:7"}
    assert "would be 403" in acl("check user:bob --request 'DELETE /articles/7'", status=1).stdout
    assert "not mapped" in acl("check user:alice --request 'PUT /articles/7'", status=1).stdout
    assert acl.json("check anonymous --request 'get /health'")["stage"] == "route"


def test_a_request_may_have_a_body(acl):
    acl("grant-action user:alice folder::create_article")
    assert acl.json("check user:alice --request 'POST /articles' --body", '{"folder": 1}')["object"] == "folder:1"
    assert acl.json("check user:alice --request 'POST /articles' --body", '{"folder": 2}', status=1)["status"] == 403


def test_report_mode_is_still_a_refusal(acl, policy):
    policy.write_text('mode = "report"\n' + policy.read_text())
    assert "report mode" in acl("check user:bob --request 'DELETE /articles/7'", status=1).stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check alice delete article:7", "Did you mean 'user:alice'?"),
        ("check user:alice delet article:7", "Did you mean 'delete'?"),
        ("check user:alice delete articel:7", "Did you mean 'article'?"),
        ("check user:alice article::delete", "name the object"),
        ("check user:alice", "either an action or --request"),
        ("check user:alice delete --request 'GET /'", "either an action or --request"),
        ("check user:alice --request /articles/7", "a method and a path"),
        ("check user:alice delete article:7 --body x", "--body goes with --request"),
        ("check user:alice delete article:7 --options 5", "Expected a JSON object"),
        ("check anonymous delete article:7 --group editors", "no token"),
        ("objects user:alice display article --limit -1", "--limit"),
        ("history --party alice", "Did you mean"),
    ],
)
def test_a_malformed_question_is_neither_allowed_nor_refused(acl, line, message):
    assert message in acl.error(line)


def test_who(acl):
    assert acl("who delete article:7").stdout == "user:alice\n"
    assert acl("who publish article:7").stderr == "Nobody.\n"
    acl("grant everyone read article:8")
    assert acl.json("who display article:8") == {
        "users": ["user:alice"],
        "others": True,
        "anonymous": True,
        "groups": ["group:editors"],
        "labels": {},
        "unknown_object": False,
    }
    assert acl("who display article:8").stdout.splitlines()[1:] == [
        "(signed-in users whom the store does not know)",
        "anonymous",
    ]


def test_objects_are_paged(acl):
    assert acl("objects user:alice display article --limit 1").stdout == "article:7\n"
    assert acl.json("objects user:alice display article --after article:7") == {"objects": ["article:8"]}


def test_history_is_filtered_and_paged(acl):
    acl("grant user:bob read article:7 --actor user:carol")
    (change,) = acl.json("history --party user:bob")["history"]
    assert change.pop("time").endswith("+00:00")
    assert change == {
        "id": 7,
        "actor": "user:carol",
        "verb": "grant",
        "party": "user:bob",
        "object": "article:7",
        "details": {"permission": "read"},
    }
    assert [e["verb"] for e in acl.json("history article:7")["history"]] == ["grant", "add_object"]
    assert [e["id"] for e in acl.json("history --before 7 --limit 2", ACL_POLICY=None)["history"]] == [6, 5]
    last_row = acl("history --limit 1").stdout.splitlines()[1].split()
    assert last_row[3:] == ["user:carol", "grant", "user:bob", "article:7", "permission=read"]


def test_names_stay_text(acl):
    user, obj = f"user:{HOSTILE}", f"article:{HOSTILE}"
    acl("add-object", obj)
    acl("grant --actor", HOSTILE, user, "read", obj)
    questions = [
        ("who display", obj),
        ("objects", user, "display", "article"),
        ("history",),
        ("check", user, "display", obj),
    ]
    outputs = [acl(*question, *flag).stdout for question in questions for flag in ([], ["--json"])]
    outputs += [acl("export").stdout, acl.error("move", obj, f"folder:{HOSTILE}"), acl.error("migrate", HOSTILE)]
    for output in outputs:
        assert "[2J" in output
        assert all(line.isprintable() and not line.startswith("user:root") for line in output.split("\n"))
    assert acl.json("who display", obj)["users"] == [user]
