"""A request as the pipeline sees it, whatever delivered it."""

from __future__ import annotations

from collections.abc import Container, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Final, Protocol
from urllib.parse import parse_qsl

from acl_middleware.checks.principal import Principal
from acl_middleware.names import quoted

PRINCIPAL_KEY: Final = "acl.principal"

_OVERRIDE_HEADERS: Final = ("x-http-method-override", "x-http-method", "x-method-override")


class Unreadable(Exception):
    """The request does not say clearly what a rule needs to know. The reason is fit to show to the client."""

    location: tuple[str, ...] = ()
    """The source and the name of the parameter at fault, if they are known."""
    errors: Sequence[Any] = ()
    """The framework's own account of the fault."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.reason = reason
        self.status = status

    @classmethod
    def parameter(cls, name: str, problem: str) -> Unreadable:
        return cls(f"The parameter {quoted(name)} {problem}.")

    @classmethod
    def too_large(cls, limit: int) -> Unreadable:
        return cls(f"The body is larger than {limit:,} bytes.", 413)


class Fields(Protocol):
    """A parsed query string or body."""

    def values(self, name: str) -> list[str]:
        """Every value given for a name. Raises `Unreadable` where the handler might see something else."""


class Incoming:
    request: Any
    """What `identify` and resolvers receive."""
    carrier: MutableMapping[str, Any]
    """The environ or the scope."""
    values: Mapping[str, Any]
    """The path's parameters, under the application's names."""
    principal: Principal
    """Set by the pipeline."""
    websocket: bool
    reads_empty_parts = False
    """Whether the application's parser is known to read a multipart part that has no line for its content."""
    outer_parameters: Container[str] = ()
    """The names in `values` that come from a mount above the protected application."""
    malformed_status = 400

    @property
    def challenged(self) -> bool:
        """Whether the application's own authentication has a 401 ready for this caller."""
        return False

    @property
    def method(self) -> str:
        raise NotImplementedError

    @property
    def path(self) -> str:
        """Decoded, and with the prefix under which the application is served."""
        raise NotImplementedError

    @property
    def query(self) -> bytes:
        raise NotImplementedError

    def header(self, name: str) -> str:
        """The header of that lower-case name, with repeats joined by commas; empty if there is none."""
        raise NotImplementedError

    async def body(self, limit: int) -> bytes | Mapping[str, Fields]:
        """The body, left intact for the handler; or, as `form` or `json`, what the framework has already parsed."""
        raise NotImplementedError

    def path_value(self, name: str) -> object:
        """A path parameter as the handler will get it; None if there is none."""
        return self.values.get(name)

    def validate_query(self, name: str) -> None:
        """Raise `Unreadable` if the framework would reject this query parameter."""

    def declared_length(self, limit: int) -> int | None:
        text = self.header("content-length").strip()
        if not text:
            return None
        if not (text.isascii() and text.isdigit()):
            raise Unreadable("The Content-Length header is malformed.")
        if len(text) > 20 or int(text) > limit:
            raise Unreadable.too_large(limit)
        return int(text)


def overriding_methods(incoming: Incoming) -> set[str]:
    """The methods that the request asks for in the customary headers or in a `_method` query parameter.

    Code behind the guard may honour them after the guard has checked another method.
    """
    asked = [value for name in _OVERRIDE_HEADERS if (value := incoming.header(name))]
    query = incoming.query
    if b"%" in query or b"_method" in query.lower():
        asked += [value for name, value in parse_qsl(query.decode("latin-1")) if name.lower() == "_method"]
    return {method.strip().upper() for value in asked for method in value.split(",")} if asked else set()


@dataclass(frozen=True)
class Trial:
    """A made-up request, to be decided without running a handler."""

    method: str
    """Upper case, or `WS`."""
    path: str
    """Percent-encoded, below the application's root."""
    query: str = ""
    host: str = "localhost"
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)
