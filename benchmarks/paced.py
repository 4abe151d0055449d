"""What the guard adds to a request that comes 10 ms after the last one, when the lease has run out.

The applications take turns request by request, so all of them meet the same noise and the same cold processor caches.
"""

import asyncio
import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import cycle, islice
from statistics import median
from typing import Any

from flask import Flask
from sqlalchemy import bindparam, create_engine, select
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from werkzeug.test import create_environ

import acl_flask
import acl_starlette
from acl_middleware import ACL
from benchmarks import ours
from benchmarks.ours import Doc
from benchmarks.report import Result
from benchmarks.workload import Workload

PAUSE = 0.01
BARE, BY_HAND = "bare", "a hand-written query"
POLICY = [ours.POLICY, {"routes": {"GET /docs/{id}": {"action": "read", "object": "doc:{id}"}}}]
BY_KEY = select(Doc.__table__.c.id).where(Doc.__table__.c.id == bindparam("key"))
"""The cheapest check that SQLAlchemy offers: one statement, built once, by primary key, without a session."""

Check = Callable[[int], object]
Serve = Callable[[str, int], Any]
"""Answers one user's request for one object, and returns the seconds that took."""


def measure(url: str, workload: Workload, rounds: int = 200) -> Iterator[Result]:
    reads = ours.allowed_reads(workload)[:20]
    for framework, make in (("Flask", _flask), ("Starlette", _starlette)):
        with ExitStack() as stack:
            engine = create_engine(url)
            stack.callback(engine.dispose)

            def by_hand(key: int, engine: Any = engine) -> None:
                with engine.connect() as connection:
                    if connection.scalar(BY_KEY, {"key": key}) is None:
                        raise AssertionError(f"There is no document {key}")

            acls = {"a URL": ACL(url, POLICY), "an Engine": ACL(engine, POLICY)}
            apps = {BARE: make(_nothing, None), BY_HAND: make(by_hand, None)}
            apps |= {given: make(_nothing, stack.enter_context(closing(acl))) for given, acl in acls.items()}
            taken = asyncio.run(_in_turns(apps, reads, rounds))
        for given in acls:
            name = f"added to a paced {framework} request, given {given}"
            added = taken[given] - taken[BARE]
            yield Result(name, added, BY_HAND, taken[BY_HAND] - taken[BARE], others={BARE: taken[BARE]})


async def _in_turns(apps: dict[str, Serve], reads: list[tuple[str, int]], rounds: int) -> dict[str, float]:
    for serve in apps.values():
        for read in reads:
            await serve(*read)
    taken: dict[str, list[float]] = {name: [] for name in apps}
    for read in islice(cycle(reads), rounds):
        for name, serve in random.sample(list(apps.items()), len(apps)):  # each warms the caches for the next
            await asyncio.sleep(PAUSE)
            taken[name].append(await serve(*read))
    return {name: median(seconds) for name, seconds in taken.items()}


def _nothing(key: int) -> None:
    pass


def _flask(check: Check, acl: ACL | None) -> Serve:
    app = Flask("paced", static_folder=None)

    @app.get("/docs/<int:id>")
    def view(id: int) -> str:
        check(id)
        return "ok"

    if acl:
        acl_flask.protect(app, acl, identify=lambda request: request.environ["HTTP_X_USER"])
    common = create_environ("/")

    async def serve(user: str, key: int) -> float:
        environ = common | {"PATH_INFO": f"/docs/{key}", "HTTP_X_USER": user}
        start = time.perf_counter()
        response: Any = app(environ, lambda *_: None)
        body = b"".join(response)
        response.close()
        return _timed(start, body)

    return serve


def _starlette(check: Check, acl: ACL | None) -> Serve:
    async def view(request: Any) -> PlainTextResponse:
        check(request.path_params["id"])  # on the event loop: a thread would make the query look dearer
        return PlainTextResponse("ok")

    app = Starlette(routes=[Route("/docs/{id:int}", view)])
    if acl:
        acl_starlette.protect(app, acl, identify=lambda request: request.scope["user"])
    common = {"type": "http", "method": "GET", "scheme": "http", "root_path": "", "query_string": b"", "headers": []}

    async def receive() -> dict[str, Any]:
        return {"type": "http.request"}

    async def serve(user: str, key: int) -> float:
        scope, sent = common | {"path": f"/docs/{key}", "user": user}, []

        async def send(message: Any) -> None:
            sent.append(message)

        start = time.perf_counter()
        await app(scope, receive, send)
        return _timed(start, sent[-1]["body"])

    return serve


def _timed(start: float, body: bytes) -> float:
    taken = time.perf_counter() - start
    if body != b"ok":
        raise AssertionError(f"An allowed request was answered with {body!r}")
    return taken
