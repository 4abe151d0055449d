"""The one path from a question to a decision: fetch the facts, ask the engine, run the hooks that it needs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, Final

from acl_middleware.checks.hooks import Context, Hooks
from acl_middleware.checks.principal import (
    UNLOADED,
    Identity,
    Options,
    Principal,
    actor_of,
    claim_of,
    known_principal,
    state_of,
    view_of,
)
from acl_middleware.database.database import Database, Source
from acl_middleware.database.runners import BLOCKING, LoopRunner, Runner, Soon, finish, is_async
from acl_middleware.engine.decision import Decision
from acl_middleware.engine.facts import Claim, Facts
from acl_middleware.engine.rules import Answers, HookNeeded, decide, decide_listed
from acl_middleware.errors import InvalidInputError, PolicyError, StoreError
from acl_middleware.names import ANONYMOUS, ANY_CONTROLLER, ROOT, SITE, parse_party, quoted
from acl_middleware.orm import live_writes
from acl_middleware.orm.bindings import Binding, Bindings
from acl_middleware.orm.loading import RowLoader
from acl_middleware.orm.rows.facts import RowFacts, under_live
from acl_middleware.orm.rows.model import RowModel, check_early
from acl_middleware.orm.tracking.trackers import Tracker
from acl_middleware.orm.users import Users, is_signed_out
from acl_middleware.policy.model import Action, Policy
from acl_middleware.store.store import Store
from acl_middleware.store.writing.sql import batches

Rule = Callable[[Facts, Action, Answers], Decision]

_ROWS_AT_ONCE: Final = 5000
"""Each key is a parameter, and databases take only so many."""
_NAMES: Final = 4096
"""So many well-formed names of users, and of objects, are remembered. Checking one takes longer than deciding."""


class Checker:
    """The inside of an `ACL`. The adapters, the admin pages and the command get it from `checker_of`."""

    def __init__(self, policy: Policy, cache_size: int, timeout: float) -> None:
        self.policy = policy
        self._cache_size = cache_size
        self.timeout = timeout
        self.find_store: Callable[[], Store] = _unconnected
        """Raises `StoreError` if there is none."""
        self.may_connect = True
        self.override: Store | None = None
        self.bindings = Bindings(policy)
        self.tracker = Tracker(self.store_if_any, self.bindings, actor_of)
        self.rows = RowLoader(self.bindings)
        self.hooks = Hooks(policy)
        self.resolvers: dict[str, Callable[..., Any]] = {}
        self.loop_runner = LoopRunner(lambda: self.store.database.engine)
        self.object_name = self.bindings.name_of
        self._actions: dict[tuple[str, str], Action] = {}
        """By the target's controller and the action as it was asked."""
        self._controller_of = lru_cache(_NAMES)(policy.controller_of)

    @property
    def store(self) -> Store:
        return self.override or self.find_store()

    def store_if_any(self) -> Store | None:
        try:
            return self.store
        except StoreError:
            return None

    def open_store(self, database: Source) -> Store:
        store = Store(Database(database, self.timeout), self.policy, self._cache_size)
        return self.adopt(store)

    def adopt(self, store: Store) -> Store:
        store.prepare = partial(live_writes.attach, bindings=self.bindings)
        self.tracker.serves(store.database.engine.url)
        return store

    def connect(self, database: Source) -> None:
        if not self.may_connect:
            raise InvalidInputError("This ACL already has a database. Call acl.close() before you give it another.")
        store = self.open_store(database)
        self.find_store, self.may_connect = lambda: store, False

    @property
    def is_async(self) -> bool:
        """Whether blocking calls cannot work. False while there is no store."""
        return (store := self.store_if_any()) is not None and store.database.is_async

    def blocking(self, instead: str) -> Runner:
        try:
            is_async = (self.override or self.find_store()).database.is_async  # `self.is_async`, in two calls less
        except StoreError:
            is_async = False
        if is_async:
            raise InvalidInputError(
                f"This ACL runs on an async engine, so a blocking call cannot work: await {instead}()."
            )
        return BLOCKING

    @cached_property
    def row_model(self) -> RowModel:
        return RowModel(self.bindings)

    def bind(self, *arguments: Any) -> None:
        if binding := self.bindings.add(*arguments):
            self._rebound([binding], partial(self.bindings.remove, binding))

    def bind_users(self, users: Users) -> None:
        if known := self.bindings.users:
            if not known.same_as(users):
                raise InvalidInputError(f"The users are already bound, to {known.mapper.class_.__name__}.")
            return
        self.bindings.users = users
        self._rebound(self.bindings, partial(setattr, self.bindings, "users", None))

    def _rebound(self, changed: Iterable[Binding], undo: Callable[[], None]) -> None:
        try:
            check_early(self.bindings, changed)
        except Exception:
            undo()
            raise
        finally:
            vars(self).pop("row_model", None)
        self.tracker.rebound()

    def user_id(self, user: object) -> object:
        return self.bindings.user_id(user)

    def claim(self, user: object) -> Claim:
        if type(user) is str:
            return _known_user(user)
        if isinstance(user, Principal):
            return self.row_model.believed(state_of(user).claim())
        if user is None or isinstance(user, Identity):
            return self.row_model.believed(claim_of(user))
        party = None if is_signed_out(user) else self.bindings.party_of(user)
        return None if party is None else _user(party)

    def actor(self, given: object) -> str | None:
        """Whom the history names."""
        if given is None or isinstance(given, str | Principal):
            return actor_of(given)
        return actor_of(self.bindings.party_of(given) or ANONYMOUS)

    def principal(self, user: object) -> Principal:
        if isinstance(user, Principal):
            return user
        self.claim(user)
        return known_principal(self, user.removeprefix("user:") if isinstance(user, str) else user)

    async def read(self, runner: Runner, claim: Claim, targets: Sequence[str]) -> Sequence[Facts]:
        found = self._look(runner, claim, targets)
        return found if isinstance(found, list) else await found

    def _look(self, runner: Runner, claim: Claim, targets: Sequence[str]) -> Soon[list[Facts]]:
        """The one way to facts. Those that rest on rows are new each time, so no decision on them is kept."""
        if self.row_model.in_use:
            return self._read_with_rows(runner, claim, targets)
        return (self.override or self.find_store()).cache.look(runner, claim, targets)

    async def _read_with_rows(self, runner: Runner, claim: Claim, targets: Sequence[str]) -> list[Facts]:
        model, cache = self.row_model, self.store.cache
        found: dict[str, Facts] = {}
        for batch in batches(filter(model.reads_rows, targets), _ROWS_AT_ONCE):
            rows = RowFacts(model, claim, batch)
            found.update(zip(batch, rows.all_facts(await cache.facts_beside(runner, rows)), strict=True))
        if stored := [target for target in targets if target not in found]:
            for facts in await cache.facts(runner, claim, stored):
                note = under_live(model, facts.lineage)
                found[facts.target] = replace(facts, lineage=(), note=note, decisions={}) if note else facts
        return [found[target] for target in targets]

    def action_on(self, action: str, target: str, named: bool = True) -> Action:
        key = self._controller_of(target), action  # which also refuses a malformed name
        if type(action) is not str or (found := self._actions.get(key)) is None:
            found = self._actions[key] = self.policy.action(action, key[0])
        if not named and found.requires:
            raise InvalidInputError(
                f"{found.qualified!r} requires {' and '.join(found.requires)} on an object, so name the object."
            )
        return found

    async def check(self, runner: Runner, user: object, action: str, obj: object, options: Options | None) -> Decision:
        decision = self.ask(runner, user, action, obj, options)
        return decision if isinstance(decision, Decision) else await decision

    def ask(self, runner: Runner, user: object, action: str, obj: object, options: Options | None) -> Soon[Decision]:
        claim = _known_user(user) if type(user) is str else self.claim(user)
        target = obj if type(obj) is str else SITE if obj is None else self.object_name(obj)
        asked = self.action_on(action, target, obj is not None)
        if options is not None:
            checked_options(options)
        found = self._look(runner, claim, (target,))
        made: Any = None
        if isinstance(found, list) and (made := found[0].decisions.get(asked)) is None:
            made = _without_hooks(found[0], asked)
        return Asking(self, runner, user, options, {target: obj}).decide_one(found, asked) if made is None else made

    async def check_many(
        self, runner: Runner, user: object, action: str, objs: Iterable[object], options: Options | None
    ) -> list[Decision]:
        if isinstance(objs, str | bytes) or not isinstance(objs, Iterable):
            raise InvalidInputError(f"Expected a list of objects, not {quoted(objs)}.")
        claim, objs = self.claim(user), list(objs)
        targets = [SITE if obj is None else self.object_name(obj) for obj in objs]
        actions = [self.action_on(action, t, named=obj is not None) for t, obj in zip(targets, objs, strict=True)]
        asking = Asking(self, runner, user, options, dict(zip(targets, objs, strict=True)))
        all_facts = await self.read(runner, claim, targets) if targets else []
        return [await asking.decide(facts, asked) for facts, asked in zip(all_facts, actions, strict=True)]

    async def check_listed(self, runner: Runner, user: object, facts: Facts, action: str, controller: str) -> Decision:
        asking = Asking(self, runner, user, None, {facts.target: None})
        return await asking.decide(facts, self.policy.listed_action(action, controller), decide_listed)

    async def facts(self, runner: Runner, user: object, obj: object) -> Facts:
        return (await self.read(runner, self.claim(user), [self.object_name(obj)]))[0]

    async def actions(self, runner: Runner, user: object, obj: object, options: Options | None) -> set[str]:
        facts = await self.facts(runner, user, SITE if obj is None else obj)
        controller = ANY_CONTROLLER if facts.target in (SITE, ROOT) else self.policy.controller_of(facts.target)
        asking = Asking(self, runner, user, options, {facts.target: obj})
        candidates = (
            self.policy.find_action(controller, name) for name in sorted(self.policy.action_names(controller))
        )
        asked = [action for action in candidates if action and not (obj is None and action.requires)]
        return {action.name for action in asked if await asking.decide(facts, action)}

    def has_row(self, name: str) -> bool:
        return self.bindings.covers(name)

    async def load_rows(self, runner: Runner, names: Sequence[str]) -> dict[str, Any]:
        if not any(map(self.has_row, names)):
            return {}
        return await runner.io(self.rows.load, self.store.database, names, not runner.on_loop)

    async def find(self, runner: Runner, controller: str, column: str, value: object) -> str | None:
        """The object whose row has this value in a unique column."""
        return await runner.io(self.rows.find, self.store.database, controller, column, str(value))


