"""Asking the engine: fetch the facts, run the hooks that it needs, remember what can be remembered."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Final

from acl_middleware.engine.decision import Decision
from acl_middleware.engine.facts import Claim, Facts
from acl_middleware.engine.rules import Answers, HookNeeded, decide, decide_listed
from acl_middleware.errors import InvalidInputError, PolicyError
from acl_middleware.hooks import Context, Hooks
from acl_middleware.names import ANY_CONTROLLER, ROOT, SITE, parse_party, quoted
from acl_middleware.policy.model import Action
from acl_middleware.principal import UNLOADED, Options, Principal
from acl_middleware.runners import BLOCKING, LoopRunner, Runner, finish, is_async
from acl_middleware.store.orm.bindings import Bindings
from acl_middleware.store.orm.rows import RowLoader
from acl_middleware.store.store import Store

Rule = Callable[[Facts, Action, Answers], Decision]

_NO_ANSWERS: Final[Answers] = {}


class Checker:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.policy = store.policy
        self.bindings = Bindings(self.policy)
        self.rows = RowLoader(store.database, self.bindings)
        self.hooks = Hooks(self.policy)
        self.resolvers: dict[str, Callable[..., Any]] = {}
        self.loop_runner = LoopRunner(store.database.engine)
        self.object_name = self.bindings.name_of
        self._cache = store.cache
        self._actions: dict[tuple[str, str], Action] = {}
        """By the target's prefix (`article:`; empty for SITE and ROOT) and the action as it was asked."""

    def blocking(self, twin: str) -> Runner:
        if self.store.database.is_async:
            raise InvalidInputError(
                f"This ACL runs on an async engine, so a blocking call cannot work: await {twin}()."
            )
        return BLOCKING

    def principal(self, user: object) -> Principal:
        if isinstance(user, Principal):
            return user
        if user is None:
            return Principal._of(self, None)
        party = parse_party(user, ("user",), what="caller (None is the anonymous visitor)")
        return Principal._of(self, party.removeprefix("user:"))

    def quick(self, claim: Claim, action: str, obj: str | None) -> Decision | None:
        """The decision, if it needs no I/O and no hook. Only well-formed names are ever held, so none is checked."""
        question = claim, action, obj
        decision = self._cache.remembered(question)
        if decision is not None:
            return decision
        target = SITE if obj is None else obj
        if (held := self._cache.peek(claim, target)) is None:
            return None
        found = self._actions.get((target[: target.find(":") + 1], action))
        if found is None or (obj is None and found.requires):
            return None
        try:
            decision = decide(held[0], found, _NO_ANSWERS)
        except HookNeeded:
            return None
        self._cache.remember(question, decision, held[1])
        return decision

    def quick_for(self, user: object, action: object, obj: object) -> Decision | None:
        """`quick`, for arguments of any kind."""
        if type(action) is not str or (obj is not None and type(obj) is not str):
            return None
        if user is None or type(user) is str:
            return self.quick(user, action, obj)
        return self.quick(user._claim(), action, obj) if isinstance(user, Principal) else None

    def action_on(self, action: str, target: str, *, named: bool = True) -> Action:
        found = self.policy.action(action, self.policy.controller_of(target))
        if not named and found.requires:
            raise InvalidInputError(
                f"{found.qualified!r} requires {' and '.join(found.requires)} on an object, so name the object."
            )
        self._actions[target[: target.find(":") + 1], action] = found
        return found

    async def check(
        self, runner: Runner, principal: Principal, action: str, obj: object, options: Options | None
    ) -> Decision:
        if options is None and type(action) is str and (obj is None or type(obj) is str):
            question = principal._claim(), action, obj
            if (decision := self.quick(*question)) is None:
                decision = await self._cache.confirmed(runner, question)
            if decision is not None:
                return decision
        return (await self.check_many(runner, principal, action, [obj], options))[0]

    async def check_many(
        self, runner: Runner, principal: Principal, action: str, objs: Iterable[object], options: Options | None
    ) -> list[Decision]:
        if isinstance(objs, str | bytes) or not isinstance(objs, Iterable):
            raise InvalidInputError(f"Expected a list of objects, not {quoted(objs)}.")
        objs = list(objs)
        targets = [SITE if obj is None else self.object_name(obj) for obj in objs]
        actions = [self.action_on(action, t, named=obj is not None) for t, obj in zip(targets, objs, strict=True)]
        asking = Asking(self, runner, principal, options, dict(zip(targets, objs, strict=True)))
        all_facts = await self._cache.facts(runner, principal._claim(), targets) if targets else []
        return [await asking.decide(decide, facts, found) for facts, found in zip(all_facts, actions, strict=True)]

    async def check_listed(
        self, runner: Runner, principal: Principal, facts: Facts, action_name: str, controller: str
    ) -> Decision:
        asking = Asking(self, runner, principal, None, {facts.target: None})
        return await asking.decide(decide_listed, facts, self.policy.listed_action(action_name, controller))

    async def facts(self, runner: Runner, principal: Principal, obj: object) -> Facts:
        return (await self._cache.facts(runner, principal._claim(), [self.object_name(obj)]))[0]

    async def actions(self, runner: Runner, principal: Principal, obj: object, options: Options | None) -> set[str]:
        facts = await self.facts(runner, principal, SITE if obj is None else obj)
        controller = ANY_CONTROLLER if facts.target in (SITE, ROOT) else self.policy.controller_of(facts.target)
        asking = Asking(self, runner, principal, options, {facts.target: obj})
        candidates = (
            self.policy.find_action(controller, name) for name in sorted(self.policy.action_names(controller))
        )
        asked = [action for action in candidates if action and not (obj is None and action.requires)]
        return {action.name for action in asked if await asking.decide(decide, facts, action)}

    async def load_rows(self, runner: Runner, names: Sequence[str]) -> dict[str, Any]:
        if not any(map(self.bindings.covers, names)):
            return {}
        return await runner.io(self.rows.load, names, not runner.on_loop)


