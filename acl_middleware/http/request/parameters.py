"""The values that rules take from a request. Each is the one value that the handler will get, or an error."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from enum import Enum
from pathlib import PurePath
from typing import Final
from uuid import UUID

from acl_middleware.database.runners import Runner
from acl_middleware.errors import PolicyError
from acl_middleware.http.request.bodies import read_body, read_query
from acl_middleware.http.request.incoming import Fields, Incoming, Unreadable
from acl_middleware.http.request.json_body import Inexact, JSONFields
from acl_middleware.http.routing.inputs import Input, Steps, declared_in, need_body
from acl_middleware.http.routing.plans import Plan
from acl_middleware.http.routing.routes import CANONICAL
from acl_middleware.names import quoted
from acl_middleware.policy.requests import PathParameter, Pattern, Placeholder

_PARSED_INLINE: Final = 16 * 1024
"""Bytes of body that take less time to parse than to hand to a thread."""


def spelled(value: object) -> str | None:
    """A converted path parameter as text; None for a value that has no obvious spelling."""
    if isinstance(value, Enum):
        value = value.value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int) and value.bit_length() > 4096:
        raise Unreadable("A number in the path is too long.")
    return str(value) if isinstance(value, int | UUID | float | Decimal | date | PurePath) else None


class Parameters:
    _query: Fields | None = None
    _body: Mapping[str, Fields] | None = None

    def __init__(self, plan: Plan, incoming: Incoming) -> None:
        self._plan = plan
        self._incoming = incoming

    async def load_body(self, runner: Runner, limit: int) -> None:
        if self._body is not None:
            return
        incoming = self._incoming
        data = b"" if incoming.websocket else await incoming.body(limit)
        if not isinstance(data, bytes):
            self._body = data
            return
        kind, encoding = incoming.header("content-type"), incoming.header("content-encoding")
        arguments = data, kind, encoding, incoming.reads_empty_parts
        self._body = read_body(*arguments) if len(data) <= _PARSED_INLINE else await runner.call(read_body, *arguments)

    def fill(self, pattern: Pattern) -> str:
        """A pattern with its placeholders filled in. If it names the body, that must have been loaded."""
        text = ""
        for piece in pattern:
            if isinstance(piece, str):
                text += piece
                continue
            try:
                text += self._placeholder(piece)
            except Unreadable as fault:
                fault.location = piece.source, piece.name
                raise
        return text

    def spans_segments(self, placeholder: Placeholder) -> bool:
        return placeholder.source == "path" and self._plan.parameters[placeholder.name].converter == "path"

    def for_resolver(self) -> dict[str, object]:
        values = {name: self._incoming.path_value(theirs.name) for name, theirs in self._plan.parameters.items()}
        for name, value in values.items():
            if self._plan.parameters[name].name in self._plan.rivals:
                self._check_rivals(name, self._plan.parameters[name], spelled(value))
            if isinstance(value, str):
                converter = self._plan.parameters[name].converter
                _check_type(name, value, converter)
                values[name] = int(value) if converter == "int" else UUID(value) if converter == "uuid" else value
        return values

    async def tested(self, name: str, source: str | None, runner: Runner, limit: int) -> str:
        """The value that a restriction's condition tests; empty if it is missing."""
        values = []
        # The application's own name counts too, or a query parameter could pose as the path's.
        parameter = self._plan.parameters.get(name) or PathParameter(name, "str")
        if self._incoming.path_value(parameter.name) is not None:
            values.append(self._from_path(name, parameter))
        elif parameter.name in self._incoming.values:
            values.append("")  # The route gives the view None as a default.
        in_route = bool(values) and parameter.name not in self._incoming.outer_parameters
        sources = (source,) if source else () if in_route else ("path", "query", "form", "json")
        inputs = self._plan.inputs(name)
        inputs = declared_in(inputs, sources) or (() if values else inputs)
        if need_body(inputs) or "form" in sources or "json" in sources:
            await self.load_body(runner, limit)
        return _only(name, values + self._handed(name, sources, inputs))

    def _placeholder(self, placeholder: Placeholder) -> str:
        name = placeholder.name
        if placeholder.source == "path":
            return self._from_path(name, self._plan.parameters[name])
        if placeholder.source == "query":
            self._incoming.validate_query(name)
        values = self._handed(name, [placeholder.source], self._plan.inputs(name))
        if any(isinstance(value, Inexact) for value in values):
            raise Unreadable.parameter(name, "must be a text or a whole number")
        if not (value := _only(name, values)):
            raise Unreadable.parameter(name, "is missing")
        return value

    def _from_path(self, name: str, parameter: PathParameter) -> str:
        value = self._incoming.path_value(parameter.name)
        if parameter.name in self._plan.rivals:
            self._check_rivals(name, parameter, spelled(value))
        if type(value) is int and value.bit_length() < 64:
            return str(value)
        if value is None:
            raise Unreadable.parameter(name, "is missing")
        text = value if type(value) is str else spelled(value)
        if text is None:
            raise PolicyError(
                f"{self._plan.origin}: the path parameter {quoted(name)} is a {type(value).__name__}, "
                "which cannot be put into a name. Use a 'resolver'."
            )
        if parameter.converter != "str":
            _check_type(name, text, parameter.converter)
        return text

    def _check_rivals(self, name: str, parameter: PathParameter, text: str | None) -> None:
        for rival in self._plan.rivals[parameter.name]:
            if any(value != text for value in self._read(name, rival) or ([] if rival.required else [""])):
                raise Unreadable.parameter(name, f"must be the same in the path and in the {rival.source}")

    def _handed(self, name: str, sources: Sequence[str], inputs: Sequence[Input]) -> list[str]:
        """What the handler gets for a name. What only looks like it, there or elsewhere, must not differ."""
        written = [value for source in sources for value in self._given(name, source)]
        if declared := declared_in(inputs, sources):
            values, others = [], written
            for source in sources:
                found = [(each, self._read(name, each)) for each in declared if each.source == source]
                if any(given for _, given in found):  # Then one that is missing would be left with its default.
                    values += [value for each, given in found for value in given or ([] if each.required else [""])]
        else:
            values, others = written, []
        for each in declared or inputs:
            others += self._read(name, each, each.spellings)
        if others and set(others) != {_only(name, values)}:
            raise Unreadable.parameter(name, "is also given under another name or in another place, or only there")
        return values

    def _read(self, name: str, declared: Input, steps: Steps = ()) -> list[str]:
        steps = steps or declared.accepted
        if declared.source == "json":
            fields = (self._body or {}).get("json")
            return fields.values(name, steps) if isinstance(fields, JSONFields) else []
        values: list[str] = []
        for key, *deeper in steps[0]:
            if declared.source == "path":
                given = [spelled(self._incoming.path_value(str(key))) or ""] if key in self._incoming.values else []
            else:
                given = self._given(str(key), declared.source)
            if given and (deeper or steps[1:]):
                raise Unreadable.parameter(name, f"cannot be checked inside {quoted(key)}")
            values += given
        return values

    def _given(self, name: str, source: str) -> list[str]:
        if source == "query":
            self._query = self._query or read_query(self._incoming)
            return self._query.values(name)
        fields = (self._body or {}).get(source)
        return fields.values(name) if fields else []


def _check_type(name: str, text: str, converter: str) -> None:
    if converter in CANONICAL and not CANONICAL[converter].fullmatch(text):
        raise Unreadable.parameter(name, f"must be a plain {'whole number' if converter == 'int' else 'UUID'}")


def _only(name: str, values: list[str]) -> str:
    if len(set(values)) > 1:
        raise Unreadable.parameter(name, "is given more than once, with different values")
    return values[0] if values else ""
