"""The routes and models of a FastAPI project template, before it has heard of the library. The handlers do nothing."""

import uuid
from typing import Annotated

from fastapi import APIRouter, Depends, FastAPI
from fastapi.security import OAuth2PasswordBearer, OAuth2PasswordRequestForm
from sqlalchemy.orm import registry
from sqlmodel import Field, SQLModel


class Base(SQLModel, registry=registry()):
    pass


class User(Base, table=True):
    id: uuid.UUID = Field(primary_key=True)
    email: str = Field(unique=True, index=True)
    is_superuser: bool = False


class Item(Base, table=True):
    id: uuid.UUID = Field(primary_key=True)
    owner_id: uuid.UUID = Field(foreign_key="user.id")


def get_db(): ...


def get_current_user(token: Annotated[str, Depends(OAuth2PasswordBearer("/api/v1/login/access-token"))]): ...


CurrentUser = Annotated[User, Depends(get_current_user)]


def get_current_active_superuser(user: CurrentUser): ...


superuser = [Depends(get_current_active_superuser)]
login, users, items = APIRouter(), APIRouter(prefix="/users"), APIRouter(prefix="/items")
utils = APIRouter(prefix="/utils")


@login.post("/login/access-token")
def login_access_token(form: Annotated[OAuth2PasswordRequestForm, Depends()], db: Annotated[None, Depends(get_db)]): ...


@login.post("/password-recovery/{email}")
def recover_password(email: str): ...


@login.post("/password-recovery-html-content/{email}", dependencies=superuser)
def recover_password_html_content(email: str): ...


@users.get("/", dependencies=superuser)
def read_users(): ...


@users.get("/me")
def read_user_me(user: CurrentUser): ...


@users.patch("/me/password")
def update_password_me(user: CurrentUser): ...


@users.post("/signup")
def register_user(): ...


@users.get("/{user_id}")
def read_user_by_id(user_id: uuid.UUID, user: CurrentUser): ...


@users.delete("/{user_id}", dependencies=superuser)
def delete_user(user_id: uuid.UUID): ...


@items.get("/")
def read_items(user: CurrentUser): ...


@items.get("/{id}")
def read_item(id: uuid.UUID, user: CurrentUser): ...


@items.put("/{id}")
def update_item(id: uuid.UUID, user: CurrentUser): ...


@items.delete("/{id}")
def delete_item(id: uuid.UUID, user: CurrentUser): ...


@utils.post("/test-email/")
def send_test_email(): ...


@utils.post("/flush/")
def flush(): ...


api = APIRouter()
for router in (login, users, items):
    api.include_router(router)
api.include_router(utils, dependencies=superuser)
app = FastAPI(openapi_url="/api/v1/openapi.json")
app.include_router(api, prefix="/api/v1")
