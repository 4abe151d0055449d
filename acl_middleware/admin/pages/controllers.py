"""One controller: who may do its actions, and the templates that they hand out."""

from __future__ import annotations

import json

from sqlalchemy import ColumnElement, false, or_, select

from acl_middleware.admin import matrix
from acl_middleware.admin.matrix import Cell, Column, Edit, Matrix
from acl_middleware.admin.messages import link
from acl_middleware.admin.request import AdminRequest, Editor, View
from acl_middleware.errors import InvalidInputError
from acl_middleware.management.directory import current
from acl_middleware.names import ANY_CONTROLLER, CREATOR, CROWDS, split_action
from acl_middleware.policy.model import Action, Controller
from acl_middleware.policy.permissions import DEFAULT
from acl_middleware.store.tables import action_grants, templates

_POLICY = "the policy"


async def show_actions(request: AdminRequest) -> View:
    controller, stored = _controller(request), action_grants.c
    actions = [
        request.policy.action(name, controller.name) for name in sorted(request.policy.action_names(controller.name))
    ]

    def on(name: str) -> ColumnElement[bool]:
        return (stored.action > f"{name}::") & (stored.action < f"{name}:;")

    entries = select(stored.party, stored.action, stored.denied, stored.expires).where(current(action_grants))
    own, listing = await matrix.stored_page(request, entries.where(on(controller.name)))
    find = request.query.typed("find")
    above = await request.rows(
        entries.where(or_(false(), *map(on, controller.chain[1:])), await request.catalog.matching(stored.party, find))
        .order_by(stored.party, stored.action)
        .limit(matrix.INHERITED + 1)
    )
    inherited = [
        (split_action(action)[0], party, split_action(action)[1], denied, expires)
        for party, action, denied, expires in above[: matrix.INHERITED]
    ]
    allowed = {(party, a.name) for a in actions for declaration in a.declarations for party in declaration.allow}
    inherited += [(_POLICY, p, name, False, None) for p, name in sorted(allowed) if find.casefold() in p.casefold()]
    rows = matrix.inherited_rows(inherited, lambda name: None if name == _POLICY else link("actions", controller=name))

    cells = {party: {split_action(action)[1]: cell for action, cell in row.items()} for party, row in own.items()}
    dropped = {name for row in cells.values() for name in row} - {action.name for action in actions}
    columns = [*map(_column, actions), *(Column(name, name, "not declared") for name in sorted(dropped))]
    return View(
        "actions.html",
        {
            "controller": controller,
            "matrix": Matrix(request, columns, cells, listing, rows),
            "cut_short": len(above) > matrix.INHERITED,
            "suggestions": [*CROWDS, *request.policy.roles, *await request.catalog.choices()],
            "templates": [(action, *await _template(request, action)) for action in actions if action.template],
        },
    )


async def save_actions(request: AdminRequest) -> None:
    controller, edits, expires = _controller(request).name, matrix.party_edits(request), request.expiry()

    def work(editor: Editor) -> None:
        def stored(edit: Edit) -> Cell:
            return Cell.stored(editor.writer.action_grants.get((edit.row, f"{controller}::{edit.column}")))

        matrix.check_unchanged(edits, stored)
        for party, name, _, effect in edits:
            if effect:
                verb = editor.grant_action if effect == "grant" else editor.deny_action
                verb(party, f"{controller}::{name}", expires=expires)
            else:
                editor.revoke_action(party, f"{controller}::{name}")

    await request.write(work)


async def show_template(request: AdminRequest) -> View:
    action = _template_action(request)
    source, template = await _template(request, action)
    own, listing = matrix.page_of(request, template if source == action.qualified else {})
    # A template of its own replaces the inherited one as a whole.
    above = {} if source == action.qualified else template
    entries = [(source, party, name, False, None) for party, names in above.items() for name in names]
    rows = matrix.inherited_rows(entries, lambda name: link("template", action=name))
    columns = matrix.permission_columns(request.permissions, (name for names in template.values() for name in names))
    return View(
        "template.html",
        {
            "action": action,
            "controller": request.policy.controller(action.controller),
            "matrix": Matrix(request, columns, own, listing, rows, timed=False),
            "suggestions": [CREATOR, *CROWDS, *request.policy.roles, *await request.catalog.choices()],
        },
    )


async def save_template(request: AdminRequest) -> None:
    action, edits = _template_action(request).qualified, matrix.party_edits(request)

    def work(editor: Editor) -> None:
        template = editor.writer.vocabulary.own_template(action)
        editor.set_template(action, template | matrix.edited_lists(edits, template))

    await request.write(work)


def _controller(request: AdminRequest) -> Controller:
    first = min(request.policy.controllers.keys() - {ANY_CONTROLLER}, default=ANY_CONTROLLER)
    return request.policy.controller(request.query["controller"] or first)


def _column(action: Action) -> Column:
    unstated = "" if action.controller == ANY_CONTROLLER else DEFAULT
    needs = unstated if action.requires is None else ", ".join(action.requires)
    notes = [
        *([f"needs {needs}"] if needs else []),
        *(["rules"] if any(declaration.before for declaration in action.declarations) else []),
        *(["hook"] if any(declaration.hook for declaration in action.declarations) else []),
    ]
    return Column(action.name, action.title, " \N{MIDDLE DOT} ".join(notes))


def _template_action(request: AdminRequest) -> Action:
    action = request.policy.action(request.query["action"])
    if not action.template:
        raise InvalidInputError(f"Action {action.qualified!r} has no templates: declare it with template = true.")
    return action


async def _template(request: AdminRequest, action: Action) -> tuple[str, dict[str, list[str]]]:
    """The template in force, and the action that it is stored under."""
    rows = await request.rows(select(templates).where(templates.c.action.in_(action.spellings)))
    nearest = min(rows, key=lambda row: action.spellings.index(row.action), default=None)
    return (nearest.action, json.loads(nearest.entries)) if nearest else (action.qualified, {})
