"""What the guard adds to an allowed Flask request. The application is called as a server would call it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from flask import Flask, request
from flask_authz import CasbinEnforcer
from werkzeug.test import create_environ

from acl_flask import protect
from acl_middleware import ACL
from benchmarks import ours
from benchmarks.peers import in_memory
from benchmarks.report import Result
from benchmarks.timing import Trial, added_to, verified
from benchmarks.workload import Workload


def measure(url: str, workload: Workload) -> Iterator[Result]:
    bare, guarded, peer = (Flask(name, static_folder=None) for name in ("bare", "guarded", "peer"))
    for app in (bare, guarded):
        app.get("/docs/<int:id>")(_view)
    acl = ACL(url, [ours.POLICY, {"routes": {"GET /docs/{id}": {"action": "read", "object": "doc:{id}"}}}])
    protect(guarded, acl, identify=lambda request: request.environ["HTTP_X_USER"])

    small = Workload("S")
    authz = CasbinEnforcer()
    authz.app, authz.e = peer, in_memory.path_enforcer(small)
    authz.owner_loader(lambda: [request.environ["HTTP_X_USER"]])
    peer.get("/docs/<int:id>")(authz.enforcer(_view))

    reads = ours.allowed_reads(workload)
    trials = {"ours": _trial(guarded, reads), "flask-authz at size S": _trial(peer, ours.allowed_reads(small)[:20])}
    alone, added = added_to(_trial(bare, reads), trials)
    yield Result("added to a Flask request in a loop", added.pop("ours"), "bare", alone, others=added)


def _view(id: int) -> str:
    return "ok"


def _trial(app: Callable[..., Any], reads: list[tuple[str, int]]) -> Trial:
    def call(environ: dict[str, Any]) -> bytes:
        response = app(dict(environ), lambda *_: None)
        body = b"".join(response)
        response.close()
        return body

    cases = [((create_environ(f"/docs/{obj}", headers={"X-User": user}),), b"ok") for user, obj in reads]
    verified(call, cases, 0)
    return partial(verified, call, cases)
