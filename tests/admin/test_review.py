"""The two questions of a review, and the lists of people and things."""

import csv
import io
import re

import pytest

from tests.admin.test_pages import objects_on


@pytest.fixture
def acl(any_acl):
    return any_acl


def table(page):
    assert page.headers["content-disposition"].startswith("attachment")
    return {row[0]: row[1:] for row in list(csv.reader(io.StringIO(page.text.removeprefix("\ufeff"))))[1:]}


def test_what_a_user_can_do_is_what_check_says(acl, maria, sam):
    everything = acl.objects("user:maria", "display", "content")
    expected = {name: ", ".join(sorted(acl.actions("user:ada", name))) for name in everything}
    assert {name: row[1] for name, row in table(maria.open("access", user="ada", format="csv")).items()} == expected
    page = maria.open("access", user="ada")
    assert objects_on(page) == sorted(expected)
    assert "write: granted to group:editors on folder:sport." in page.words and "group:staff" in page.words
    managed = ["article:cup-final", "article:marathon", "folder:football", "folder:sport", "folder:tennis"]
    page = sam.open("access", user="ada")
    assert objects_on(page) == managed == list(table(sam.open("access", user="ada", format="csv")))
    assert "read: granted on an object that you do not manage." in page.words


def test_it_is_paged_in_the_order_of_numbers_however_few_are_allowed(acl, maria, sam):
    with acl.transaction() as tx:
        for number in range(330):
            tx.add_object(f"article:{number}", parent="folder:football")
        for number in range(0, 330, 3):
            tx.deny("user:bo", "read", f"article:{number}")
            tx.grant("user:cy", "write", f"article:{number}")
        tx.grant_action("user:cy", "article::edit")
    for admin in (maria, sam):
        for user, action, rest in (("bo", "display", (1, 2)), ("cy", "edit", (0,))):
            page = admin.open("access", user=user, action=action, controller="article")
            found = objects_on(page) + objects_on(page.follow("More objects"))
            assert found == [f"article:{number}" for number in range(330) if number % 3 in rest][:100]


def test_who_can_reach_an_object_and_why(acl, maria, sam):
    acl.add_member("group:interns", member="user:bo")
    acl.add_member("group:editors", member="group:interns")
    rows = table(maria.open("reach", name="article:marathon", action="edit", format="csv"))
    assert list(rows) == ["group:editors", "group:interns", "user:ada", "user:bo", "user:maria"]
    assert "write: granted to group:editors (through group:interns) on folder:sport." in rows["user:bo"][2]
    assert rows["user:maria"][2] == "Root role: role:manager (assigned to user:maria on root)."
    assert list(table(sam.open("reach", name="article:marathon", action="edit", format="csv"))) == ["group:editors"]
    assert "anonymous display read: granted to everyone on site." in maria.open("reach", name="article:marathon").words


def test_users_and_who_can_reach_are_paged_by_number(acl, maria):
    with acl.transaction() as tx:
        for number in range(70):
            tx.add_member("group:editors", member=f"user:{number}")
    for page, more in ((maria.open("users"), "users"), (maria.open("reach", name="folder:sport"), "parties")):
        text = page.text + page.follow(f"More {more}").text
        assert re.findall(r"party\?name=user:(\d+)", text) == [str(number) for number in range(70)]
    assert re.findall(r"party\?name=(user:\w+)", maria.open("users", q="AD").text) == ["user:ada"]


def test_a_mistyped_user_is_not_passed_off_as_one_without_access(maria):
    for page in (maria.open("access", user="Ada"), maria.open("party", typed="Ada"), maria.open("why", user="Ada")):
        assert "user:Ada is not known. Did you mean user:ada" in page.words


def test_who_names_the_groups_in_which_membership_is_enough(any_acl):
    assert any_acl.who("edit", "article:marathon").groups == ["group:editors"]
    any_acl.grant("group:staff", "write", "folder:politics")
    assert any_acl.who("edit", "article:budget").groups == ["group:editors"]  # staff lack the right to the action
    any_acl.grant_action("group:staff", "content::edit")
    assert any_acl.who("edit", "article:budget").groups == ["group:editors", "group:staff"]
    any_acl.deny("group:staff", "write", "article:budget")
    assert any_acl.who("edit", "article:budget").groups == []
