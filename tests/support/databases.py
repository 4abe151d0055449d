"""Scratch databases on the servers that ACL_TEST_DATABASE_URLS names (separated by spaces or commas)."""

import os
import uuid
from contextlib import contextmanager

from sqlalchemy import NullPool, create_engine, make_url
from sqlalchemy.exc import DBAPIError

from tests.support.needs import need

NAMES = ("sqlite", "postgresql", "mariadb")
ASYNC_DRIVERS = {"sqlite": "aiosqlite", "postgresql": "asyncpg", "mysql": "aiomysql", "mariadb": "aiomysql"}

_urls = map(make_url, os.environ.get("ACL_TEST_DATABASE_URLS", "").replace(",", " ").split())
SERVERS = {url.get_backend_name().replace("mysql", "mariadb"): url for url in _urls}
"""A MySQL server takes the place of MariaDB, also in the names of the tests."""


@contextmanager
def scratch(name, folder):
    name = name.replace("mysql", "mariadb")
    database = f"acl_test_{uuid.uuid4().hex[:12]}"
    if name == "sqlite":
        yield f"sqlite:///{folder / database}.db"
        return
    need(name in SERVERS, f"a {name} server in ACL_TEST_DATABASE_URLS")
    server = create_engine(SERVERS[name], isolation_level="AUTOCOMMIT", poolclass=NullPool)
    with server.connect() as connection:
        connection.exec_driver_sql(f"CREATE DATABASE {database}")
    try:
        yield SERVERS[name].set(database=database).render_as_string(hide_password=False)
    finally:
        with server.connect() as connection:
            if name == "mariadb":
                _disconnect_all(connection, database)
            connection.exec_driver_sql(f"DROP DATABASE {database}{' WITH (FORCE)' if name == 'postgresql' else ''}")


def _disconnect_all(connection, database):
    ids = connection.exec_driver_sql("SELECT id FROM information_schema.processlist WHERE db = %s", (database,))
    for (connection_id,) in ids.all():
        try:
            connection.exec_driver_sql(f"KILL {connection_id}")
        except DBAPIError as error:
            if error.orig.args[0] != 1094:  # it has just closed by itself
                raise


def async_url(url, driver=None):
    """The same database through an async driver."""
    url = make_url(url)
    backend = url.get_backend_name()
    return url.set(drivername=f"{backend}+{driver or ASYNC_DRIVERS[backend]}").render_as_string(hide_password=False)
