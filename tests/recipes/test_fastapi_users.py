"""fastapi-users on asyncpg. Its adapter needs SQLAlchemy 2.0, so CI runs this beside the lowest versions."""

from contextlib import asynccontextmanager
from typing import Annotated
from uuid import UUID

import pytest
from fastapi import Depends, FastAPI
from fastapi.testclient import TestClient
from fastapi_users import BaseUserManager, FastAPIUsers, UUIDIDMixin, schemas
from fastapi_users.authentication import AuthenticationBackend, BearerTransport, JWTStrategy
from fastapi_users.db import SQLAlchemyBaseUserTableUUID, SQLAlchemyUserDatabase
from fastapi_users_db_sqlalchemy.generics import GUID
from sqlalchemy import ForeignKey, select, update
from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from acl_middleware import ACL
from acl_middleware.testing import assert_routes_covered
from acl_starlette import protect
from tests.support import databases

POLICY = {
    "roles": {"owner": {"grants": ["read", "write"]}, "superuser": {"root": True}},
    "actions": {"manage_users": {}},
    "controllers": {"note": {"actions": {"show": {"requires": "read", "allow": ["authenticated"]}}}},
    "routes": {
        "POST /auth/**": "public",
        "* /users/me": "authenticated",
        "* /users/**": {"action": "manage_users"},
        "GET,POST /notes": "authenticated",
        "GET /notes/{id}": {"action": "show", "object": "note:{id}"},
    },
}


class Base(DeclarativeBase):
    pass


class User(SQLAlchemyBaseUserTableUUID, Base):
    pass


class Note(Base):
    __tablename__ = "note"
    id: Mapped[int] = mapped_column(primary_key=True)
    owner_id: Mapped[UUID] = mapped_column(GUID, ForeignKey("user.id", ondelete="CASCADE"))


class UserManager(UUIDIDMixin, BaseUserManager):
    pass


def create_app(url):
    engine = create_async_engine(url)
    sessions = async_sessionmaker(engine, expire_on_commit=False)

    async def get_session():
        async with sessions() as session:
            yield session

    Session = Annotated[AsyncSession, Depends(get_session)]

    async def get_user_manager(session: Session):
        yield UserManager(SQLAlchemyUserDatabase(session, User))

    backend = AuthenticationBackend("jwt", BearerTransport("auth/login"), lambda: JWTStrategy("secret" * 6, 3600))
    users = FastAPIUsers(get_user_manager, [backend])
    current_active_user = users.current_user(active=True)

    @asynccontextmanager
    async def lifespan(app):
        async with engine.begin() as connection:
            await connection.run_sync(Base.metadata.create_all)
        await acl.aio.migrate()
        yield
        await acl.aio.close()
        await engine.dispose()

    app = FastAPI(lifespan=lifespan, openapi_url=None)
    app.include_router(users.get_auth_router(backend), prefix="/auth")
    app.include_router(users.get_register_router(schemas.BaseUser[UUID], schemas.BaseUserCreate), prefix="/auth")
    app.include_router(users.get_users_router(schemas.BaseUser[UUID], schemas.BaseUserUpdate), prefix="/users")

    @app.post("/notes")
    async def create_note(user: Annotated[User, Depends(current_active_user)], session: Session):
        session.add(note := Note(owner_id=user.id))
        await session.commit()
        return note.id

    @app.get("/notes")
    async def list_notes(user: Annotated[User, Depends(current_active_user)], session: Session):
        return (await session.scalars(select(Note.id).where(acl.filter(user, "show", Note)))).all()

    @app.get("/notes/{id}")
    async def read_note(id: int):
        app.state.read.append(id)

    acl = ACL(engine, policy=POLICY)
    acl.bind_users(User, label=User.email, roles={"superuser": User.is_superuser})
    acl.bind(Note, "note", live=True, roles={"owner": Note.owner_id})
    protect(app, acl, identify=Depends(current_active_user))
    app.state.acl, app.state.engine, app.state.read = acl, engine, []
    return app


@pytest.fixture(params=["sqlite", "postgresql"])
def client(request, tmp_path):
    with databases.scratch(request.param, tmp_path) as url, TestClient(create_app(databases.async_url(url))) as client:
        yield client


def sign_up(client, name):
    email = f"{name}@example.com"
    user = client.post("/auth/register", json={"email": email, "password": "secret"}).json()
    token = client.post("/auth/login", data={"username": email, "password": "secret"}).json()["access_token"]
    return user["id"], {"authorization": f"Bearer {token}"}


def test_owners_shares_and_the_superuser(client):
    state = client.app.state
    (alices_id, alice), (bobs_id, bob) = sign_up(client, "alice"), sign_up(client, "bob")
    note = client.post("/notes", headers=alice).json()

    def reads(headers):
        state.read.clear()
        status = client.get(f"/notes/{note}", headers=headers).status_code
        assert bool(state.read) == (status == 200)
        assert (client.get("/notes", headers=headers).json() == [note]) == (status == 200)
        return status

    async def change(user_id, **values):
        async with state.engine.begin() as connection:
            await connection.execute(update(User).where(User.id == UUID(user_id)).values(values))

    assert_routes_covered(client.app)
    assert [reads(alice), reads(bob), reads({})] == [200, 403, 401]
    client.portal.call(state.acl.aio.grant, f"user:{bobs_id}", "read", f"note:{note}")
    assert reads(bob) == 200
    client.portal.call(lambda: change(bobs_id, is_active=False))
    assert reads(bob) == 401

    assert client.get("/users/me", headers=alice).json()["id"] == alices_id
    assert client.delete(f"/users/{bobs_id}", headers=alice).status_code == 403
    client.portal.call(lambda: change(alices_id, is_superuser=True))
    assert client.delete(f"/users/{bobs_id}", headers=alice).status_code == 204
    assert not client.portal.call(state.acl.aio.check, f"user:{bobs_id}", "show", f"note:{note}")
