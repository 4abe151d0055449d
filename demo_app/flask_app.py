"""The newsroom, served by Flask."""

from flask import Flask, redirect, request
from flask.typing import ResponseReturnValue
from sqlalchemy.exc import NoResultFound
from werkzeug.exceptions import HTTPException

from acl_flask import current_principal, protect
from acl_middleware.admin import mount_admin
from demo_app import forms
from demo_app.newsroom import Newsroom
from demo_app.pages import Pages
from demo_app.people import COOKIE, identify


def create_app(newsroom: Newsroom) -> Flask:
    app = Flask(__name__)
    pages = Pages(newsroom, "Flask")

    protect(app, newsroom.acl, identify=identify)
    mount_admin(app, newsroom.acl, path="/acl")

    @app.post("/sign-in")
    def sign_in() -> ResponseReturnValue:
        response = redirect(forms.way_back(request.form), 303)
        response.set_cookie(COOKIE, forms.person(request.form), httponly=True, samesite="Lax")
        return response

    @app.get("/")
    @app.get("/folders/<int:folder_id>")
    def listing(folder_id: int | None = None) -> ResponseReturnValue:
        return pages.listing(current_principal(), forms.page_number(request.args), folder_id)

    @app.get("/folders/<int:folder_id>/new")
    def new_form(folder_id: int) -> ResponseReturnValue:
        return pages.new_form(current_principal(), folder_id)

    @app.post("/folders/<int:folder_id>/new")
    def create(folder_id: int) -> ResponseReturnValue:
        article_id = newsroom.create(folder_id, identify(request), forms.story(request.form))
        return redirect(f"/articles/{article_id}", 303)

    @app.get("/articles/<int:article_id>")
    def display(article_id: int) -> ResponseReturnValue:
        return pages.article(current_principal(), article_id)

    @app.get("/articles/<int:article_id>/edit")
    def edit_form(article_id: int) -> ResponseReturnValue:
        return pages.edit_form(current_principal(), article_id)

    @app.post("/articles/<int:article_id>/edit")
    def edit(article_id: int) -> ResponseReturnValue:
        newsroom.edit(article_id, forms.story(request.form))
        return redirect(f"/articles/{article_id}", 303)

    @app.post("/articles/<int:article_id>/publish")
    def publish(article_id: int) -> ResponseReturnValue:
        newsroom.publish(article_id, breaking=forms.breaking(request.form))
        return redirect(f"/articles/{article_id}", 303)

    @app.post("/articles/<int:article_id>/withdraw")
    def withdraw(article_id: int) -> ResponseReturnValue:
        newsroom.withdraw(article_id)
        return redirect(f"/articles/{article_id}", 303)

    @app.post("/articles/<int:article_id>/delete")
    def delete(article_id: int) -> ResponseReturnValue:
        newsroom.delete(article_id)
        return redirect("/", 303)

    @app.get("/api/articles/<int:article_id>")
    def api_display(article_id: int) -> ResponseReturnValue:
        return pages.article_data(current_principal(), article_id)

    @app.delete("/api/articles/<int:article_id>")
    def api_delete(article_id: int) -> ResponseReturnValue:
        newsroom.delete(article_id)
        return "", 204

    def problem(status: int, detail: str) -> ResponseReturnValue:
        html = "text/html" in request.headers.get("accept", "")
        caller = request.environ.get("acl.principal")
        body = pages.problem(identify(request), caller, request.path, status, detail, html=html)
        return app.response_class(body, status, mimetype="text/html" if html else "text/plain")

    def refused(error: HTTPException) -> ResponseReturnValue:
        return problem(error.code or 500, error.description or "")

    # The guard's refusals arrive at ordinary error handlers. Without these, it sends plain answers of its own.
    app.register_error_handler(403, refused)
    app.register_error_handler(404, refused)
    app.register_error_handler(forms.FormError, lambda error: problem(400, str(error)))
    app.register_error_handler(NoResultFound, lambda error: problem(404, "It has just been deleted."))
    return app