class Asking:
    """One call's decisions, which share their options and the rows that hooks may want."""

    def __init__(
        self,
        checker: Checker,
        runner: Runner,
        principal: Principal,
        options: Options | None,
        given: Mapping[str, object],
    ) -> None:
        self._checker = checker
        self._runner = runner
        self.principal = principal
        self._options = checked_options(options)
        self._given = given
        self._rows: dict[str, Any] | None = None

    async def decide(self, rule: Rule, facts: Facts, action: Action) -> Decision:
        answers: dict[tuple[str, str], bool | None] = {}
        while True:
            try:
                return rule(facts, action, answers)
            except HookNeeded as needed:
                hook, asked = needed.hook, needed.action
            answers[hook, asked.qualified] = await self._answer(hook, asked, facts)

    async def _answer(self, name: str, action: Action, facts: Facts) -> bool | None:
        remembered = self.principal._answers if action.cache and self._options is None else None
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
        view = copy.copy(self.principal)
        view.target, view.action, view._facts, view._object = facts.target, action.name, facts, instance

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
        return self.principal._object if target == self.principal.target else UNLOADED

    async def _row(self, runner: Runner, target: str) -> Any:
        if self._rows is None:
            names = [name for name in self._given if self._at_hand(name) is UNLOADED]
            if self._runner.on_loop and not runner.on_loop:  # in a sync hook's thread, which has no session of its own
                self._rows = self._checker.rows.load(names, False)
            else:
                self._rows = await self._checker.load_rows(runner, names)
        return self._rows.get(target)


def checked_options(options: object) -> Options | None:
    if options is not None and not isinstance(options, Mapping):
        raise InvalidInputError(f"options must be a dict, not {quoted(options)}.")
    return options
