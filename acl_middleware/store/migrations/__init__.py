"""Alembic revisions of the library's own tables. `store.schema` runs them."""
