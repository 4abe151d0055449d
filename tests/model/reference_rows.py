"""The reference model with facts from rows: teams and posts are live, folders are stored."""

from tests.model.reference_writes import ReferenceStore, without

FROM_ROWS = {
    f"role:{name}"
    for name in ("author", "reader", "member", "lead", "trashed", "keeper", "frozen", "boss", "banned", "chief")
}


class RowReference(ReferenceStore):
    """With `deep`, teams lie in folders, and folders and users have roles too."""

    def __init__(self, policy, hooks, deep):
        super().__init__(policy, hooks)
        self.deep = deep
        self.rows = {"users": {}, "folders": {}, "teams": {}, "posts": {}, "seats": {}}
        self.from_rows = FROM_ROWS - (set() if deep else {"role:keeper", "role:frozen", "role:banned", "role:chief"})

    def place(self):
        """After a change of rows. An object whose parent cannot be read is unknown."""
        self.parent = {name: above for name, above in self.parent.items() if not name.startswith(("team:", "post:"))}
        for kind, above, default in (("team", "folder", "site"), ("post", "team", "root")):
            for key, row in self.rows[f"{kind}s"].items():
                named = row[f"{above}_id"] if self.deep or kind == "post" else None
                parent = default if named is None else f"{above}:{named}"
                if parent in self.parent and (named is None or named in self.rows[f"{above}s"]):
                    self.parent[f"{kind}:{key}"] = parent
                    self.inherits.setdefault(f"{kind}:{key}", True)
                    self.origin.setdefault(f"{kind}:{key}", (None, None))

    def forget(self, obj):
        for role in [role for role, on in self.defined_on.items() if on == obj]:
            self.remove_party(role)
        self.entries, self.assignments = without(self.entries, {obj}), without(self.assignments, {obj})
        self.inherits.pop(obj, None)
        self.origin.pop(obj, None)

    def row(self, obj):
        kind, _, key = obj.partition(":")
        return self.rows[f"{kind}s"].get(int(key)) if key else None

    def seats(self, user):
        return {
            seat["team_id"]: seat["kind"] for seat in self.rows["seats"].values() if f"user:{seat['user_id']}" == user
        }

    def as_read(self, user, token):
        if user is None or user not in {f"user:{key}" for key in self.rows["users"]}:
            return None, ()
        groups = [
            f"group:{self.rows['teams'][team]['slug']}" for team in self.seats(user) if team in self.rows["teams"]
        ]
        return user, [party for party in token if party not in self.from_rows] + (groups if self.deep else [])

    def is_known(self, obj):
        folders = [on for on in self.lineage(obj) if on.startswith("folder:")] if obj in self.parent else None
        return folders is not None and not (self.deep and None in map(self.row, folders))

    def check(self, user, action, obj, token=()):
        if not self.is_known(obj):
            return False, "object"
        user, token = self.as_read(user, token)
        return super().check(user, action, obj, token)

    def roles(self, user, obj, token):
        held = set()
        for on in self.lineage(obj):
            row, kind = self.row(on), on.partition(":")[0]
            if kind == "post":
                rules = {
                    "author": f"user:{row['author_id']}" == user,
                    "reader": row["published"],
                    "trashed": row["trashed"] is not False,
                }
            elif kind == "team":
                seat = self.seats(user).get(int(on[5:]))
                rules = {"member": seat, "lead": seat == "lead", "reader": row["open"]}
            elif kind == "folder" and self.deep:
                mine = f"user:{row['owner_id']}" == user
                rules = {"keeper": mine, "frozen": row["frozen"] is not False, "chief": mine and row["strong"]}
            elif on == "root" and user:
                row = self.rows["users"][int(user[5:])]
                rules = {"boss": row["boss"], "banned": self.deep and row["banned"] is not False}
            else:
                rules = {}
            held |= {(f"role:{name}", on) for name, true in rules.items() if true}
        return held | super().roles(user, obj, token)
