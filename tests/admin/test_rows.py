"""The pages on live objects, and on roles, groups and labels that come from the application's rows."""

import pytest
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

from acl_middleware import ACL
from tests.admin import teams
from tests.admin.newsroom import LATER, make_app
from tests.admin.test_pages import objects_on
from tests.admin.test_review import table
from tests.admin.visitors import stored


@pytest.fixture
def engine(database_url):
    engine = create_engine(database_url)
    yield engine
    engine.dispose()


@pytest.fixture
def acl(engine):
    acl = teams.bound(ACL(engine, teams.POLICY))
    teams.fill(acl, engine)
    yield acl
    acl.close()


@pytest.fixture
def app(acl):
    return make_app("flask", acl)


@pytest.fixture
def boss(visitor):
    return visitor("1")


@pytest.fixture
def lead(visitor):
    return visitor("2")


@pytest.fixture
def update(engine):
    def change(model, key, **values):
        with Session(engine) as session:
            for name, value in values.items():
                setattr(session.get(model, key), name, value)
            session.commit()

    return change


def test_the_tree_and_the_search_follow_the_rows(acl, boss, lead, visitor):
    acl.grant("user:4", "read", "post:10")
    assert objects_on(boss.open()) == ["root", "site", "team:1", "post:4", "post:10", "team:2", "post:7"]
    assert objects_on(lead.open()) == ["team:1", "post:4", "post:10"]
    assert "Ten tips post:10 1 grant or deny" in lead.open().words
    assert objects_on(boss.open(q="TIPS")) == ["post:7", "post:10"] and objects_on(lead.open(q="tips")) == ["post:10"]
    assert objects_on(boss.open(q="%")) == []
    assert lead.open("object", name="post:7").status == 404 and visitor("3").open().status == 403


def test_an_object_page_shows_what_lies_above_and_writes(acl, lead):
    acl.deny("user:4", "write", "team:1")
    page = lead.open("object", name="post:4")
    assert "Dee user:4 from Sport team:1" in page.words and "Post.author_id" in page.words
    page = page.save(("user:4", "read", "grant"))
    assert "Grant read on Four goals (post:4) to Dee (user:4)." in page.words and acl.check("user:4", "show", "post:4")
    page.press("Undo what was saved")
    assert not acl.check("user:4", "show", "post:4")


def test_users_are_found_by_their_labels(acl, boss, lead):
    assert "Dee user:4" in boss.open("users", q="dee").words and "Cy" not in boss.open("users", q="dee").words
    for admin in (boss, lead):
        admin.careful = True
        page = admin.open("object", name="team:1")
        assert "Use user:4" in page.save(("dee", "read", "grant")).buttons
        assert "is not a known user" in page.save(("user:99", "read", "grant")).words
    assert "Use user:4" in boss.open("object", name="team:1").save(("Deee", "read", "grant")).buttons
    assert "Dee" not in page.text + page.save(("Deee", "read", "grant")).text.replace("Deee", "")


def test_groups_from_rows_are_known(boss):
    boss.careful = True
    assert "group:Sport" in boss.open("groups").words and "group:Sport" in boss.open("party", name="user:3").words
    assert "already exists" in boss.open("groups").submit(group="Sport", member="4").problem
    page = boss.open("object", name="post:7")
    assert "Use group:Sport" in page.save(("group:sport", "read", "grant")).buttons
    assert "Saved." in page.save(("group:Sport", "read", "grant")).words


def test_the_review_goes_through_rows(acl, boss, lead):
    acl.grant("group:Sport", "read", "post:7")
    rows = table(boss.open("access", user="3", controller="post", format="csv"))
    assert {name: row[1] for name, row in rows.items()} == {"post:4": "edit, show", "post:7": "show", "post:10": "show"}
    assert "carried by role:author (from Post.author_id on post:4)" in rows["post:4"][2]
    assert "granted to group:Sport on post:7" in rows["post:7"][2]
    assert objects_on(lead.open("access", user="3", controller="post")) == ["post:4", "post:10"]
    assert list(table(boss.open("reach", name="post:4", action="edit", format="csv"))) == ["user:1", "user:2", "user:3"]
    assert list(table(lead.open("reach", name="post:4", action="edit", format="csv"))) == ["user:2", "user:3"]


@pytest.mark.parametrize(
    ("label", "cell"), [("=1+1", "'=1+1"), (" @x", "' @x"), ("a;-b", "a;'-b"), ("007", "'007"), ("\tx", "\\tx")]
)
def test_a_label_stays_text_in_a_spreadsheet(boss, update, label, cell):
    update(teams.User, 3, name=label)
    assert table(boss.open("reach", name="post:4", format="csv"))["user:3"][0] == cell


def test_why_names_the_rule_and_offers_no_fix_that_cannot_work(boss, update):
    update(teams.Post, 4, trashed=True)
    page = boss.open("why", user="3", action="edit", object="post:4")
    assert "Refused" in page.words and "held from Post.trashed" in page.words and not page.buttons


