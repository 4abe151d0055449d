import app.models  # noqa: F401
from alembic import context
from app.database import engine
from sqlmodel import SQLModel

from acl_middleware import ignore_acl_tables

with engine.begin() as connection:
    context.configure(connection, target_metadata=SQLModel.metadata, include_name=ignore_acl_tables)
    context.run_migrations()
