"""Choosing how to read a query string or a body from the request's Content-Type."""

from __future__ import annotations

import re
from typing import Final

from werkzeug.http import parse_options_header

from acl_middleware.http.request.incoming import Fields, Incoming, Unreadable
from acl_middleware.http.request.json_body import JSONFields
from acl_middleware.http.request.multipart import Multipart
from acl_middleware.http.request.urlencoded import URLEncoded

FORM_TYPES: Final = ("application/x-www-form-urlencoded", "multipart/form-data")

_CONTENT_TYPE: Final = re.compile(r'[^\s;,"]++(?:[ ]*+;[ ]*+[\w-]++=(?:"[^"\\;]*+"|[^\s;,"\\]++))*+[ ;]*+', re.ASCII)
_BOUNDARY: Final = re.compile(r"[\w'()+,./:=?*-]{1,200}", re.ASCII)
_ASCII_SUPERSETS: Final = ("us-ascii", "ascii", "iso-8859-1", "latin-1", "latin1", "windows-1252")
# Starlette parses JSON whatever the Content-Type says, in any of JSON's encodings.
_JSON_START: Final = re.compile(rb"[\s\x00\xef\xbb\xbf]*+[{\[]")


def read_query(incoming: Incoming) -> Fields:
    # Django decodes the query string in the character set of the Content-Type.
    content_type = incoming.header("content-type")
    utf8 = "charset" not in content_type.lower() or _is_utf8(_options(content_type))
    return URLEncoded(incoming.query, utf8=utf8, too_many=400)


def read_body(data: bytes, content_type: str, content_encoding: str, empty_parts: bool = False) -> dict[str, Fields]:
    """The fields of a body under the name of their source, `form` or `json`."""
    if not data:
        return {}
    if content_encoding.strip().lower() not in ("", "identity"):
        raise Unreadable("The body must not be compressed.", 415)
    # Not folded to lower case, because some frameworks would then see no body where we see one.
    kind = content_type.partition(";")[0].strip()
    if kind == "application/json" or (kind.startswith("application/") and kind.endswith("+json")):
        if not _is_utf8(_options(content_type)) and not data.isascii():
            raise Unreadable("A JSON body must be in UTF-8.", 415)
        return {"json": JSONFields(data)}
    if kind not in FORM_TYPES:
        raise Unreadable("The body must be a form or JSON.", 415)
    options = _options(content_type)
    if kind == "multipart/form-data":
        if not _BOUNDARY.fullmatch(options.get("boundary", "")):
            raise Unreadable("The multipart form has no valid boundary.")
        return {"form": Multipart(data, options["boundary"], utf8=_is_utf8(options), empty_parts=empty_parts)}
    if _JSON_START.match(data):
        raise Unreadable("The body looks like JSON, but its Content-Type says that it is a form.")
    return {"form": URLEncoded(data, utf8=_is_utf8(options), too_many=413)}


def _options(content_type: str) -> dict[str, str]:
    if _CONTENT_TYPE.fullmatch(content_type):
        options = parse_options_header(content_type)[1]
        if len(options) == content_type.rstrip(" ;").count(";"):
            return options
    raise Unreadable("The Content-Type header is malformed.")


def _is_utf8(options: dict[str, str]) -> bool:
    charset = options.get("charset", "utf-8").lower()
    if charset not in ("utf-8", "utf8", *_ASCII_SUPERSETS):
        raise Unreadable("The character set must be UTF-8.", 415)
    return charset not in _ASCII_SUPERSETS
