"""Reading one file of a policy, by its extension."""

from __future__ import annotations

import json
import os
import re
import tomllib
from collections.abc import Callable
from pathlib import Path

from acl_middleware.names import quoted
from acl_middleware.policy import limits
from acl_middleware.policy.collectiveaccess.reader import read_conf
from acl_middleware.policy.decoding import decode
from acl_middleware.policy.nodes import Node, Pairs
from acl_middleware.policy.outline import key_lines
from acl_middleware.policy.report import Part, Report, Unreadable
from acl_middleware.policy.suggestions import suggest

_TOML_POSITION = re.compile(r" \(at (?:line (\d+), column (\d+)|end of document)\)$")
_TOML_REPEATS = ("Cannot overwrite", "Cannot declare", "Cannot redefine", "Cannot mutate", "Duplicate")


def read_file(name: str, report: Report) -> Node | None:
    """The top of a file, or None if it cannot be read, which is reported."""
    try:
        read = _READERS.get(Path(name).suffix.lower())
        if read is None:
            raise Unreadable("The name of a policy file must end in .toml, .json or .conf.")
        top = read(decode(_content(name)), name, report)
        # A failed export leaves an empty file, and restrictions that go missing would let requests through.
        if top.is_table and not top.value:
            top.warn("The file declares nothing.")
        return top
    except Unreadable as problem:
        report.error(problem.place(name if len(name) < 500 else quoted(name)), problem.message)
        return None


def _content(name: str) -> bytes:
    try:
        with open(name, "rb") as file:
            data = file.read(limits.FILE_SIZE + 1)
    except FileNotFoundError:
        path = Path(os.path.abspath(name))
        others = [other.name for other in path.parent.glob("*") if other.suffix.lower() in _READERS]
        raise Unreadable(f"There is no such file in {path.parent}.{suggest(path.name, others)}") from None
    except (OSError, ValueError) as error:
        raise Unreadable(f"The file cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > limits.FILE_SIZE:
        raise Unreadable(f"The file is larger than the limit of {limits.FILE_SIZE // 2**20} MiB.")
    return data


def _read_toml(text: str, name: str, report: Report) -> Node:
    part = Part(name, key_lines(text))
    try:
        return Node(tomllib.loads(text), part, report)
    except tomllib.TOMLDecodeError as error:
        position = _TOML_POSITION.search(str(error))
        cause = _TOML_POSITION.sub("", str(error))[:200]
        if cause.startswith(_TOML_REPEATS):
            cause = f"a key or table is declared twice ({cause})"
        if position and position[1]:
            raise _syntax_error("TOML", cause, text, int(position[1]), int(position[2])) from None
        raise _syntax_error("TOML", f"{cause} at the end of the file", text, text.count("\n") + 1, None) from None
    except ValueError:
        raise Unreadable("A number has too many digits.") from None


def _read_json(text: str, name: str, report: Report) -> Node:
    # Inside braces, a file that starts with a list is not taken for a TOML header.
    lines = {keys[1:]: line for keys, line in key_lines('{"":' + text).items()}
    try:
        return Node(json.loads(text if text.strip() else "{}", object_pairs_hook=Pairs), Part(name, lines), report)
    except json.JSONDecodeError as error:
        raise _syntax_error("JSON", error.msg.removesuffix(" at"), text, error.lineno, error.colno) from None
    except ValueError:
        raise Unreadable("A number has too many digits.") from None


def _syntax_error(language: str, cause: str, text: str, line: int, column: int | None) -> Unreadable:
    written = text.split("\n")[line - 1].strip(" \t")
    message = f"This is not valid {language}: {cause}."
    if written:
        message += f" The line is {quoted(written)}."
    if re.search("[\u2018\u2019\u201c-\u201e]", written):
        message += ' Replace its curly quotes with straight ones (").'
    elif odd := re.search(r"[^\S \t]|[\u200b\ufeff]", written):
        message += f" Remove its invisible character U+{ord(odd[0]):04X}."
    return Unreadable(message, line, column)


_READERS: dict[str, Callable[[str, str, Report], Node]] = {".toml": _read_toml, ".json": _read_json, ".conf": read_conf}
