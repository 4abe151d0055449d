"""SQLModel with UUID keys, as in FastAPI's full-stack template, and sqladmin on top."""

import uuid
from typing import Annotated

import pytest
from fastapi import Depends, FastAPI, Header, HTTPException
from fastapi.testclient import TestClient
from sqladmin import Admin, ModelView
from sqlalchemy.orm import registry
from sqlmodel import Field, Relationship, Session, SQLModel, create_engine, select

from acl_middleware import ACL
from acl_middleware.testing import assert_routes_covered
from acl_starlette import protect

POLICY = {
    "missing": 404,
    "roles": {"owner": {"grants": ["read", "write"]}, "superuser": {"root": True}},
    "actions": {"administer": {}},
    "controllers": {"item": {"actions": {"show": {"requires": "read", "allow": ["authenticated"]}}}},
    "routes": {
        "GET /items": "authenticated",
        "GET /items/{id}": {"action": "show", "object": "item:{id}"},
        "GET /titles/{title}": {"action": "show", "object": "item:{title}", "by": "title"},
        "* /admin/**": {"action": "administer"},
    },
}


class Model(SQLModel, registry=registry()):
    pass


class Account(Model, table=True):
    id: uuid.UUID = Field(default_factory=uuid.uuid4, primary_key=True)
    name: str = Field(max_length=50)
    is_superuser: bool = False


class Item(Model, table=True):
    id: uuid.UUID = Field(default_factory=uuid.uuid4, primary_key=True)
    title: str = Field(max_length=50, unique=True)
    owner_id: uuid.UUID = Field(foreign_key="account.id")
    owner: Account = Relationship()


class ItemAdmin(ModelView, model=Item):
    pass


class Shop:
    def __init__(self, url):
        self.engine = engine = create_engine(url)
        self.ran = []
        Model.metadata.create_all(engine)
        with Session(engine, expire_on_commit=False) as session:
            self.alice, self.bob, root = (
                Account(name="alice"),
                Account(name="bob"),
                Account(name="root", is_superuser=True),
            )
            self.item = Item(title="lamp", owner=self.alice)
            session.add_all([self.item, self.bob, root])
            session.commit()

        def get_session():
            with Session(engine) as session:
                yield session

        SessionDep = Annotated[Session, Depends(get_session)]

        def get_current_user(session: SessionDep, x_user: Annotated[str, Header()] = ""):
            if user := session.exec(select(Account).where(Account.name == x_user)).first():
                return user
            raise HTTPException(401)

        CurrentUser = Annotated[Account, Depends(get_current_user)]
        app = FastAPI(openapi_url=None)

        @app.get("/items")
        def list_items(user: CurrentUser, session: SessionDep):
            return session.exec(select(Item.title).where(acl.filter(user, "show", Item))).all()

        @app.get("/items/{id}")
        def read_item(id: uuid.UUID):
            self.ran.append(id)

        @app.get("/titles/{title}")
        def read_by_title(title: str):
            self.ran.append(title)

        Admin(app, engine).add_view(ItemAdmin)
        self.acl = acl = ACL(engine, policy=POLICY)
        acl.migrate()
        acl.bind_users(Account, roles={"superuser": Account.is_superuser})
        acl.bind(Item, "item", live=True, roles={"owner": Item.owner})
        protect(app, acl, identify=CurrentUser)
        self.client = TestClient(app, follow_redirects=False)

    def send(self, user, request, **details):
        return self.client.request(*request.split(), headers={"x-user": user}, **details)


@pytest.fixture
def shop(database_url):
    shop = Shop(database_url)
    yield shop
    shop.acl.close()
    shop.engine.dispose()


def test_sqlmodel(shop):
    assert_routes_covered(shop.client.app)
    for path in (f"/items/{shop.item.id.hex.upper()}", "/titles/lamp"):
        shop.ran.clear()
        assert [shop.send(user, f"GET {path}").status_code for user in ("bob", "")] == [403, 401]
        assert not shop.ran
        assert [shop.send(user, f"GET {path}").status_code for user in ("alice", "root")] == [200, 200]
    assert [shop.send("bob", f"GET /items/{key}").status_code for key in (uuid.uuid4(), "x")] == [404, 422]
    assert [shop.send(user, "GET /items").json() for user in ("alice", "bob", "root")] == [["lamp"], [], ["lamp"]]


def test_sqladmin_opens_to_the_superuser_and_its_changes_count_at_once(shop):
    edit, form = f"POST /admin/item/edit/{shop.item.id}", {"title": "lamp", "owner": str(shop.bob.id)}
    for request in ("GET /admin/", "GET /admin/item/list", "GET /admin/statics/css/main.css"):
        assert [shop.send(user, request).status_code for user in ("", "alice", "root")] == [401, 403, 200]
    assert shop.send("bob", edit, data=form).status_code == 403
    assert shop.send("bob", "GET /items").json() == []

    assert shop.send("root", edit, data=form).status_code == 302
    assert [shop.send(user, "GET /titles/lamp").status_code for user in ("alice", "bob")] == [403, 200]

    shop.acl.grant(shop.alice, "read", shop.item)
    assert shop.send("root", f"DELETE /admin/item/delete?pks={shop.item.id}").status_code == 200
    with shop.engine.begin() as connection:  # The key returns behind the ORM's back, and finds no grant left.
        connection.execute(Item.__table__.insert().values(id=shop.item.id, title="new", owner_id=shop.bob.id))
    assert not shop.acl.check(shop.alice, "show", shop.item)
