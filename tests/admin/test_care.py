"""The pages say what a change really does, ask about what may be a mistake, and undo."""

from datetime import UTC, datetime

import pytest

from acl_middleware import InvalidInputError
from acl_middleware.acl import checker_of
from acl_middleware.database.runners import BLOCKING, finish
from acl_middleware.store import tables
from tests.admin.newsroom import LATER, make_app
from tests.admin.visitors import Visitor, client_of, stored


@pytest.fixture
def careful(maria):
    maria.careful = True
    return maria


@pytest.fixture
def sport(careful):
    return lambda: careful.open("object", name="folder:sport")


def undo(visitor, change):
    token = visitor.open("object", name="folder:sport").token
    return visitor.post("/acl/history", {"token": token, "undo": change})


def run_sql(acl, statement):
    finish(checker_of(acl).store.write(BLOCKING, lambda writer: writer.sql.run(statement), None))


def test_a_form_that_changes_nothing_does_not_say_saved(careful, sport):
    pages = [sport().save(), sport().save(("group:editors", "write", "grant"))]
    pages.append(careful.open("party", name="group:editors").submit("add", member="ada"))
    assert all("Nothing changed." in page.words and "Saved." not in page.words for page in pages)


def test_an_ordinary_change_is_saved_at_once_and_told(sport):
    words = sport().save(("ada", "delete", "grant"), expires="2090-06-30").words
    assert "Saved. Grant delete on folder:sport to user:ada until 2090-06-30 23:59 UTC." in words
    assert "does not reach objects below it that do not inherit: article:draft." in words


def test_a_folder_admin_is_warned_without_the_names_of_what_is_hidden(sam):
    words = sam.open("object", name="folder:sport").save(("group:editors", "delete", "grant")).words
    assert "that do not inherit. You do not manage them." in words and "draft" not in words


def test_a_permission_that_no_action_needs(sport):
    assert "No action on folder:sport or below it needs default" in sport().save(("ada", "default", "deny")).words
    assert "No action" not in sport().save(("ada", "publish", "deny")).words


@pytest.mark.parametrize(
    ("change", "expires", "words"),
    [
        (("group:editors", "write", "deny"), "2090-06-30", "replaces a permanent grant of write on folder:sport. That"),
        (("group:editors", "write", "grant"), "2090-06-30", "does not come back after 2090-06-30 23:59 UTC"),
        (("user:ada", "delete", "grant"), "2090-06-30", "replaces a permanent deny"),
        (("user:ada", "delete", "grant"), "", "The deny is lifted"),
        (("user:ada", "delete", ""), "", "Lift the deny of delete"),
        (("group:editors", "write", ""), "", "Remove the grant of write"),
    ],
)
def test_what_destroys_something_is_asked_about(acl, sport, change, expires, words):
    acl.deny("user:ada", "delete", "folder:sport")
    before, question = stored(acl), sport().save(change, expires=expires)
    assert words in question.words and stored(acl) == before
    form = question.press("Go back")
    assert len(form.matrix["chosen"]) == 1 and stored(acl) == before
    assert "Saved." in question.press("Confirm").words and stored(acl) != before


def test_every_removal_is_confirmed(acl, careful):
    acl.assign("user:ada", "reviewer", "folder:sport")
    acl.set_template("article::publish", {"everyone": ["read"]})
    acl.define_access_type("talk", ["read"])
    before, ada = stored(acl), careful.open("party", name="user:ada")
    pages = [ada.press("Remove from group:editors"), ada.press("Remove role:reviewer from user:ada on folder:sport")]
    pages += [ada.submit("remove"), careful.open("actions", controller="content").save(("group:editors", "edit", ""))]
    pages += [careful.open("template", action="article::publish").save(("everyone", "read", ""))]
    pages += [careful.open("types").save(("talk", "read", ""))]
    assert all("Confirm" in page.buttons for page in pages) and stored(acl) == before


