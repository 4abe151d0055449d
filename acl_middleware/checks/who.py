"""`who`: the engine's decision for each user, from one snapshot."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from acl_middleware.checks.checker import Asking, Checker
from acl_middleware.checks.lists import hooks_of
from acl_middleware.checks.principal import Identity, Options
from acl_middleware.database.runners import Runner
from acl_middleware.engine.decision import Decision
from acl_middleware.engine.facts import Claim, Facts
from acl_middleware.errors import ACLError
from acl_middleware.names import ANONYMOUS, AUTHENTICATED, SITE, key_problem
from acl_middleware.orm.rows.facts import RowFacts, possible_holders
from acl_middleware.orm.rows.reads import Reading
from acl_middleware.store.listing.audience import Audience


@dataclass(frozen=True)
class Who:
    """Who is allowed an action on an object."""

    users: list[str]
    """The allowed users, sorted, as `user:alice`: among the rows of the users' model if one is bound, and otherwise
    among those that the store or a row names."""
    others: bool
    """Whether a signed-in user of whom nothing is known is allowed."""
    anonymous: bool
    """Whether the anonymous visitor is allowed."""

    @cached_property  # not a field, so that `astuple` and `asdict` give what they gave in 0.1.0
    def groups(self) -> list[str]:
        """The known groups in which it is enough to be a member, sorted."""
        return []


async def who(checker: Checker, runner: Runner, action: str, obj: object, options: Options | None) -> Who:
    allowed = await allowed_parties(checker, runner, action, obj, options)
    users, groups = ([party for party in allowed if party.startswith(kind)] for kind in ("user:", "group:"))
    found = Who(users, AUTHENTICATED in allowed, ANONYMOUS in allowed)
    found.groups.extend(groups)
    return found


async def allowed_parties(
    checker: Checker, runner: Runner, action: str, obj: object, options: Options | None
) -> dict[str, Decision]:
    """Each with the decision for it. `authenticated` stands for a stranger, and a group for a stranger in it."""
    target = SITE if obj is None else checker.object_name(obj)
    asked = checker.action_on(action, target, named=obj is not None)
    asking = Asking(checker, runner, None, options, {target: obj})
    model, database = checker.row_model, checker.store.database
    reads_rows = model.reads_rows(target)
    rows = RowFacts(model, None, [target], everyone=True)

    async def read(everybody: bool) -> Audience:
        rider = rows if reads_rows or model.users else None
        return await runner.io(Audience, database, checker.policy, asked, target, everybody, rider)

    def facts(claim: Claim) -> Facts:
        return rows.facts(audience.permissions, audience.caller(claim), audience.lineages, target)

    async def allows(user: str | None) -> Decision:
        asking.user = user
        if reads_rows and not model.users:  # only a users' model lets one query try the rules on everybody
            return await asking.decide((await checker.read(runner, user, [target]))[0], asked)
        return await asking.decide(facts(rows.claim_of(user) if reads_rows else user), asked)

    async def allows_stranger(*groups: str) -> Decision | None:
        try:
            if not groups:
                return await allows(stranger)
            asking.user = Identity(stranger.removeprefix("user:"), [group.removeprefix("group:") for group in groups])
            return await asking.decide(facts(checker.claim(asking.user)), asked)
        except ACLError:
            raise
        except Exception:  # a hook that fails for a user whom the application does not know lets no such user in
            return None

    # Unless a hook or a crowd lets strangers in, only the users that something leads to need to be read.
    everybody = bool(hooks_of(checker.policy, asked))
    audience = await read(everybody)
    named = await runner.io(possible_holders, database, model, facts(None)) if reads_rows and not model.users else []
    users = sorted(rows.reading.users if model.users else {*audience.users, *named})
    users = [user for user in users if not key_problem(user.removeprefix("user:"))]  # a row may hold any text
    stranger = _stranger(users)
    if not everybody and not model.users and await allows_stranger():
        audience = await read(True)
        users = sorted({*audience.users, *named})
        stranger = _stranger(users)
    decisions: dict[str, Decision | None] = {}
    if model.users and not everybody:
        # Users whom nothing here names get the same answer, so if one of them is refused, all are.
        plain = _unnamed(rows.reading, audience)
        if plain and not await allows(min(plain)):
            users = [user for user in users if user not in plain]
    for position, user in enumerate(users, 1):
        decisions[user] = await allows(user) or None
        if runner.on_loop and position % 200 == 0:
            await runner.sleep(0)
    decisions |= {group: await allows_stranger(group) for group in audience.groups}
    decisions |= {AUTHENTICATED: await allows_stranger(), ANONYMOUS: await allows(None)}
    return {party: decision for party, decision in decisions.items() if decision}


def _unnamed(reading: Reading, audience: Audience) -> set[str]:
    """The users who have a row, but no role from rows, and whom no stored row concerns, by name or by a group."""
    named, groups = {*audience.users, *(user for user, _ in reading.held)}, set(audience.groups)
    return {
        user
        for user, rules in reading.users.items()
        if not rules and user not in named and groups.isdisjoint(reading.groups.get(user, ()))
    }


def _stranger(known: Sequence[str]) -> str:
    """A user of whom nothing is known, with an id of the kind that hooks are used to."""
    if not all(user.removeprefix("user:").isdecimal() for user in known):
        return f"user:{uuid.uuid4()}"
    taken = set(known)
    return next(user for number in range(2**31 - 1, 0, -1) if (user := f"user:{number}") not in taken)
