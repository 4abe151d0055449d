"""Protection against forged forms, with no secret to configure or to share between workers.

A form must pass two tests. The browser must not say that it came from another origin, which also stops a sibling
domain that can plant cookies. And it must carry a token made from a random cookie, which no other site can read.
"""

from __future__ import annotations

import hmac
import re
import secrets

from werkzeug.http import parse_cookie

from acl_middleware.admin.messages import HttpRequest


class Csrf:
    def __init__(self, request: HttpRequest, user: str) -> None:
        self._request = request
        self._user = user
        name = "__Host-acl_csrf" if request.secure else "acl_csrf"
        self._key = parse_cookie(request.headers.get("cookie")).get(name, "")
        self.headers: dict[str, str] = {}
        """What an answer that carries a token must add."""
        if not re.fullmatch("[0-9a-f]{64}", self._key):
            self._key = secrets.token_hex(32)
            secure = "; Secure" if request.secure else ""
            self.headers["Set-Cookie"] = f"{name}={self._key}; Path=/; HttpOnly; SameSite=Lax{secure}"

    def token(self) -> str:
        # Salted anew for each page, so that the length of a compressed page gives nothing away.
        return self._signed(secrets.token_hex(16))

    def accepts(self, token: str) -> bool:
        return hmac.compare_digest(token.encode(), self._signed(token.partition(".")[0]).encode())

    def is_same_origin(self) -> bool:
        header = self._request.headers.get
        if site := header("sec-fetch-site"):
            return site == "same-origin"
        # Browsers send that header only over HTTPS and to localhost.
        if origin := header("origin"):
            hosts = f"{header('host') or ''},{header('x-forwarded-host') or ''}".lower().replace(",", " ").split()
            return origin.partition("://")[2].lower() in hosts
        return True

    def _signed(self, salt: str) -> str:
        return f"{salt}.{hmac.new(self._key.encode(), f'{salt}.{self._user}'.encode(), 'sha256').hexdigest()}"