def test_a_confirmation_holds_only_for_what_was_shown(acl, careful):
    question = careful.open("party", name="user:ada").submit("remove")
    acl.deny("user:ada", "read", "site")
    again = question.press("Confirm")
    assert "1 deny" in again.words and "Confirm" in again.buttons and acl.permissions("user:ada", "folder:sport")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("user:Ada", "user:ada"),
        ("group:editor", "group:editors"),
        ("editors", "group:editors"),
        ("user: ada", "user:ada"),
        ("user:ada, user:sam", "user:ada"),
        ("Everyone", "everyone"),
    ],
)
def test_an_unknown_party_is_questioned_with_the_nearest(acl, sport, typed, meant):
    before, question = stored(acl), sport().save((typed, "delete", "grant"))
    assert f"Did you mean '{meant}'?" in question.words and stored(acl) == before
    question.press(f"Use {meant}")
    assert [(change.party, change.verb) for change in acl.history(limit=1)] == [(meant, "grant")]


def test_every_field_for_a_party_questions_it_and_offers_the_known(careful, sport):
    pages = [
        sport().submit("assign", party="user:Ada", role="reviewer"),
        careful.open("groups").submit(group="x", member="Ada"),
    ]
    pages += [careful.open("party", name="group:staff").submit("add", member="Ada")]
    pages += [careful.open("actions", controller="article").save(("Ada", "edit", "grant"))]
    assert all("Use user:ada" in page.buttons for page in pages)
    assert all(f'<option value="{party}"' in sport().text for party in ("user:ada", "group:staff"))


def test_creating_a_group_adds_to_no_other(acl, careful):
    acl.grant("group:alumni", "write", "site")
    before = stored(acl)
    for group in ("editors", "alumni"):
        assert "already exists" in careful.open("groups").submit(group=group, member="sam").problem
    assert "Did you mean 'group:editors'" in careful.open("groups").submit(group="Editors", member="sam").words
    assert stored(acl) == before and "group:alumni" in careful.open("groups").words


def test_a_day_counts_in_full_in_the_zone_of_the_application(acl):
    app = make_app("flask", acl, admin={"timezone": "America/New_York", "home": "/desk"})
    page = Visitor(client_of(app), "maria").open("object", name="folder:sport")
    page = page.save(("user:ada", "delete", "grant"), expires="2090-01-31")
    assert acl.history(limit=1)[0].details["expires"] == "2090-02-01T04:59:59.999999+00:00"
    assert "2090-01-31 23:59 EST" in page.words and "/desk" in page.links
    for settings in ({"timezone": "Mars"}, {"home": "javascript:x"}):
        with pytest.raises(InvalidInputError):
            make_app("flask", acl, admin=settings)


def test_the_pages_link_back_to_the_root_by_default(acl):
    assert "../../" in Visitor(client_of(make_app("flask", acl, "/staff/acl")), "maria").get("/staff/acl/").links


def test_what_was_saved_is_undone_from_its_notice(acl, maria):
    before = stored(acl)["acl_grants"]
    page = maria.open("object", name="folder:sport")
    page = page.save(
        ("group:editors", "write", "deny"), ("user:ada", "delete", "grant"), inherit="", expires="2090-06-30"
    )
    assert "Let folder:sport inherit" in page.press("Undo what was saved").words
    assert stored(acl)["acl_grants"] == before and "create" in acl.permissions("user:ada", "folder:sport")


def test_the_history_undoes_one_change_or_all_that_came_with_it(any_acl):
    maria = Visitor(client_of(make_app("starlette", any_acl)), "maria")
    maria.careful, before = True, stored(any_acl)["acl_grants"]
    with any_acl.transaction(actor="hr") as tx:
        tx.remove_party("user:ada")
        tx.grant("user:bo", "write", "site")
    page = maria.open("history", actor="hr")
    assert page.text.count("<time") == 2
    question = page.press(f"Undo change {any_acl.history()[0].id}")
    assert "Remove the grant of write" in question.words and "user:ada" not in question.words
    question.press("Undo them all").press("Confirm")
    assert stored(any_acl)["acl_grants"] == before and any_acl.check("user:ada", "edit", "article:marathon")
    assert maria.open("history", actor="maria").text.count("<time") == 4


