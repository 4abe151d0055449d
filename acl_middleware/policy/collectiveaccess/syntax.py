"""The syntax of CollectiveAccess's `.conf` files, with no regard to what the keys mean.

The parser only moves forward, and every pattern matches where it stands without backtracking, so time is linear.
"""

from __future__ import annotations

import re
from bisect import bisect_right
from dataclasses import dataclass, field

from acl_middleware.names import quoted
from acl_middleware.policy import limits
from acl_middleware.policy.report import Report, Unreadable

_GAP = re.compile(r"\s*+(#.*+)?")
_SPACES = re.compile(r"[^\S\n]*+")
_COMMENT_LINES = re.compile(r"(?:[^\S\n]*+\n(?:[^\S\n]*+#.*+)?)*+\s*+")
_REST_OF_LINE = re.compile(r".*+")
_QUOTED = re.compile(r'"((?:[^"\\]|\\[\s\S])*+)("?)')
# The first group lets an unquoted _(text) hold commas.
_PLAIN = re.compile(r'(?:_\([^"\\\n(){}\[\]=]*+\))?+(?:[^"\\\n={}\[\],]|\\.?)*+')
_COMMENT_AFTER_QUOTE = re.compile(r"(\)?)[^\S\n]*+#.*+")
_ESCAPE = re.compile(r"\\([\s\S])")
_REFERENCE = re.compile(r"<([\w.-]++)>")
_CLOSERS = {"{": "}", "[": "]"}


@dataclass(frozen=True, slots=True)
class Block:
    """What stands between braces or square brackets."""

    pairs: dict[str, Value] = field(default_factory=dict)
    items: list[Value] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Value:
    content: str | Block
    line: int
    column: int
    """Where its key starts, if it has one."""


def parse_conf(text: str, name: str, report: Report) -> dict[str, Value]:
    """The top-level pairs. Raises `Unreadable` for a mistake that it cannot read past, and reports the others."""
    return _Parser(text, name, report).file()


