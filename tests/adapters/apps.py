"""Shared by the tests of Starlette and FastAPI."""

from starlette.requests import Request
from starlette.responses import PlainTextResponse

from acl_starlette import protect
from tests.http.clients import call_asgi
from tests.http.sites import from_header, library


class Probe:
    """Makes handlers, and tells whether one ran."""

    def __init__(self):
        self.ran = []

    def handler(self):
        async def handler(request: Request):
            self.ran.append(request.path_params)
            return PlainTextResponse("ok")

        return handler

    def raw_app(self):
        async def app(scope, receive, send):
            self.ran.append(scope["path"])
            await PlainTextResponse("ok")(scope, receive, send)

        return app

    def protect(self, app, routes=None, identify=from_header, **options):
        self.app = app
        return protect(app, library(routes), identify=identify, **options)

    def statuses(self, user, *requests, headers=None, **details):
        """The statuses, having checked that a handler ran for each 200 and for nothing else."""
        found = []
        for request in requests:
            self.ran.clear()
            sent = {**({"x-user": user} if user else {}), **(headers or {})}
            found.append(call_asgi(self.app, *request.split(), headers=sent, **details).status)
            assert len(self.ran) == (found[-1] == 200), request
        return found
