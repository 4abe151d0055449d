"""What both servers send.

These pages show every decision's explanation, because that is what the demo is for. An explanation names other
people's grants and gives hidden objects away, so a real application keeps it for its log.
"""

from http import HTTPStatus

from jinja2 import Environment, PackageLoader, StrictUndefined

from acl_middleware import Principal
from demo_app.models import BODY_LENGTH, TITLE_LENGTH
from demo_app.newsroom import Newsroom
from demo_app.people import PEOPLE


class Pages:
    def __init__(self, newsroom: Newsroom, framework: str) -> None:
        self._newsroom = newsroom
        self._templates = Environment(loader=PackageLoader("demo_app"), autoescape=True, undefined=StrictUndefined)
        self._templates.globals.update(
            framework=framework, people=PEOPLE, title_length=TITLE_LENGTH, body_length=BODY_LENGTH
        )

    def listing(self, caller: Principal, page: int, folder_id: int | None = None) -> str:
        folder = None if folder_id is None else self._newsroom.folder(folder_id)
        listing = self._newsroom.articles(caller, page, folder)
        return self._render("listing.html", caller, folder=folder, listing=listing)

    def article(self, caller: Principal, article_id: int) -> str:
        article = self._newsroom.article(article_id)
        readers = self._newsroom.acl.who("display", article)
        return self._render("article.html", caller, folder=article.folder, article=article, readers=readers)

    def new_form(self, caller: Principal, folder_id: int) -> str:
        return self._render("form.html", caller, folder=self._newsroom.folder(folder_id), article=None)

    def edit_form(self, caller: Principal, article_id: int) -> str:
        article = self._newsroom.article(article_id)
        return self._render("form.html", caller, folder=article.folder, article=article)

    def article_data(self, caller: Principal, article_id: int) -> dict[str, object]:
        article = self._newsroom.article(article_id)
        return {"title": article.title, "published": article.published, "you_may": sorted(caller.actions(article))}

    def problem(
        self, person: str | None, caller: Principal | None, path: str, status: int, detail: str, *, html: bool
    ) -> str:
        """`caller` is None if the request reached no route."""
        refusal = caller.decision.explain() if caller is not None and not caller.decision else None
        title = f"{status} {HTTPStatus(status).phrase}"
        if not html:
            return f"{title}\n{refusal or detail}\n"
        target_page = _address_of(caller.target) if caller and caller.target else None
        return self._templates.get_template("problem.html").render(
            person=person,
            folders=self._newsroom.folders(person and f"user:{person}"),
            folder=None,
            here=target_page or path.rstrip("/"),
            way_out=target_page if target_page and status != 404 else "/",
            status=status,
            title=title,
            detail=detail,
            refusal=refusal,
        )

    def _render(self, template: str, caller: Principal, **values: object) -> str:
        folders = self._newsroom.folders(caller)
        return self._templates.get_template(template).render(caller=caller, person=caller.id, folders=folders, **values)


def _address_of(target: str) -> str:
    """`article:7` is shown at `/articles/7`."""
    controller, _, key = target.partition(":")
    return f"/{controller}s/{key}" if key else "/"
