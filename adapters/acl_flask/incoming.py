"""Flask's request, which the guard shares with `before_request` functions and the view."""

from __future__ import annotations

import io
import json

import flask
from flask import Request
from werkzeug.exceptions import HTTPException
from werkzeug.wsgi import get_input_stream

from acl_middleware.http.request.bodies import FORM_TYPES
from acl_middleware.http.request.incoming import Fields, Unreadable
from acl_middleware.http.request.json_body import JSONFields
from acl_middleware.http.request.wsgi import Replay, WSGIIncoming, read_up_to


class FlaskIncoming(WSGIIncoming):
    request: Request
    reads_empty_parts = True

    def path_value(self, name: str) -> object:
        if name in self.values:
            return self.values[name]
        rule = self.request.url_rule
        if rule is None or name not in rule.arguments:
            return None
        # A `url_value_preprocessor` has taken it out of the view's arguments.
        adapter = flask.current_app.create_url_adapter(self.request)
        try:
            matched, values = adapter.match(return_rule=True) if adapter else (None, {})
        except HTTPException:
            matched, values = None, {}
        if matched is not rule:
            raise Unreadable.parameter(name, "is missing")
        return values[name]

    async def body(self, limit: int) -> bytes | dict[str, Fields]:
        request = self.request
        length = self.expected_length(limit)
        if "form" in vars(request) and request.mimetype in FORM_TYPES:
            return {"form": _ParsedForm(request)}
        if request.is_json and (parsed := getattr(request, "_cached_json", (...,))[0]) is not ...:
            # The view gets this very object, which a `before_request` function may have changed.
            return {"json": JSONFields(json.dumps(parsed, default=str, skipkeys=True).encode())}
        # Opening `request.stream` would fix its size limit, which the view may still raise.
        opened = "stream" in vars(request)
        source = request.stream if opened else get_input_stream(request.environ)
        if data := read_up_to(source, limit + 1):
            self.carrier["wsgi.input"] = replay = io.BufferedReader(Replay(data, source))
            if opened:
                request.stream = replay
        elif opened:
            data = request.get_data()  # Whoever read the stream before us may have left it cached.
        if len(data) > limit:
            raise Unreadable.too_large(limit)
        if length is not None and len(data) != length:
            raise Unreadable("The body was consumed before the check.")
        return data


class _ParsedForm:
    """A form that was parsed before the check, as CSRF protection does. The view gets these very values."""

    def __init__(self, request: Request) -> None:
        self._request = request

    def values(self, name: str) -> list[str]:
        if name in self._request.files:
            raise Unreadable.parameter(name, "must be a field, not a file")
        return self._request.form.getlist(name)
