"""Types of access: permissions, made at run time, that include others."""

from __future__ import annotations

from acl_middleware.admin import matrix
from acl_middleware.admin.matrix import Matrix
from acl_middleware.admin.request import AdminRequest, Editor, View
from acl_middleware.policy.permissions import FULL


async def show(request: AdminRequest) -> View:
    declared, direct = request.policy.permissions, request.permissions.direct
    types = {name: parts for name, parts in direct.items() if name not in declared}
    own, listing = matrix.page_of(request, types)
    entries = [("the policy", name, part, False, None) for name, parts in declared.direct.items() for part in parts]
    columns = matrix.permission_columns(request.permissions, (part for parts in types.values() for part in parts))
    rows = matrix.inherited_rows(entries, lambda source: None)
    offered = [column for column in columns if column.name != FULL]  # it includes every type, so that would be a cycle
    return View("types.html", {"matrix": Matrix(request, offered, own, listing, rows, timed=False)})


async def save(request: AdminRequest) -> None:
    edits = matrix.edits_of(request.form)

    def work(editor: Editor) -> None:
        for name, parts in matrix.edited_lists(edits, editor.writer.vocabulary.access_types).items():
            editor.define_access_type(name, parts)

    await request.write(work)
