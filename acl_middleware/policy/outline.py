"""The line of each key in TOML or JSON text, which the standard parsers do not tell.

This runs before the parser, on text that may be malformed, because it also enforces the nesting limit: the parsers
recurse, and tomllib takes quadratic time over a long dotted key. It judges nothing else.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

from acl_middleware.policy import limits
from acl_middleware.policy.report import Keys, Unreadable

# Closing quotes are optional, so that no pattern can scan ahead and then fail.
_TOKEN = re.compile(
    r"""
      \"\"\" (?: [^"\\] | \\[\s\S] | "(?!"") )*+ "{0,5}
    | '''    (?: [^'] | '(?!'') )*+ '{0,5}
    | "      (?: [^"\\\n] | \\. )*+ "?
    | '      [^'\n]*+ '?
    | \#     .*+
    | [^\s"'\#\[\]{}=:,.]++
    | [\n\[\]{}=:,]
    """,
    re.VERBOSE,
)


def key_lines(text: str) -> dict[Keys, int]:
    lines: dict[Keys, int] = {}
    around: list[tuple[str, Keys]] = []  # Each open bracket, with the keys of its value.
    table: Keys = ()  # The last [header].
    keys: Keys = ()
    in_key, in_header = True, False
    for token, line in _tokens(text):
        if token == "\n":
            if not around:
                table = keys if in_header else table
                keys, in_key, in_header = table, True, False
        elif token == "[" and in_key and not around:
            keys, in_header = (), True
        elif token in ("[", "{"):
            lines.setdefault(keys, line)
            around.append((token, keys))
            keys, in_key = ((*keys, 0), False) if token == "[" else (keys, True)
        elif token in ("]", "}"):
            if around:
                keys, in_key = around.pop()[1], False
        elif token == ",":
            if around:
                bracket, outer = around[-1]
                last = keys[-1] if keys else None
                keys, in_key = ((*outer, last + 1), False) if bracket == "[" and type(last) is int else (outer, True)
        elif token in ("=", ":"):
            if in_key:
                lines[keys], in_key = line, False
        else:
            if in_key:
                keys = (*keys, _key(token))
            lines.setdefault(keys, line)
        if max(len(keys), len(around)) > limits.NESTING:
            raise Unreadable(f"Tables and lists are nested more than {limits.NESTING} deep, which is the limit.", line)
    return lines


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for token in map(re.Match.group, _TOKEN.finditer(text)):
        if token[0] != "#":
            yield token, line
        line += token.count("\n")


def _key(token: str) -> str:
    if token[0] == '"' and "\\" in token:
        try:
            return str(json.loads(token, strict=False))
        except ValueError:
            return token  # An escape that only TOML has. Such a key is given the line of its table.
    return token[1:-1] if token[0] in "\"'" else token
