"""The SQLAlchemy store: tables, migrations, reads, writes, the cache, the list filter and the ORM binding."""
