import os

os.environ["SECRET_KEY"] = "a key that only the tests ever use"

import pytest
from app.access import acl
from app.auth import create_token
from app.database import get_session, save
from app.main import app
from app.models import User
from fastapi.testclient import TestClient
from sqlmodel import Session, SQLModel, create_engine

from acl_middleware.testing import override


@pytest.fixture(autouse=True)
def engine(tmp_path):
    """A new database for each test, for the application and the ACL alike."""
    engine = create_engine(f"sqlite:///{tmp_path / 'test.db'}")
    SQLModel.metadata.create_all(engine)

    def get_test_session():
        with Session(engine) as session:
            yield session

    app.dependency_overrides[get_session] = get_test_session
    with override(acl, engine):
        acl.migrate()
        yield engine
    app.dependency_overrides.clear()
    engine.dispose()


def client_of(engine, username, **details):
    with Session(engine) as session:
        user = save(session, User(username=username, hashed_password="", **details))
    client = TestClient(app, headers={"Authorization": f"Bearer {create_token(user)}"})
    client.id = user.id
    return client


@pytest.fixture
def visitor():
    return TestClient(app)


@pytest.fixture
def alice(engine):
    return client_of(engine, "alice")


@pytest.fixture
def bob(engine):
    return client_of(engine, "bob")


@pytest.fixture
def root(engine):
    return client_of(engine, "root", is_superuser=True)
