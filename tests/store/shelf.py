"""A small policy and tree that the tests of the store share."""

from contextlib import closing, contextmanager

from sqlalchemy import create_engine, event, select

from acl_middleware import ACL
from acl_middleware.store import tables

POLICY = {
    "roles": {"editor": {}},
    "actions": {"stats": {}},
    "controllers": {
        "folder": {"actions": {"create": {"requires": "write", "template": True}}},
        "doc": {
            "actions": {
                "show": {"requires": "read", "allow": ["everyone"]},
                "edit": {"requires": "write"},
                "publish": {"requires": "write", "template": True},
            }
        },
        "photo": {"extends": "doc"},
    },
}


class Shelf:
    """`doc:1` is in `folder:inner`, which is in `folder:top`."""

    def __init__(self, engine, acl):
        self.engine, self.acl = engine, acl
        acl.migrate()
        acl.set_lease(0)
        with acl.transaction() as tx:
            tx.add_object("folder:top")
            tx.add_object("folder:inner", parent="folder:top")
            tx.add_object("doc:1", parent="folder:inner")

    def rows(self):
        with self.engine.connect() as connection:
            return [sorted(map(repr, connection.execute(select(table)))) for table in tables.metadata.sorted_tables]

    def queries(self, call):
        statements = []

        def note(connection, cursor, statement, *rest):
            statements.append(statement)

        event.listen(self.engine, "before_cursor_execute", note)
        try:
            call()
        finally:
            event.remove(self.engine, "before_cursor_execute", note)
        return len(statements)


@contextmanager
def shelf_at(url, **options):
    engine = create_engine(url)
    with closing(ACL(engine, POLICY, **options)) as acl:
        yield Shelf(engine, acl)
    engine.dispose()
