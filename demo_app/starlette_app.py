"""The newsroom, served by Starlette.

The newsroom's sessions block, so a view is a plain function, which Starlette runs in a thread, unless it has a form
to await.
"""

from sqlalchemy.exc import NoResultFound
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from acl_middleware.admin import mount_admin
from acl_starlette import current_principal, protect
from demo_app import forms
from demo_app.newsroom import Newsroom
from demo_app.pages import Pages
from demo_app.people import COOKIE, identify


def create_app(newsroom: Newsroom) -> Starlette:
    pages = Pages(newsroom, "Starlette")

    async def sign_in(request: Request) -> Response:
        async with request.form() as form:
            response = RedirectResponse(forms.way_back(form), 303)
            response.set_cookie(COOKIE, forms.person(form), httponly=True, samesite="lax")
        return response

    def listing(request: Request) -> Response:
        page = forms.page_number(request.query_params)
        return HTMLResponse(pages.listing(current_principal(), page, request.path_params.get("id")))

    def new_form(request: Request) -> Response:
        return HTMLResponse(pages.new_form(current_principal(), request.path_params["id"]))

    async def create(request: Request) -> Response:
        async with request.form() as form:
            story = forms.story(form)
        article_id = await run_in_threadpool(newsroom.create, request.path_params["id"], identify(request), story)
        return RedirectResponse(f"/articles/{article_id}", 303)

    def display(request: Request) -> Response:
        return HTMLResponse(pages.article(current_principal(), request.path_params["id"]))

    def edit_form(request: Request) -> Response:
        return HTMLResponse(pages.edit_form(current_principal(), request.path_params["id"]))

    async def edit(request: Request) -> Response:
        async with request.form() as form:
            await run_in_threadpool(newsroom.edit, request.path_params["id"], forms.story(form))
        return _to_article(request)

    async def publish(request: Request) -> Response:
        async with request.form() as form:
            await run_in_threadpool(newsroom.publish, request.path_params["id"], breaking=forms.breaking(form))
        return _to_article(request)

    def withdraw(request: Request) -> Response:
        newsroom.withdraw(request.path_params["id"])
        return _to_article(request)

    def delete(request: Request) -> Response:
        newsroom.delete(request.path_params["id"])
        return RedirectResponse("/", 303)

    def api_display(request: Request) -> Response:
        return JSONResponse(pages.article_data(current_principal(), request.path_params["id"]))

    def api_delete(request: Request) -> Response:
        newsroom.delete(request.path_params["id"])
        return Response(status_code=204)

    def problem(request: Request, status: int, detail: str) -> Response:
        html = "text/html" in request.headers.get("accept", "")
        caller = request.scope.get("acl.principal")
        body = pages.problem(identify(request), caller, request.url.path, status, detail, html=html)
        return Response(body, status, media_type="text/html" if html else "text/plain")

    def refused(request: Request, error: HTTPException) -> Response:
        return problem(request, error.status_code, error.detail)

    app = Starlette(
        routes=[
            Route("/sign-in", sign_in, methods=["POST"]),
            Route("/", listing),
            Route("/folders/{id:int}", listing),
            Route("/folders/{id:int}/new", new_form),
            Route("/folders/{id:int}/new", create, methods=["POST"]),
            Route("/articles/{id:int}", display),
            Route("/articles/{id:int}/edit", edit_form),
            Route("/articles/{id:int}/edit", edit, methods=["POST"]),
            Route("/articles/{id:int}/publish", publish, methods=["POST"]),
            Route("/articles/{id:int}/withdraw", withdraw, methods=["POST"]),
            Route("/articles/{id:int}/delete", delete, methods=["POST"]),
            Route("/api/articles/{id:int}", api_display),
            Route("/api/articles/{id:int}", api_delete, methods=["DELETE"]),
            Mount("/static", StaticFiles(packages=[("demo_app", "static")])),
        ],
        # The guard's refusals arrive at ordinary exception handlers. Without these, it sends plain answers of its own.
        exception_handlers={
            403: refused,
            404: refused,
            forms.FormError: lambda request, error: problem(request, 400, str(error)),
            NoResultFound: lambda request, error: problem(request, 404, "It has just been deleted."),
        },
    )
    protect(app, newsroom.acl, identify=identify)
    mount_admin(app, newsroom.acl, path="/acl")
    return app


def _to_article(request: Request) -> Response:
    return RedirectResponse(f"/articles/{request.path_params['id']}", 303)
