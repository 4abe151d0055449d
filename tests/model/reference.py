"""The documented rules in plain Python, step by step. It shares no code with the library, and is slow on purpose."""

BUILT_IN = {name: [] for name in ("read", "write", "create", "delete", "default")}


class Reference:
    def __init__(self, policy, hooks):
        self.policy, self.hooks, self.now = policy, hooks, 0
        self.parent, self.inherits = {"root": None, "site": "root"}, {"root": True, "site": True}
        self.entries = {}  # (party, permission, object): (denied, expires)
        self.action_entries = {}  # (party, "controller::action"): (denied, expires)
        self.members = {}  # (group, member): expires
        self.assignments = {}  # (party, role, object): expires
        self.defined_on = {f"role:{name}": "root" for name in ["manager", *policy["roles"]]}
        self.parts = {**BUILT_IN, **policy["permissions"], "full": []}
        self.parts["admin"] = [*BUILT_IN, *policy["permissions"].get("admin", [])]

    def current(self, expires):
        return expires is None or expires > self.now

    def lineage(self, obj):
        return [] if obj is None else [obj, *self.lineage(self.parent[obj])]

    def reach(self, obj):
        return [obj, *self.reach(self.parent[obj])] if obj != "root" and self.inherits[obj] else [obj, "root"]

    def includes(self, whole, part):
        return whole in (part, "full") or any(self.includes(each, part) for each in self.parts[whole])

    def with_groups(self, party):
        groups = [group for (group, member), ends in self.members.items() if member == party and self.current(ends)]
        return {party}.union(*map(self.with_groups, groups))

    def is_root(self, role):
        return role == "role:manager" or self.policy["roles"].get(role[5:], {}).get("root", False)

    def parties(self, user, obj, token):
        """`token` has the groups and roles of the caller's token."""
        found = self.parties_but_roles(user, token)
        return found | {role for role, _ in self.roles(user, obj, token)}

    def parties_but_roles(self, user, token):
        found = {"everyone", "anonymous"} if user is None else {"everyone", "authenticated", *self.with_groups(user)}
        return found.union(*(self.with_groups(party) for party in token if party.startswith("group:")))

    def roles(self, user, obj, token):
        """Each role that the caller holds, with the object on which they hold it."""
        found, lineage = self.parties_but_roles(user, token), self.lineage(obj)
        held = {(party, "root") for party in token if party.startswith("role:") and not self.is_root(party)}
        for (party, role, on), expires in self.assignments.items():
            if party in found and on in lineage and self.current(expires):
                held.add((role, on))
        return {(role, on) for role, on in held if self.defined_on.get(role) in lineage}

    def chain(self, controller):
        return ["*"] if controller == "*" else [controller, *self.chain(self.of(controller).get("extends", "*"))]

    def of(self, controller):
        return self.policy if controller == "*" else self.policy["controllers"][controller]

    def declarations(self, controller, name):
        return [
            (c, self.of(c)["actions"][name]) for c in self.chain(controller) if name in self.of(c).get("actions", {})
        ]

    def check(self, user, action, obj, token=()):
        qualifier, _, name = action.rpartition("::")
        controller = obj.split(":")[0] if ":" in obj else qualifier or "*"
        if obj not in self.parent:
            return False, "object"
        parties = self.parties(user, obj, token)
        if any(party.startswith("role:") and self.is_root(party) for party in parties):
            return True, "root"
        stated = [d["requires"] for _, d in self.declarations(controller, name) if "requires" in d]
        required = stated[0] if stated else ["default"] if ":" in obj else []
        required = [required] if isinstance(required, str) else required
        if not all(self.holds(user, permission, obj, token) for permission in required):
            return False, "object"
        return self.action_tier(user, parties, controller, name, obj), "action"

    def holds(self, user, permission, obj, token=()):
        parties = self.parties(user, obj, token)
        mine = [(p, on, denied) for (party, p, on), (denied, ends) in self.entries.items()
                if party in parties and self.current(ends)]  # fmt: skip
        for role, on in self.roles(user, obj, token):
            declared = self.policy["roles"].get(role[5:], {})
            mine += [(p, on, kind == "denies") for kind in ("grants", "denies") for p in declared.get(kind, [])]
        for other, on, denied in mine:
            if (
                denied
                and on in self.lineage(obj)
                and (self.includes(other, permission) or self.includes(permission, other))
            ):
                return False
        return any(not denied and on in self.reach(obj) and self.includes(p, permission) for p, on, denied in mine)

    def action_tier(self, user, parties, controller, name, obj):
        spellings = [f"{c}::{name}" for c in self.chain(controller)]
        mine = [denied for (party, action), (denied, ends) in self.action_entries.items()
                if party in parties and action in spellings and self.current(ends)]  # fmt: skip
        if any(mine):
            return False
        for declared_by, declaration in self.declarations(controller, name):
            for rule in declaration.get("before", []):
                [(kind, listed)] = rule.items()
                answers = []
                for qualifier, _, other in (each.rpartition("::") for each in listed):
                    start = controller if qualifier in ("", *self.chain(controller)) else qualifier
                    answers.append(self.action_tier(user, parties, start, other, obj))
                if all(answers) if kind.endswith("all") else any(answers):
                    return kind.startswith("allow")
            if declaration.get("hook") and (answer := self.hooks[f"{declared_by}::{name}"](user, obj)) is not None:
                return answer
        allowed = {
            party for _, declaration in self.declarations(controller, name) for party in declaration.get("allow", [])
        }
        return bool(mine) or bool(allowed & parties)
