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
from benchmarks.timing import Trial, added_to
from benchmarks.workload import Workload


def measure(url: str, workload: Workload) -> Iterator[Result]:
    small, reads = Workload("S"), ours.allowed_reads(workload)
    for routes, name in ((1, "a Starlette request in a loop"), (1000, "the last of 1,000 Starlette routes")):
        paths = [*(f"/other{number}/{{id:int}}" for number in range(1, routes)), "/docs/{id:int}"]
        bare, guarded, awaiting, peer = (Starlette(routes=[Route(path, _view) for path in paths]) for _ in range(4))
        rules = {f"GET {path}": {"action": "read", "object": "doc:{id}"} for path in paths}
        acl = ACL(url, [ours.POLICY, {"routes": rules}])
        protect(guarded, acl, identify=lambda request: request.user.username)
        protect(awaiting, acl, identify=_identify)
        peer.add_middleware(CasbinMiddleware, enforcer=in_memory.path_enforcer(small))
        some = reads if routes == 1 else reads[:100]  # a short round, so that its neighbours meet the same noise
        with asyncio.Runner() as runner:
            trials = {
                "ours": _trial(runner, guarded, some),
                "with an async identify": _trial(runner, awaiting, some),
                "fastapi-authz at size S": _trial(runner, peer, ours.allowed_reads(small)[:20]),
            }
            alone, added = added_to(_trial(runner, bare, some), trials)
        yield Result(f"added to {name}", added.pop("ours"), "bare", alone, others=added)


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
