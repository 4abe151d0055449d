"""What the guard adds to an allowed Starlette request. The application is called as a server would call it."""

import asyncio
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from fastapi_authz import CasbinMiddleware
from starlette.applications import Starlette
from starlette.authentication import SimpleUser
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from acl_middleware import ACL
from acl_starlette import protect
from benchmarks import ours
from benchmarks.peers import in_memory
from benchmarks.report import Result
from benchmarks.timing import Trial, in_turns
from benchmarks.workload import Workload


def measure(url: str, workload: Workload) -> Iterator[Result]:
    small, reads = Workload("S"), ours.allowed_reads(workload)
    for routes, name, at_most in ((1, "a Starlette request", 1), (1000, "the last of 1,000 Starlette routes", 0.25)):
        paths = [*(f"/other{number}/{{id:int}}" for number in range(1, routes)), "/docs/{id:int}"]
        bare, guarded, peer = (Starlette(routes=[Route(path, _view) for path in paths]) for _ in range(3))
        entries = {f"GET {path}": {"action": "read", "object": "doc:{id}"} for path in paths}
        acl = ACL(url, [ours.POLICY, {"routes": entries}])
        protect(guarded, acl, identify=_identify)
        peer.add_middleware(CasbinMiddleware, enforcer=in_memory.path_enforcer(small))
        with asyncio.Runner() as runner:
            trials = {
                "bare": _trial(runner, bare, reads),
                "ours": _trial(runner, guarded, reads),
                "peer": _trial(runner, peer, ours.allowed_reads(small)[:20]),
            }
            taken = in_turns(trials, rounds=15)
        added, others = taken["ours"] - taken["bare"], {"fastapi-authz at size S": taken["peer"] - taken["bare"]}
        yield Result(f"added to {name}", added, "bare", taken["bare"], at_most=at_most, others=others)


async def _view(request: Request) -> PlainTextResponse:
    return PlainTextResponse("ok")


async def _identify(request: Request) -> str:
    return request.user.username


def _trial(runner: asyncio.Runner, app: Starlette, reads: list[tuple[str, int]]) -> Trial:
    common = {"type": "http", "method": "GET", "scheme": "http", "root_path": "", "query_string": b"", "headers": []}
    scopes = [common | {"path": f"/docs/{obj}", "user": SimpleUser(user)} for user, obj in reads]

    async def receive() -> dict[str, Any]:
        return {"type": "http.request"}

    async def send(message: Any) -> None:
        if message.get("status", 200) != 200:
            raise AssertionError(f"An allowed request was answered with {message['status']}")

    async def serve() -> float:
        start, calls = perf_counter(), 0
        while perf_counter() - start < 0.2:
            for scope in scopes:
                await app(dict(scope), receive, send)
            calls += len(scopes)
        return (perf_counter() - start) / calls

    runner.run(serve())
    return lambda: runner.run(serve())
