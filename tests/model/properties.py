"""The guarantees that have names, each tried on one random world."""

from tests.model.world import OBJECTS, PARTIES, PERMISSIONS, PLACES, STORED_ACTIONS, USERS, random_write

GIVING = ("grant", "grant_action", "assign", "add_member")
ENTRIES = (*GIVING, "deny", "deny_action")


def fill(world, rng, keep):
    world.reset()
    assert world.write(*world.acceptable(rng, 50, keep))


def default_deny(world, rng):
    """With no grant and no role, nothing that requires a permission is allowed, whatever else is stored."""
    fill(world, rng, lambda verb, *_: verb not in ("grant", "set_access", "set_template", "assign"))
    free = ("audit", "edit all", "banned")
    assert not [question for question, allowed in world.answers().items() if allowed and question[1] not in free]


def a_deny_wins(world, rng):
    """Short of a root role, no grant outweighs a deny on the lineage, or a deny of the action."""
    fill(world, rng, lambda verb, arguments, _: verb != "assign" or arguments[1] in ("role:editor", "role:local"))
    user = rng.choice(USERS)
    for folder in [obj for obj in OBJECTS[:3] if obj in world.reference.parent]:
        world.write(("grant", (user, "full", folder), {}), ("grant_action", (user, "folder::display"), {}))
        above = rng.choice(world.reference.lineage(folder))
        for deny, lift, arguments in (
            ("deny", "revoke", ("everyone", rng.choice(["read", "admin", "full"]), above)),
            ("deny_action", "revoke_action", ("authenticated", "folder::display")),
        ):
            assert world.write((deny, arguments, {}))
            assert not world.acl.check(user, "display", folder)
            world.write((lift, arguments, {}))


def order_is_irrelevant(world, rng):
    """Writes to different entries give the same answers in any order."""
    world.reset()
    start = [write for write in world.acceptable(rng, 40) if write[0] == "add_object"]
    independent = {}
    while len(independent) < 30:
        verb, arguments, keywords = write = random_write(rng, 0)
        if verb in ENTRIES and keywords.get("member", "user:").startswith("user:"):
            independent[arguments, keywords.get("member")] = write
    writes, answers = list(independent.values()), []
    for _ in range(2):
        world.reset()
        for write in start + writes:
            world.write(write)
        answers.append(world.answers())
        rng.shuffle(writes)
    assert answers[0] == answers[1]


def a_grant_never_takes_away(world, rng):
    """Without denies or deny rules, what was allowed stays allowed after any grant, assignment or membership."""
    fill(world, rng, lambda verb, *_: verb not in ("deny", "deny_action"))
    with_deny_rules = "edit"
    before = world.answers()
    for _ in range(10):
        party, place = rng.choice(PARTIES), rng.choice(PLACES)
        verb, arguments, keywords = rng.choice(
            [
                ("grant", (party, rng.choice(PERMISSIONS), place), {}),
                ("grant_action", (party, rng.choice(STORED_ACTIONS)), {}),
                ("assign", (rng.choice(USERS), "role:editor", place), {}),
                ("add_member", ("group:a",), {"member": rng.choice(USERS)}),
            ]
        )
        world.write((verb, arguments, keywords))
        after = world.answers()
        assert not [q for q, allowed in before.items() if allowed and not after[q] and q[1] != with_deny_rules]
        before = after