@pytest.mark.parametrize(
    "obstacle", ["stored deny", "deny to a role from rows", "role that denies", "rule that denies"]
)
def test_an_admin_by_rows_cannot_reach_a_live_object_where_they_hold_less(acl, lead, update, obstacle):
    def obstruct(post):
        if obstacle == "stored deny":
            acl.deny("user:2", "write", f"post:{post}")
        elif obstacle == "deny to a role from rows":
            acl.deny("role:author", "write", f"post:{post}")
            update(teams.Post, post, author_id=2)
        elif obstacle == "role that denies":
            acl.assign("user:2", "recused", f"post:{post}")
        else:
            update(teams.Post, post, recused_id=2)

    obstruct(7)  # in the other team
    assert "Saved." in lead.open("object", name="team:1").save(("user:3", "write", "grant")).words
    obstruct(10)
    before = stored(acl)
    assert "objects below" in lead.open("object", name="team:1").save(("user:4", "write", "grant")).problem
    assert stored(acl) == before and "post:10" not in lead.open().text


def test_a_live_object_that_does_not_inherit(acl, boss, lead):
    acl.set_inherit("post:10", False)
    words = boss.open("object", name="team:1").save(("user:4", "read", "grant")).words
    assert "do not inherit: Ten tips (post:10)." in words and "No action" not in words
    assert "objects below" in lead.open("object", name="team:1").save(("user:3", "read", "deny")).problem


def test_the_inherit_switch_passes_what_roles_carry(acl, lead):
    acl.assign("user:4", "auditor", "team:1")
    acl.grant("user:2", "admin", "post:4")
    acl.set_inherit("post:4", False)
    assert "passes on more than you hold" in lead.open("object", name="post:4").save(inherit="on").problem


def test_authority_ends_with_the_row(acl, lead, update):
    page = lead.open("object", name="post:4")
    update(teams.Post, 4, team_id=2)
    before = stored(acl)
    assert page.save(("user:4", "read", "grant")).status == 404
    update(teams.Team, 1, lead_id=3)
    assert lead.open().status == 403 and stored(acl) == before


def test_a_root_role_for_a_while_takes_away_a_role_without_denies(acl, visitor):
    acl.assign("user:4", "superuser", "team:1", expires=LATER)
    acl.assign("user:3", "auditor", "post:4")
    visitor("4").open("object", name="post:4").press("Remove role:auditor from user:3")
    assert "audit" not in acl.permissions("user:3", "post:4")


@pytest.mark.parametrize("role", ["auditor", "recused"])
def test_an_admin_by_rows_neither_gives_nor_takes_a_role(acl, lead, role):
    acl.assign("user:3", role, "post:4")
    before, page = stored(acl), lead.open("object", name="post:4")
    for address, form in (
        (page.url, {"do": "assign", "party": "user:4", "role": role}),
        (page.url, {"unassign": f"user:3/role:{role}"}),
        ("/acl/history", {"undo": acl.history(limit=1)[0].id}),
    ):
        assert lead.post(address, {"token": page.token, **form}).status == 403
    assert stored(acl) == before


@pytest.mark.parametrize("denial", ["carried", "of a permission", "of an action"])
@pytest.mark.parametrize("way", ["remove", "shorten", "undo"])
def test_a_root_role_for_a_while_has_no_way_to_lift_a_roles_denies_for_longer(acl, visitor, denial, way):
    role = "role:recused" if denial == "carried" else "role:auditor"
    if denial == "of a permission":
        acl.deny(role, "write", "team:1")
    elif denial == "of an action":
        acl.deny_action(role, "post::edit")
    acl.assign("user:4", "superuser", "team:1", expires=LATER)
    acl.assign("user:3", role, "post:4")
    before, page = stored(acl), visitor("4").open("object", name="post:4")
    if way == "remove":
        page = page.press(f"Remove {role} from user:3")
    elif way == "shorten":
        page = page.submit("assign", party="user:3", role=role, expires="2089-01-01")
    else:
        page = page.visitor.post("/acl/history", {"token": page.token, "undo": acl.history(limit=1)[0].id})
    assert "carries denies" in page.problem and stored(acl) == before
    assert not acl.check("user:3", "edit", "post:4")


def test_removing_a_user_says_what_their_rows_still_give(acl, boss):
    acl.deny("user:3", "write", "team:1")
    boss.careful = True
    question = boss.open("party", name="user:3").submit("remove")
    assert "The denies of Cy (user:3) go too" in question.words and not acl.check("user:3", "edit", "post:4")
    words = question.press("Confirm").words
    assert "Saved." in words and "role:author on Four goals (post:4), from Post.author_id; group:Sport." in words
    acl.add_member("group:Sport", member="user:4")
    assert "rows give Dee" not in boss.open("party", name="user:4").words


@pytest.mark.parametrize(("field", "label"), [("actor", "Ben"), ("party", "dee")])
def test_the_history_leads_from_a_label_to_the_user(boss, lead, field, label):
    lead.open("object", name="post:4").save(("user:4", "read", "grant"))
    for admin in (boss, lead):
        page = admin.open("history", **{field: label})
        assert "Grant read on Four goals" in page.follow(f'<span class="labelled"><bdi>{label.title()}').words