def test_a_conflict_and_an_old_history_are_explained(acl, maria):
    acl.grant("user:bo", "write", "site")
    acl.deny("user:bo", "write", "site")
    deny, grant = acl.history(limit=2)
    assert "A later change has replaced" in undo(maria, grant.id).problem
    run_sql(acl, tables.history.update().where(tables.history.c.id == deny.id).values(details='{"permission":"write"}'))
    assert "release 0.1.0" in undo(maria, deny.id).problem and "Too old or" in maria.open("history").words


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda acl: acl.revoke("group:editors", "write", "folder:sport"), 200),
        (lambda acl: acl.grant("user:bo", "publish", "folder:football"), 403),
        (lambda acl: [verb("user:sam", "full", "folder:football") for verb in (acl.grant, acl.revoke)], 403),
        (lambda acl: acl.deny("user:bo", "write", "folder:tennis"), 403),
        (lambda acl: acl.assign("user:bo", "reviewer", "folder:football"), 403),
        (lambda acl: acl.set_inherit("folder:sport", False), 403),
        (lambda acl: acl.move("article:budget", "folder:sport"), 403),
        (
            lambda acl: [
                acl.revoke("user:sam", "admin", "folder:sport"),
                acl.grant("user:sam", "admin", "folder:sport"),
            ],
            403,
        ),
        (lambda acl: acl.grant("user:bo", "write", "folder:politics"), 404),
        (lambda acl: acl.remove_member("group:editors", member="user:ada"), 404),
    ],
)
def test_a_folder_admin_undoes_only_what_they_could_do_by_hand(acl, sam, change, status):
    change(acl)
    before = stored(acl)
    page = undo(sam, acl.history()[0].id)
    assert page.status == status and (stored(acl) == before) == (status != 200)


def test_an_undo_cannot_outlast_the_admin_or_reach_beyond_their_part(acl, sam):
    acl.grant("user:sam", "admin", "folder:sport", expires=LATER)
    acl.revoke("group:editors", "write", "folder:sport")
    acl.revoke("group:staff", "create", "folder:newsroom")
    outside, inside = acl.history(limit=2)
    before = stored(acl)
    assert "limited time" in undo(sam, inside.id).problem
    assert undo(sam, f"{inside.id}-{outside.id}").status == 404
    assert stored(acl) == before


def test_one_undo_cannot_pass_a_grant_through_a_switch_that_neither_change_could_alone(acl, sam):
    acl.grant("user:sam", "publish", "root")
    acl.deny("user:sam", "publish", "folder:football")
    acl.grant("user:bo", "publish", "folder:sport")
    acl.revoke("user:bo", "publish", "folder:sport")
    acl.set_inherit("folder:football", False)
    switch, revoke = acl.history(limit=2)
    acl.grant("user:sam", "admin", "folder:football")
    assert undo(sam, f"{revoke.id}-{switch.id}").status == 403
    assert [undo(sam, change.id).status for change in (switch, revoke)] == [200, 403]
    assert "publish" not in acl.permissions("user:bo", "folder:football")


def test_only_a_root_role_prunes(acl, maria, sam):
    run_sql(acl, tables.history.update().where(tables.history.c.id <= 5).values(changed_at=0))
    form = {"token": sam.open("history").token, "do": "prune", "until": "2020-01-01"}
    assert sam.post("/acl/history", form).status == 403
    assert "future" in maria.open("history").submit("prune", until="2090-01-01").problem
    assert "(changes: 5)" in maria.open("history").submit("prune", until="2020-01-01").words
    assert min(change.time for change in acl.history(limit=None)) > datetime(2020, 1, 1, tzinfo=UTC)


def test_a_party_is_renamed(acl, maria):
    page = maria.open("party", name="group:editors")
    assert "already in use" in page.submit("rename", to="staff").problem
    assert "group:desk" in page.submit("rename", to="desk").url
    assert "group:desk" in acl.check("user:ada", "edit", "article:marathon").explain()


def test_the_built_in_superuser_is_not_taken_for_an_ordinary_role(acl, maria):
    maria.careful, before = True, stored(acl)
    page = maria.open("object", name="folder:sport")
    question = page.submit("assign", party="user:ada", role="manager")
    assert "built-in superuser: user:ada may do everything on folder:sport and below it" in question.words
    assert "a deny to it has no effect" in page.save(("role:manager", "write", "grant")).words
    assert stored(acl) == before
    assert "Built-in superuser" in question.press("Confirm").words and acl.check("user:ada", "delete", "article:draft")
    assert "Built-in superuser built in" in maria.open("roles").words


def test_a_party_typed_into_the_new_row_again_blames_nobody(acl, maria):
    page = maria.open("object", name="folder:sport")
    page = page.save(row="group:editors", cell=page.matrix["cells"]["", "write", "deny"])
    assert page.problem.startswith("This is set already: 'write' for 'group:editors' is granted.")
    assert "in place of a permanent grant" in page.save().words
