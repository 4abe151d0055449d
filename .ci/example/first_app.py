"""A newcomer's first application, run against the installed package."""

from flask import Flask, session

from acl_flask import current_principal, protect
from acl_middleware import ACL

app = Flask(__name__)
app.secret_key = "only for this check"
deleted = []


@app.get("/health")
def health():
    return "ok"


@app.get("/me")
def me():
    return current_principal().user


@app.get("/articles/<int:article_id>")
def display(article_id):
    return f"article {article_id}"


@app.delete("/articles/<int:article_id>")
def delete(article_id):
    deleted.append(article_id)
    return "", 204


@app.post("/folders/<int:folder_id>/articles")
def create_article(folder_id):
    return "", 201


acl = ACL("sqlite:///acl.db", policy="policy.toml")
acl.migrate()
protect(app, acl, identify=lambda request: session.get("user_id"))

acl.add_object("folder:1")
acl.add_object("article:7", parent="folder:1")
acl.add_member("group:editors", member="user:alice")
acl.grant("group:editors", "write", "folder:1")
acl.grant_action("group:editors", "article::delete")

print(acl.check("user:alice", "delete", "article:7").explain())

client = app.test_client()
assert client.get("/health").status_code == 200
assert client.delete("/articles/7").status_code == 403
assert deleted == []

with client.session_transaction() as stored:
    stored["user_id"] = "alice"
assert client.get("/me").text == "user:alice"
assert client.get("/articles/7").status_code == 403  # write does not include read
assert client.delete("/articles/7").status_code == 204
assert deleted == [7]
