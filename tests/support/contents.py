"""The store's tables as plain rows, read and written behind the library's back."""

from contextlib import contextmanager

from sqlalchemy import NullPool, create_engine, select

from acl_middleware.database import galera
from acl_middleware.store.tables import metadata


@contextmanager
def connected(url):
    """A connection that commits as the block ends."""
    with create_engine(url, poolclass=NullPool).begin() as connection:
        galera.catch_up(connection)
        yield connection


def contents(url):
    with connected(url) as connection:
        return {
            table.name: [row._asdict() for row in connection.execute(select(table).order_by(*table.primary_key))]
            for table in metadata.sorted_tables
        }


def restore(url, backup):
    with connected(url) as connection:
        connection.execute(metadata.tables["acl_objects"].update().values(parent_id=None))
        for table in reversed(metadata.sorted_tables):
            connection.execute(table.delete())
        for table in metadata.sorted_tables:
            if backup[table.name]:
                connection.execute(table.insert(), backup[table.name])
