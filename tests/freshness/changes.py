"""Every kind of write, each as a switch that gives bob one document or takes it away."""

from contextlib import closing, contextmanager

from sqlalchemy import ForeignKey, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship, sessionmaker

from acl_middleware import ACL
from tests.support.library import POLICY

BOB = "user:bob"


class Base(DeclarativeBase):
    pass


class Folder(Base):
    __tablename__ = "folders"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)


class Doc(Base):
    __tablename__ = "docs"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    folder_id: Mapped[int] = mapped_column(ForeignKey("folders.id"))
    folder: Mapped[Folder] = relationship()


OPEN, CLOSED = 1, 2
KINDS = (
    *("grant", "deny", "action", "move", "move_of_parent", "inherit", "membership", "nesting", "role", "template"),
    *("access_type", "transaction", "session", "tracked_move", "tracked_row"),
)
KEYS = {kind: key for key, kind in enumerate(KINDS, 101)}


@contextmanager
def switches(url):
    """Those that `Switches.turn` has not turned on yet are in no particular state."""
    engine = create_engine(url)
    with closing(ACL(url, POLICY, timeout=60)) as acl:
        acl.migrate()
        try:
            yield Switches(acl, engine)
        finally:
            engine.dispose()


class Switches:
    def __init__(self, acl, engine):
        self.acl = acl
        self.sessions = sessionmaker(engine)
        Base.metadata.create_all(engine)
        acl.bind(Folder, "folder")
        acl.bind(Doc, "doc", parent=Doc.folder)
        acl.track(self.sessions)
        with self.sessions.begin() as session:
            session.add_all([Folder(id=OPEN), Folder(id=CLOSED), Doc(id=KEYS["tracked_move"], folder_id=CLOSED)])
        with acl.transaction() as tx:
            tx.grant(BOB, "read", f"folder:{OPEN}")
            tx.add_object("folder:moving")
            parents = dict.fromkeys(("deny", "action", "inherit"), f"folder:{OPEN}")
            parents["move_of_parent"] = "folder:moving"
            for kind in KINDS[:-2]:
                tx.add_object(f"doc:{KEYS[kind]}", parent=parents.get(kind, f"folder:{CLOSED}"))
            tx.grant("group:staff", "read", f"doc:{KEYS['membership']}")
            tx.grant("group:outer", "read", f"doc:{KEYS['nesting']}")
            tx.add_member("group:inner", member=BOB)
            tx.grant("role:reader", "read", f"doc:{KEYS['role']}")
            tx.set_template("doc::publish", {BOB: ["read"]})
            tx.set_template("doc::withdraw", {"user:alice": ["read"]})
            tx.define_access_type("guest", ["write"])
            tx.grant(BOB, "guest", f"doc:{KEYS['access_type']}")

    def turn(self, kind, on):
        getattr(self, kind)(self.acl, f"doc:{KEYS[kind]}", on)

    def grant(self, verbs, doc, on):
        (verbs.grant if on else verbs.revoke)(BOB, "read", doc)

    def deny(self, acl, doc, on):
        (acl.revoke if on else acl.deny)(BOB, "read", doc)

    def action(self, acl, doc, on):
        (acl.revoke_action if on else acl.deny_action)("authenticated", "doc::display")

    def move(self, acl, doc, on):
        acl.move(doc, f"folder:{OPEN if on else CLOSED}")

    def move_of_parent(self, acl, doc, on):
        self.move(acl, "folder:moving", on)

    def inherit(self, acl, doc, on):
        acl.set_inherit(doc, on)

    def membership(self, acl, doc, on):
        (acl.add_member if on else acl.remove_member)("group:staff", member=BOB)

    def nesting(self, acl, doc, on):
        (acl.add_member if on else acl.remove_member)("group:outer", member="group:inner")

    def role(self, acl, doc, on):
        (acl.assign if on else acl.unassign)(BOB, "role:reader", f"folder:{CLOSED}")

    def template(self, acl, doc, on):
        acl.apply_template(doc, "publish" if on else "withdraw")

    def access_type(self, acl, doc, on):
        acl.define_access_type("guest", ["read" if on else "write"])

    def transaction(self, acl, doc, on):
        with acl.transaction() as tx:
            self.grant(tx, doc, on)

    def session(self, acl, doc, on):
        with self.sessions.begin() as session:
            self.grant(acl.using(session), doc, on)

    def tracked_move(self, acl, doc, on):
        with self.sessions.begin() as session:
            session.get(Doc, KEYS["tracked_move"]).folder_id = OPEN if on else CLOSED

    def tracked_row(self, acl, doc, on):
        with self.sessions.begin() as session:
            row = session.get(Doc, KEYS["tracked_row"])
            if on and not row:
                session.add(Doc(id=KEYS["tracked_row"], folder_id=OPEN))
            elif row and not on:
                session.delete(row)
