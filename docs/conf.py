"""The site. Its source is the whole repository, so that the pages' links work there and here alike."""

import re
from importlib import metadata

from sphinx.ext.napoleon import Config, GoogleDocstring

project = "acl-middleware"
release = metadata.version(project)
html_title = f"{project} {release}"
html_theme = "furo"
html_show_copyright = False
html_copy_source = False

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "examples/*/README.md"]
exclude_patterns = [".*"]

extensions = ["myst_parser", "sphinx.ext.autodoc"]
myst_heading_anchors = 4
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
autodoc_default_options = {"undoc-members": True}
add_module_names = False
toc_object_entries_show_parents = "hide"

HANDED_OUT = {"Audit", "Context", "Decision", "Guard", "HistoryEntry", "Principal", "SyncReport", "Who"}


def add_navigation(app, name, source):
    """The README's table of pages is the one list of them: each of its rows becomes a part of the sidebar."""
    if name.startswith("examples/"):
        source[0] = "---\norphan: true\n---\n" + source[0]
    elif name == root_doc:
        table = source[0].partition("\n## Documentation\n")[2]
        for part, links in re.findall(r"^\| (.+?) \| (\[.+) \|$", table, re.M):
            pages = "\n".join(re.findall(r"\]\((.+?)\)", links))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n{pages}\n```\n"


def read_sections(app, what, name, obj, options, lines):
    """Not as an extension, which would also take all before a colon in an attribute's docstring for its type."""
    if what in ("class", "exception", "function", "method"):
        lines[:] = GoogleDocstring(lines, Config(napoleon_use_ivar=True), what=what).lines()


def hide_constructor(app, what, name, obj, options, signature, returns):
    """Applications are handed these, and never make them."""
    return ("", None) if what == "class" and obj.__name__ in HANDED_OUT else None


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("autodoc-process-docstring", read_sections)
    app.connect("autodoc-process-signature", hide_constructor)
