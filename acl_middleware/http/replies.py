"""The answer to a refused request."""

from __future__ import annotations

import json
from dataclasses import dataclass
from html import escape
from http import HTTPStatus
from typing import Final
from urllib.parse import quote, urlencode, urlsplit, urlunsplit

from werkzeug.datastructures import MIMEAccept
from werkzeug.http import parse_accept_header
from werkzeug.urls import iri_to_uri

from acl_middleware.http.request.incoming import Incoming, Unreadable

PREFIX_KEY: Final = "acl.prefix"
"""In a scope: `root_path` as it was on entering the guarded application, before any mount added to it."""

_SESSION_CHALLENGE: Final = "Cookie"
"""Every 401 needs a challenge (RFC 9110, 15.5.2). No client knows this one, so none asks for a password."""

_PROBLEM: Final = "application/problem+json"
_DETAILS: Final = {
    401: "Sign in to do this.",
    403: "You are not allowed to do this.",
    404: "There is nothing here.",
    503: "Access cannot be checked at the moment. Try again shortly.",
}
_PAGE: Final = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{status} {title}</title>
<h1>{title}</h1>
<p>{detail}</p>
{explanation}</html>
"""


@dataclass(frozen=True)
class Reply:
    status: int
    detail: str
    headers: list[tuple[str, str]]
    """Those that do not describe the body."""
    content_type: str
    body: bytes
    fault: Unreadable | None
    explanation: str | None
    """Only with `debug`."""

    @property
    def all_headers(self) -> list[tuple[str, str]]:
        return [*self.headers, ("Content-Type", self.content_type), ("Content-Length", str(len(self.body)))]


class Replies:
    def __init__(self, challenge: str | None, login_url: str | None, debug: bool) -> None:
        self.invite_sign_in = bool(challenge or login_url)
        self._challenge = challenge.strip() if challenge else _SESSION_CHALLENGE
        self._login_url = urlsplit(iri_to_uri(login_url)) if login_url else None
        self._debug = debug

    def make(self, incoming: Incoming, status: int, explanation: str, fault: Unreadable | None = None) -> Reply:
        detail = fault.reason if fault else _DETAILS[status]
        told = explanation if self._debug else None
        browser = _is_browser(incoming.header("accept"))
        headers = [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]
        if status == 401 and browser and (url := self._login_url):
            status = 302 if incoming.method in ("GET", "HEAD") else 303
            query = "&".join(filter(None, [url.query, urlencode({"next": _own_address(incoming)})]))
            path = url.path if url.netloc else _below_prefix(url.path, incoming)
            headers.append(("Location", urlunsplit(url._replace(path=path, query=query))))
        elif status == 401 and self.invite_sign_in:  # Otherwise it is the application's own 401.
            headers.append(("WWW-Authenticate", self._challenge))
        elif status == 503:
            headers.append(("Retry-After", "1"))
        title = HTTPStatus(status).phrase
        if browser:
            shown = f"<pre>{escape(explanation)}</pre>\n" if self._debug else ""
            page = _PAGE.format(status=status, title=title, detail=escape(detail), explanation=shown)
            return Reply(
                status, detail, headers, "text/html; charset=utf-8", page.encode(errors="replace"), fault, told
            )
        problem = {"type": "about:blank", "title": title, "status": status, "detail": detail}
        if self._debug:
            problem["explanation"] = explanation
        return Reply(status, detail, headers, _PROBLEM, json.dumps(problem).encode(), fault, told)


def _is_browser(accept: str) -> bool:
    if "html" not in accept:
        return False
    offers = [_PROBLEM, "application/json", "text/html"]
    return parse_accept_header(accept[:1024], MIMEAccept).best_match(offers) == "text/html"


def _below_prefix(path: str, incoming: Incoming) -> str:
    """A path of the application as a browser must ask for it. The prefix may come from a header, so it is quoted."""
    carrier = incoming.carrier
    if "SCRIPT_NAME" in carrier:
        raw = carrier["SCRIPT_NAME"].encode("latin-1", "replace")
    else:
        root = carrier.get(PREFIX_KEY, carrier.get("app_root_path", carrier.get("root_path", "")))
        raw = root.encode(errors="replace")
    prefix = f"/{quote(raw.strip(b'/'))}".rstrip("/")
    return prefix + path if path.startswith("/") and not path.startswith(f"{prefix}/") else path


def _own_address(incoming: Incoming) -> str:
    """The request's path and query. It has one leading slash and no backslash, so it cannot name another site."""
    address = "/" + quote(incoming.path.lstrip("/"), errors="replace")
    return f"{address}?{quote(incoming.query, safe='%&=+/:,;@')}" if incoming.query else address
