import asyncio
import os
import subprocess
import sys
from pathlib import Path

from app import database
from app.main import app
from httpx import ASGITransport, AsyncClient

from acl_middleware.testing import assert_routes_covered


def write(client, title, below="", **details):
    return f"/posts/{client.post(f'{below}/posts', json={'title': title, **details}).json()['id']}"


def titles(client):
    return [post["title"] for post in client.get("/posts").json()]


def test_every_route_has_a_rule():
    assert_routes_covered(app)


def test_signing_up_and_in(visitor):
    account = {"username": "carol", "password": "correct horse"}
    assert [visitor.post("/users", json=account).status_code for _ in range(2)] == [201, 409]
    assert visitor.post("/token", data={**account, "password": "wrong"}).status_code == 401
    token = visitor.post("/token", data=account).json()["access_token"]
    assert visitor.get("/users/me", headers={"Authorization": f"Bearer {token}"}).json()["username"] == "carol"
    assert visitor.get("/users/me", headers={"Authorization": "Bearer wrong"}).status_code == 401


def test_a_draft_is_its_authors_until_it_is_published(alice, bob, visitor):
    post = write(alice, "Draft")
    assert [client.get(post).status_code for client in (alice, bob, visitor)] == [200, 403, 401]
    assert [titles(client) for client in (alice, bob, visitor)] == [["Draft"], [], []]
    alice.put(post, json={"title": "News", "published": True})
    assert bob.put(post, json={"title": "Mine"}).status_code == bob.delete(post).status_code == 403
    assert visitor.get(post).json()["title"] == "News"
    assert titles(visitor) == ["News"]
    assert alice.delete(post).status_code == 204
    assert alice.get(post).status_code == 404


def test_members_read_a_teams_drafts_and_its_owner_manages_them(alice, bob):
    team = f"/teams/{alice.post('/teams', json={'name': 'Desk'}).json()['id']}"
    plan = write(alice, "Plan", team)
    assert bob.put(f"{team}/members/{bob.id}").status_code == bob.get(plan).status_code == 403
    assert bob.post(f"{team}/posts", json={"title": "Spam"}).status_code == 403

    alice.put(f"{team}/members/{bob.id}")
    assert [member["username"] for member in bob.get(team).json()["members"]] == ["bob"]
    assert bob.put(plan, json={"title": "Mine"}).status_code == 403
    reply = write(bob, "Reply", team)
    assert titles(bob) == ["Plan", "Reply"]
    assert alice.delete(reply).status_code == 204

    alice.delete(f"{team}/members/{bob.id}")
    assert (bob.get(plan).status_code, titles(bob)) == (403, [])


def test_sharing(alice, bob):
    post = write(alice, "Draft")
    share = f"{post}/shares/{bob.id}/contribute"
    assert bob.put(share).status_code == 403
    assert alice.put(share).status_code == 204
    assert bob.put(post, json={"title": "Better"}).status_code == 200
    assert (bob.delete(post).status_code, titles(bob)) == (403, ["Better"])
    alice.delete(share)
    assert (bob.get(post).status_code, titles(bob)) == (403, [])


def test_a_share_ends_with_its_post(alice, bob):
    post = write(alice, "First")
    alice.put(f"{post}/shares/{bob.id}/read")
    alice.delete(post)
    assert write(alice, "Second") == post  # SQLite hands out the key again.
    assert bob.get(post).status_code == 403


def test_the_superuser(alice, root):
    post = write(alice, "Draft")
    assert (alice.get("/users").status_code, len(root.get("/users").json())) == (403, 2)
    assert titles(root) == ["Draft"]
    assert root.delete(post).status_code == 204


def test_the_openapi_document_says_what_needs_a_token(visitor):
    paths = visitor.get("/openapi.json").json()["paths"]
    assert "security" not in paths["/token"]["post"]
    assert paths["/posts/{post_id}"]["delete"]["security"] == [{"OAuth2PasswordBearer": []}]


def test_the_migrations_match_the_models(tmp_path):
    environment = {**os.environ, "DATABASE_URL": f"sqlite:///{tmp_path / 'migrated.db'}"}
    for command in ("alembic upgrade head", "acl_middleware.cli migrate --app app.main:app", "alembic check"):
        subprocess.run(
            [sys.executable, "-m", *command.split()], cwd=Path(__file__).parent.parent, env=environment, check=True
        )


def test_more_requests_at_once_than_threads_and_connections(engine, alice, monkeypatch):
    post = write(alice, "Draft")
    monkeypatch.setattr(database, "engine", engine)
    app.dependency_overrides.clear()
    headers = dict(alice.headers)

    async def crowd():
        async with AsyncClient(transport=ASGITransport(app), base_url="http://test", headers=headers) as client:
            return await asyncio.gather(*(client.get(post) for _ in range(150)))

    assert {answer.status_code for answer in asyncio.run(crowd())} == {200}
