"""A change as a sentence, and what about it deserves a second look."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import Final

from acl_middleware.names import MANAGER, ROOT
from acl_middleware.store import instants
from acl_middleware.store.history import Recorded, Step

_DENIES: Final = ("deny", "deny_action")
_GRANTS: Final = ("grant", "grant_action")
_TIMED: Final = (*_DENIES, *_GRANTS, "assign", "add_member")
_REMOVALS: Final = ("revoke", "revoke_action", "unassign", "remove_member", "remove_party", "remove_object")
_NOUNS: Final = {
    "grant": ("grant", "grants"),
    "deny": ("deny", "denies"),
    "assign": ("role assignment", "role assignments"),
    "add_member": ("membership", "memberships"),
    "add_to_template": ("place in a template", "places in templates"),
}


def replaced(change: Recorded) -> Step | None:
    """The grant, deny, assignment or membership in whose place the change came, unless it had expired."""
    if not change.before or change.verb in ("remove_party", "remove_object") or change.before[0][0] not in _TIMED:
        return None
    step = change.before[0]
    return step if step[-1] is None or step[-1] > instants.from_datetime(change.time) else None


def lifts_deny(change: Recorded) -> bool:
    """Now, or sooner than it would have ended."""
    if (old := replaced(change)) is None or old[0] not in _DENIES:
        return False
    return change.verb not in _DENIES or (change.expires is not None and (old[-1] is None or change.expires < old[-1]))


def removes(change: Recorded) -> bool:
    if change.verb in ("set_template", "define_access_type"):
        return bool(change.before) and not _parts(change.before[0][2]) <= _parts(  # type: ignore[index]
            change.details["template" if change.verb == "set_template" else "permissions"]
        )
    return change.verb in (*_REMOVALS, "prune_history")


def names_in(changes: Iterable[Recorded]) -> set[str]:
    return {name for change in changes for name in (change.party, change.object) if name}


@dataclass(frozen=True)
class Wording:
    zone: tzinfo = UTC
    labels: Mapping[str, str] = field(default_factory=dict)

    def name(self, name: str | None) -> str:
        """Always with the id, since users choose their own labels."""
        return f"{self.labels[name]} ({name})" if name and name in self.labels else str(name)

    def until(self, expires: int | None) -> str:
        return "" if expires is None else f" until {instants.spell(expires, self.zone)}"

    def sentence(self, change: Recorded) -> str:
        text = self._clause(change) + self.until(change.expires)
        if (old := replaced(change)) and change.verb in _TIMED:
            text += f", in place of {self._described(old)}"
        elif change.verb in ("remove_party", "remove_object"):
            counts = Counter(step[0].removesuffix("_action") for step in change.before or ())
            held = [f"{counts[verb]:,} {nouns[counts[verb] > 1]}" for verb, nouns in _NOUNS.items() if counts[verb]]
            text += f", with {', '.join(held)}" if held else ""
        return f"{text}."

    def cautions(self, changes: Iterable[Recorded]) -> list[str]:
        """What the changes do that their maker may not have meant, and is asked about first."""
        tests = self._superuser, self._loss, self._freed, self._final
        found = (test(each) for each in changes for test in tests)
        return list(dict.fromkeys(filter(None, found)))

    def _superuser(self, change: Recorded) -> str | None:
        text = f"{MANAGER} is a built-in superuser"
        if change.verb == "assign" and change.details["role"] == MANAGER:
            where = "everywhere" if change.object == ROOT else f"on {self.name(change.object)} and below it"
            return f"{text}: {self.name(change.party)} may do everything {where}, and no deny stops them."
        if change.verb == "rename_party" and change.details["to"] == MANAGER:
            return f"{text}: whoever held {change.party} may do everything where they held it."
        if (change.verb in (*_GRANTS, *_DENIES) and change.party == MANAGER) or (
            change.verb == "set_template" and MANAGER in change.details["template"]
        ):
            return f"{text}, so a grant or a deny to it has no effect. For an ordinary role, use another name."
        return None

    def _freed(self, change: Recorded) -> str | None:
        if change.verb == "remove_party" and any(step[0] in _DENIES for step in change.before or ()):
            return f"The denies of {self.name(change.party)} go too, and no longer stop what is granted in other ways."
        return None

    def _final(self, change: Recorded) -> str | None:
        if change.verb.startswith("rename_") and not change.before:
            return f"{change.details['to']} is in use too, so the two become one. That cannot be undone."
        if change.verb in ("remove_party", "remove_object") and change.before is None:
            return f"{self.name(change.object or change.party)} holds so much that removing it cannot be undone."
        return None

    def _loss(self, change: Recorded) -> str | None:
        if (old := replaced(change)) is None or change.verb not in _TIMED:
            return None
        temporary = change.expires is not None and (old[-1] is None or old[-1] > change.expires)
        if not lifts_deny(change) and not (temporary and (old[-1] is None or old[0] != change.verb)):
            return None
        details = change.details
        what = details.get("permission") or details.get("action") or details.get("role") or details["group"]
        where = f" on {self.name(change.object)}" if change.object else ""
        text = f"For {self.name(change.party)}, this replaces {self._described(old)} of {what}{where}."
        if change.expires is not None and temporary:
            return f"{text} That does not come back after {instants.spell(change.expires, self.zone)}."
        return f"{text} The deny is lifted."

    def _described(self, step: Step) -> str:
        noun = _NOUNS[step[0].removesuffix("_action")][0]
        return f"a permanent {noun}" if step[-1] is None else f"a {noun}{self.until(step[-1])}"

    def _clause(self, change: Recorded) -> str:
        party, obj, details = self.name(change.party), self.name(change.object), change.details
        where = f" on {obj}" if change.object else ""
        match change.verb, details:
            case ("grant" | "deny" | "grant_action" | "deny_action", {"permission": what} | {"action": what}):
                return f"{'Deny' if change.verb in _DENIES else 'Grant'} {what}{where} to {party}"
            case ("revoke" | "revoke_action", {"permission": what} | {"action": what}):
                if change.before:
                    verb = "Lift the deny" if change.before[0][0] in _DENIES else "Remove the grant"
                    return f"{verb} of {what}{where} for {party}"
                return f"Revoke {what}{where} for {party}"
            case ("assign", {"role": role}):
                return f"Give {role}{where} to {party}"
            case ("unassign", {"role": role}):
                return f"Take {role}{where} from {party}"
            case ("add_member", {"group": group}):
                return f"Add {party} to {group}"
            case ("remove_member", {"group": group}):
                return f"Take {party} out of {group}"
            case ("remove_party" | "remove_object", _):
                return f"Remove {obj if change.object else party}"
            case ("rename_party" | "rename_action", {"to": new}):
                return f"Rename {details.get('action', party)} to {new}"
            case ("add_object" | "move", _):
                under = f" under {self.name(details['parent'])}" if "parent" in details else ""
                cut = ", not inheriting" if details.get("inherit") is False else ""
                via = f", through {details['via']}" if "via" in details else ""
                creator = f", created by {party}" if change.party else ""
                return f"{'Move' if change.verb == 'move' else 'Add'} {obj}{under}{cut}{via}{creator}"
            case ("set_inherit", {"inherit": inherit}):
                return f"Let {obj} inherit" if inherit else f"Stop {obj} inheriting"
            case ("define_role", _):
                return f"Define {party}{where}"
            case ("set_creator", _):
                return f"Make {party} the creator of {obj} again"
            case ("define_access_type", {"name": name, "permissions": list(parts)}):
                return f"Let the type of access {name} include {', '.join(map(str, parts)) or 'nothing'}"
            case ("set_template", {"action": action, "template": dict(template)}):
                given = "; ".join(f"{holder}: {', '.join(names)}" for holder, names in template.items())
                return f"Set the template of {action} to {given}" if given else f"Remove the template of {action}"
            case ("apply_template", {"action": action}):
                return f"Apply the template of {action} to {obj}"
            case ("prune_history", {"changes": count, "until": until}):
                return f"Delete the history before {until} for good (changes: {count})"
            case ("set_lease", {"seconds": seconds}):
                return f"Set the lease to {seconds} seconds"
        return " ".join(filter(None, (change.verb, change.party, change.object, json.dumps(details))))


def _parts(value: Iterable[str] | Mapping[str, Iterable[str]]) -> set[object]:
    if isinstance(value, Mapping):
        return {(party, name) for party, names in value.items() for name in names}
    return set(value)
