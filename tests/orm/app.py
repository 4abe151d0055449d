from sqlalchemy import event, select, text
from sqlalchemy.orm import sessionmaker

from acl_middleware import ACL
from acl_middleware.store.tables import objects
from tests.orm.models import POLICY, Folder, bind_all

ANN, BOB = "user:ann", "user:bob"


class App:
    def __init__(self, engine, bind=bind_all):
        self.engine = engine
        self.acl = ACL(engine, POLICY)
        self.Session = sessionmaker(engine)
        bind(self.acl)
        self.acl.track(self.Session)

    def add(self, *rows):
        with self.Session.begin() as session:
            session.add_all(rows)

    def add_folders(self):
        """Ann reads folder 1, and Bob folder 2."""
        with self.Session.begin() as session:
            for number, user in enumerate((ANN, BOB), 1):
                session.add(folder := Folder(id=number, title=f"f{number}"))
                self.acl.using(session).grant(user, "read", folder)

    def raw(self, *statements):
        with self.engine.begin() as connection:
            for statement in statements:
                connection.execute(text(statement))

    def tree(self, prefix=""):
        """Each committed object, with its parent."""
        above = objects.alias()
        query = select(objects.c.name, above.c.name).join(above, above.c.id == objects.c.parent_id)
        with self.engine.connect() as connection:
            rows = connection.execute(query).all()
        return {name: parent for name, parent in rows if ":" in name and name.startswith(prefix)}

    def readers(self, obj):
        return {user for user in (ANN, BOB) if self.acl.check(user, "display", obj)}

    def scalars(self, query):
        with self.Session() as session:
            return session.scalars(query).all()

    def record_statements(self):
        statements = []
        event.listen(self.engine, "before_cursor_execute", lambda *call: statements.append(call[2]))
        return statements


def enforce_foreign_keys(engine):
    if engine.dialect.name == "sqlite":
        event.listen(engine, "connect", lambda connection, _: connection.cursor().execute("PRAGMA foreign_keys = ON"))
    return engine