def _without_hooks(facts: Facts, action: Action) -> Decision | None:
    """None if a hook must answer. The engine is pure, so what it says here holds for as long as the facts are used."""
    decisions: dict[Any, Any] = facts.decisions
    if action not in decisions:
        try:
            decisions[action] = decide(facts, action, {})
        except HookNeeded:
            decisions[action] = None
    decision: Decision | None = decisions[action]
    return decision


def _user(party: object) -> str:
    return parse_party(party, ("user",), what="caller (None is the anonymous visitor)")


_known_user: Final = lru_cache(_NAMES)(_user)


def _unconnected() -> Store:
    raise StoreError("This ACL has no database yet. Give it one with acl.connect(database).")


class Asking:
    """One call's decisions, which share their options and the rows that hooks may want."""

    __slots__ = ("_checker", "_given", "_options", "_rows", "_runner", "user")

    def __init__(
        self, checker: Checker, runner: Runner, user: object, options: Options | None, given: Mapping[str, object]
    ) -> None:
        self._checker = checker
        self._runner = runner
        self.user = user
        self._options = options if options is None else checked_options(options)
        self._given = given
        self._rows: dict[str, Any] | None = None

    async def decide_one(self, found: Soon[list[Facts]], action: Action) -> Decision:
        return await self.decide((found if isinstance(found, list) else await found)[0], action)

    async def decide(self, facts: Facts, action: Action, rule: Rule = decide) -> Decision:
        if rule is decide and (decision := _without_hooks(facts, action)) is not None:
            return decision
        answers: dict[tuple[str, str], bool | None] = {}
        while True:
            try:
                return rule(facts, action, answers)
            except HookNeeded as needed:
                hook, asked = needed.hook, needed.action
            answers[hook, asked.qualified] = await self._answer(hook, asked, facts)

    async def _answer(self, name: str, action: Action, facts: Facts) -> bool | None:
        principal = self._checker.principal(self.user)
        remembered = state_of(principal).answers if action.cache and self._options is None else None
        key = name, action.qualified, facts.target
        if remembered is not None and key in remembered:
            return remembered[key]

        function = self._checker.hooks.get(name).function
        instance = self._at_hand(facts.target)
        if (
            instance is UNLOADED
            and self._runner.on_loop
            and (is_async(function) or self._checker.store.database.is_async)
        ):
            instance = await self._row(self._runner, facts.target)  # the hook could not wait for it
        # A hook that reads `principal.roles` means the roles at its own target, which may not be the request's.
        view = view_of(principal, facts.target, facts=facts, object=instance)
        view.action = action.name
        if facts.caller.user is None:  # as is a user who has no row
            state_of(view).identified(None)

        def load() -> Any:
            return finish(self._row(BLOCKING, facts.target)) if instance is UNLOADED else instance

        context = Context(view, action.qualified, facts.target, dict(self._options or {}), load)
        answer = await self._runner.call(function, context)
        if answer is not None and not isinstance(answer, bool):
            raise PolicyError(f"The hook of {name!r} returned {quoted(answer)}. It must return True, False or None.")
        if remembered is not None:
            remembered[key] = answer
        return answer

    def _at_hand(self, target: str) -> Any:
        given = self._given.get(target)
        if given is not None and not isinstance(given, str):
            return given
        user = self.user
        return state_of(user).object if isinstance(user, Principal) and target == user.target else UNLOADED

    async def _row(self, runner: Runner, target: str) -> Any:
        if self._rows is None:
            names = [name for name in self._given if self._at_hand(name) is UNLOADED]
            if self._runner.on_loop and not runner.on_loop:  # in a sync hook's thread, which has no session of its own
                self._rows = self._checker.rows.load(self._checker.store.database, names, False)
            else:
                self._rows = await self._checker.load_rows(runner, names)
        return self._rows.get(target)


def checked_options(options: object) -> Options | None:
    if options is not None and not isinstance(options, Mapping):
        raise InvalidInputError(f"options must be a dict, not {quoted(options)}.")
    return options
