"""The library's hints name Python calls. On the command line they are commands."""

from __future__ import annotations

import ast
import re
import shlex
from typing import Final

import click

from acl_middleware.store.verbs import Verbs

_TEXT: Final = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# A quoted name is matched as a whole and left alone, so that one which spells a call does not become a command.
_CALL: Final = re.compile(rf"(?<!\w){_TEXT}|\bacl\.(\w+)\(((?:(?:\w+=)?(?:{_TEXT}|\w+|\.\.\.)(?:, )?)*)\)")
_PHRASES: Final = {
    "acl.migrate(), or the command ": "",
    " For a row that is not committed yet, write through acl.using(session).": "",
    "pass recursive=True": "pass --recursive",
    "Use move or set_inherit": "Use acl move or acl set-inherit",
    "made with define_role": "made with acl define-role",
}
_WORDS: Final = {"ROOT": "root", "SITE": "site", "True": "on", "False": "off", "...": "PARTY=PERMISSION,..."}


def program() -> str:
    """As it was typed under Flask, where a bare `acl` would not find the application."""
    context = click.get_current_context(silent=True)
    found = context and re.match(r".*flask acl\b", context.command_path)
    return found[0] if found else "acl"


def as_commands(text: str) -> str:
    for phrase, spelled in _PHRASES.items():
        text = text.replace(phrase, spelled)
    return _CALL.sub(_command, text)


def _command(found: re.Match[str]) -> str:
    if not found[1] or not (found[1] in ("migrate", "sync") or hasattr(Verbs, found[1])):
        return found[0]
    words = [program(), found[1].replace("_", "-")]
    for flag, value in re.findall(rf"(?:(\w+)=)?({_TEXT}|\w+|\.\.\.)", "" if found[1] == "sync" else found[2]):
        try:
            word = shlex.quote(ast.literal_eval(value)) if value[0] in "'\"" else _WORDS.get(value, value)
        except (SyntaxError, ValueError):
            return found[0]
        words += [f"--{flag}", word] if flag else [word]
    # In a sentence, the full stop must not look like part of the last name.
    return " ".join(words) if found.end() == len(found.string) else f"`{' '.join(words)}`"
