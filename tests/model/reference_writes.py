"""The documented write verbs, on the reference model. A write that must fail raises `Refused`."""

from tests.model.reference import Reference


class Refused(Exception):
    pass


def must(condition):
    if not condition:
        raise Refused


def without(table, doomed):
    return {key: value for key, value in table.items() if not doomed.intersection(key)}


class ReferenceStore(Reference):
    def __init__(self, policy, hooks):
        super().__init__(policy, hooks)
        self.declared = set(self.defined_on) | set(self.parts)
        self.origin, self.templates = {}, {}

    def known(self, party="everyone", permission="read", obj="root"):
        must(party in self.defined_on or not party.startswith("role:"))
        must(permission in self.parts and obj in self.parent)

    def template(self, obj, name):
        controller = obj.split(":")[0] if ":" in obj else "*"
        must(any(declaration.get("template") for _, declaration in self.declarations(controller, name)))
        return next(filter(None, (self.templates.get(f"{c}::{name}") for c in self.chain(controller))), None)

    def hand_out(self, obj, party, permission, expires):
        party = self.origin[obj][1] if party == "creator" else party
        denied, ends = self.entries.get((party, permission, obj), (False, None))
        if party and not (denied and self.current(ends)):
            self.entries[party, permission, obj] = False, expires

    def add_object(self, obj, parent="site", inherit=True, via=None, creator=None):
        self.known(obj=parent)
        template = via and self.template(parent, via)
        if obj in self.parent:
            before = self.origin[obj]
            must(self.parent[obj] == parent and before == (via and (parent.split(":")[0], via), creator))
            return must(via or self.inherits[obj] == inherit)
        self.parent[obj], self.inherits[obj] = parent, inherit and not via
        self.origin[obj] = via and (parent.split(":")[0], via), creator
        copied = [(party, permission, ends) for (party, permission, on), (denied, ends) in self.entries.items()
                  if not denied and on != "root" and on in self.reach(parent) and self.current(ends)]  # fmt: skip
        if template:
            copied = [(party, permission, None) for party, given in template.items() for permission in given]
        for entry in sorted(copied if via else [], key=lambda entry: entry[2] or float("inf")):
            self.hand_out(obj, *entry)

    def move(self, obj, parent):
        must(obj in self.parent and parent in self.parent and obj not in self.lineage(parent))
        self.parent[obj] = parent

    def set_inherit(self, obj, flag):
        self.known(obj=obj)
        self.inherits[obj] = flag

    def remove_object(self, obj, recursive=False):
        doomed = {other for other in self.parent if obj in self.lineage(other)}
        must(recursive or len(doomed) < 2)
        for role in [role for role, on in self.defined_on.items() if on in doomed]:
            self.remove_party(role)
        self.parent = {name: parent for name, parent in self.parent.items() if name not in doomed}
        self.entries, self.assignments = without(self.entries, doomed), without(self.assignments, doomed)

    def add_member(self, group, member, expires=None):
        must(member not in self.with_groups(group))
        self.members[group, member] = expires

    def remove_member(self, group, member):
        self.members.pop((group, member), None)

    def assign(self, party, role, obj, expires=None):
        self.known(role, obj=obj)
        self.assignments[party, role, obj] = expires

    def unassign(self, party, role, obj):
        self.known(role, obj=obj)
        self.assignments.pop((party, role, obj), None)

    def grant(self, party, permission, obj, expires=None, denied=False):
        self.known(party, permission, obj)
        self.entries[party, permission, obj] = denied, expires

    def deny(self, party, permission, obj, expires=None):
        self.grant(party, permission, obj, expires, denied=True)

    def revoke(self, party, permission, obj):
        self.known(party, permission, obj)
        self.entries.pop((party, permission, obj), None)

    def grant_action(self, party, action, expires=None, denied=False):
        self.known(party)
        self.action_entries[party, action] = denied, expires

    def deny_action(self, party, action, expires=None):
        self.grant_action(party, action, expires, denied=True)

    def revoke_action(self, party, action):
        self.known(party)
        self.action_entries.pop((party, action), None)

    def set_access(self, party, permission, obj):
        self.known(party, permission, obj)
        self.entries = {key: entry for key, entry in self.entries.items() if entry[0] or key[::2] != (party, obj)}
        self.grant(party, permission, obj)

    def define_access_type(self, name, permissions):
        must(name not in self.declared and all(part in self.parts for part in permissions))
        must(not any(self.includes(part, name) for part in permissions))
        self.parts[name] = permissions

    def define_role(self, role, obj):
        must(obj in self.parent and role not in self.declared and self.defined_on.setdefault(role, obj) == obj)

    def remove_party(self, party):
        must(party not in self.declared)
        self.defined_on.pop(party, None)
        for table in ("entries", "action_entries", "members", "assignments"):
            setattr(self, table, without(getattr(self, table), {party}))
        self.origin = {obj: (via, None if by == party else by) for obj, (via, by) in self.origin.items()}
        self.templates = {
            action: {p: given for p, given in t.items() if p != party} for action, t in self.templates.items()
        }

    def set_template(self, action, template):
        template = {party: given for party, given in template.items() if given}
        for party, given in template.items():
            for permission in given:
                self.known(party, permission)
        self.templates[action] = template

    def apply_template(self, obj, action):
        must(obj in self.parent and (template := self.template(obj, action)))
        self.entries = {key: entry for key, entry in self.entries.items() if entry[0] or key[2] != obj}
        self.inherits[obj] = False
        for party, given in template.items():
            for permission in given:
                self.hand_out(obj, party, permission, None)