class _Parser:
    def __init__(self, text: str, name: str, report: Report) -> None:
        self._text = text
        self._name = name
        self._report = report
        self._at = self._scalar_end = 0
        self._line_starts = [0, *(newline.end() for newline in re.finditer("\n", text))]
        self._top = Block()
        self._merging = False
        self._substituted = 0
        self._pairs: list[tuple[int, int]] = []  # The offsets of each bracket and of the one that closed it.

    def file(self) -> dict[str, Value]:
        while mark := self._skip_gap():
            start = self._at
            if mark in "}]":
                raise self._unreadable(f"Unbalanced brace: this {mark!r} closes nothing.{self._suspect()}", start)
            key = self._scalar()
            if self._next() != "=" or not key:
                raise self._unreadable("Expected a pair of the form 'key = value'.", start)
            self._pair(self._top, key, start, 0)
        return self._top.pairs

    def _pair(self, block: Block, key: str, start: int, depth: int) -> None:
        """Read from the `=` that follows a key to the end of its value."""
        self._at += 1
        while self._skip(_SPACES) == "=":
            self._report.warn(self._place(self._at), f"The '=' after {quoted(key)} is doubled. Remove one.")
            self._at += 1
        line_end = self._at
        earlier = block.pairs.get(key)
        content: str | Block
        if self._skip(_COMMENT_LINES) in _CLOSERS:
            if self._merging and earlier and isinstance(earlier.content, Block):
                self._block(earlier.content, depth + 1)
                return
            content = self._block(Block(), depth + 1)
            if not depth and self._skip(_SPACES) == ",":
                self._at += 1
        elif depth:
            content = self._scalar()
            self._end_scalar(content)
        else:
            # At the top level a value ends with its line, so whatever followed the gap is the next key.
            content = self._line_scalar() if self._at == line_end else ""
        if earlier:
            self._report.warn(
                self._place(start),
                f"Duplicate key {quoted(key)}: this one replaces the one on line {earlier.line}. Keep one.",
            )
        block.pairs[key] = Value(content, *self._position(start))

    def _block(self, block: Block, depth: int) -> Block:
        opened, opener = self._at, self._next()
        if depth > limits.NESTING:
            raise self._unreadable(f"Braces are nested more than {limits.NESTING} deep, which is the limit.", opened)
        self._at += 1
        while (mark := self._skip_gap()) != _CLOSERS[opener]:
            start = self._at
            if mark == ",":
                self._at += 1
            elif not mark:
                raise self._unreadable(f"Unbalanced brace: this {opener!r} is never closed.{self._suspect()}", opened)
            elif mark in "}]":
                line = self._position(opened)[0]
                raise self._unreadable(f"Unbalanced brace: {mark!r} cannot close the {opener!r} of line {line}.", start)
            elif mark in "{[=":
                raise self._unreadable(f"Expected a key before this {mark!r}, as in 'key = {{ item }}'.", start)
            else:
                text = self._scalar()
                if self._skip(_COMMENT_LINES) == "=" and opener == "{":
                    self._pair(block, text, start, depth)
                else:
                    self._end_scalar(text)
                    if text:
                        block.items.append(Value(text, *self._position(start)))
        self._pairs.append((opened, self._at))
        self._at += 1
        return block

    def _scalar(self) -> str:
        """Plain and quoted pieces, up to a delimiter or the end of the line."""
        start = self._at
        pieces = [self._take(_PLAIN)[0]]
        if re.search(r"\s#", pieces[0]):
            self._report.warn(self._place(start), "A '#' after a value is part of it. Put the comment on its own line.")
        while self._next() == '"':
            opened = self._at
            if len(pieces) > 1 and pieces[-1].isspace():
                self._report.error(self._place(opened), "A comma is missing between two quoted texts.")
            inside, closed = self._take(_QUOTED).groups()
            if not closed:
                raise self._unreadable("This quote is never closed.", opened)
            comment = _COMMENT_AFTER_QUOTE.match(self._text, self._at)
            pieces += [inside, self._take(_COMMENT_AFTER_QUOTE)[1] if comment else self._take(_PLAIN)[0]]
        self._scalar_end = self._at
        return self._meaning(pieces, start)

    def _line_scalar(self) -> str:
        start = self._at
        if not self._text.startswith(('"', '_("'), start):
            text = self._take(_REST_OF_LINE)[0]
            # A leading "!" lets a text start with a bracket.
            return self._meaning([text[1:] if text.startswith(("!{", "![")) else text], start)
        text = self._scalar()
        if self._next() not in ("", "\n"):
            raise self._unreadable("A quoted value at the top level must end its line.", self._at)
        return text

    def _end_scalar(self, after: str) -> None:
        mark = self._skip(_COMMENT_LINES)
        if mark in ("", ",", "}", "]"):
            return
        if mark in "={[":
            raise self._unreadable(
                f"Unexpected {mark!r} after {quoted(after)}: a comma or an '=' is missing, or the text needs quotes.",
                self._at,
            )
        self._report.error(self._place(self._scalar_end), f"A comma is missing after {quoted(after)}.")

    def _meaning(self, pieces: list[str], start: int) -> str:
        """Unwrap `_( )`, unescape, and replace references. The first and the last piece are outside quotes."""
        pieces[0] = pieces[0].lstrip()
        pieces[-1] = pieces[-1].rstrip()
        if pieces[0].startswith("_(") and pieces[-1].endswith(")"):
            pieces[0] = pieces[0][2:]
            pieces[-1] = pieces[-1][:-1]
        text = "".join(_ESCAPE.sub(r"\1", piece) for piece in pieces)
        return _REFERENCE.sub(lambda reference: self._referred(reference, start), text).strip()

    def _referred(self, reference: re.Match[str], start: int) -> str:
        value = self._top.pairs.get(reference[1])
        if value is None or not isinstance(value.content, str):
            return reference[0]
        # Each line can double the one before it.
        self._substituted += len(value.content)
        if self._substituted > limits.FILE_SIZE:
            raise self._unreadable("Replacing <names> makes the file larger than the limit on its size.", start)
        return value.content

    def _suspect(self) -> str:
        """A brace that is missing or extra is noticed far from the mistake, but the indentation shows where it is."""
        indents = [len(line) - len(line.lstrip()) for line in self._text.expandtabs(4).split("\n")]
        for pair in self._pairs:
            first, last = (self._position(offset)[0] for offset in pair)
            if indents[first - 1] != indents[last - 1]:
                return f" Look at line {first}: its brace is closed on line {last}, which is indented differently."
        return ""

    def _skip_gap(self) -> str:
        while comment := self._take(_GAP)[1]:
            if comment.lower().startswith(("#!merge", "#!replace")):
                self._merging = comment[2] in "mM"
        return self._next()

    def _skip(self, pattern: re.Pattern[str]) -> str:
        self._take(pattern)
        return self._next()

    def _take(self, pattern: re.Pattern[str]) -> re.Match[str]:
        match = pattern.match(self._text, self._at)
        assert match, "each pattern matches the empty text, or its caller has looked ahead"
        self._at = match.end()
        return match

    def _next(self) -> str:
        return self._text[self._at : self._at + 1]

    def _position(self, offset: int) -> tuple[int, int]:
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1

    def _place(self, offset: int) -> str:
        return "{}:{}:{}".format(self._name, *self._position(offset))

    def _unreadable(self, message: str, offset: int) -> Unreadable:
        return Unreadable(message, *self._position(offset))
