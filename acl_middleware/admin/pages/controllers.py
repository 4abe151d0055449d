"""One controller: who may do its actions, and the templates that they hand out."""

from __future__ import annotations

import json

from sqlalchemy import ColumnElement, false, or_, select

from acl_middleware.admin import matrix
from acl_middleware.admin.exchange import link
from acl_middleware.admin.matrix import Cell, Column, Edit, Matrix
from acl_middleware.admin.queries import containing, current
from acl_middleware.admin.visit import Editor, View, Visit
from acl_middleware.errors import InvalidInputError
from acl_middleware.names import ANY_CONTROLLER, CREATOR, CROWDS, split_action
from acl_middleware.policy.model import Action, Controller
from acl_middleware.policy.permissions import DEFAULT
from acl_middleware.store.tables import action_grants, templates

_POLICY = "the policy"


async def show_actions(visit: Visit) -> View:
    controller, stored = _controller(visit), action_grants.c
    actions = [
        visit.policy.action(name, controller.name) for name in sorted(visit.policy.action_names(controller.name))
    ]

    def on(name: str) -> ColumnElement[bool]:
        return (stored.action > f"{name}::") & (stored.action < f"{name}:;")

    entries = select(stored.party, stored.action, stored.denied, stored.expires).where(current(action_grants))
    own, listing = await matrix.stored_page(visit, entries.where(on(controller.name)))
    find = visit.query.typed("find")
    above = await visit.rows(
        entries.where(or_(false(), *map(on, controller.chain[1:])), containing(stored.party, find))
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
            "matrix": Matrix(visit, columns, cells, listing, rows),
            "cut_short": len(above) > matrix.INHERITED,
            "suggestions": [*CROWDS, *visit.policy.roles],
            "templates": [(action, *await _template(visit, action)) for action in actions if action.template],
        },
    )


async def save_actions(visit: Visit) -> None:
    controller, edits, expires = _controller(visit).name, matrix.edits_of(visit.form), visit.form.expiry()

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

    await visit.write(work)


async def show_template(visit: Visit) -> View:
    action = _template_action(visit)
    source, template = await _template(visit, action)
    own, listing = matrix.page_of(visit, template if source == action.qualified else {})
    # A template of its own replaces the inherited one as a whole.
    above = {} if source == action.qualified else template
    entries = [(source, party, name, False, None) for party, names in above.items() for name in names]
    rows = matrix.inherited_rows(entries, lambda name: link("template", action=name))
    columns = matrix.permission_columns(visit.permissions, (name for names in template.values() for name in names))
    return View(
        "template.html",
        {
            "action": action,
            "controller": visit.policy.controller(action.controller),
            "matrix": Matrix(visit, columns, own, listing, rows, timed=False),
            "suggestions": [CREATOR, *CROWDS, *visit.policy.roles],
        },
    )


async def save_template(visit: Visit) -> None:
    action, edits = _template_action(visit).qualified, matrix.edits_of(visit.form)

    def work(editor: Editor) -> None:
        stored = editor.writer.vocabulary.templates.get((action,))
        template = json.loads(stored[0]) if stored else {}
        editor.set_template(action, template | matrix.edited_lists(edits, template))

    await visit.write(work)


def _controller(visit: Visit) -> Controller:
    first = min(visit.policy.controllers.keys() - {ANY_CONTROLLER}, default=ANY_CONTROLLER)
    return visit.policy.controller(visit.query["controller"] or first)


def _column(action: Action) -> Column:
    unstated = "" if action.controller == ANY_CONTROLLER else DEFAULT
    needs = unstated if action.requires is None else ", ".join(action.requires)
    notes = [
        *([f"needs {needs}"] if needs else []),
        *(["rules"] if any(declaration.before for declaration in action.declarations) else []),
        *(["hook"] if any(declaration.hook for declaration in action.declarations) else []),
    ]
    return Column(action.name, action.title, " \N{MIDDLE DOT} ".join(notes))


def _template_action(visit: Visit) -> Action:
    action = visit.policy.action(visit.query["action"])
    if not action.template:
        raise InvalidInputError(f"Action {action.qualified!r} has no templates: declare it with template = true.")
    return action


async def _template(visit: Visit, action: Action) -> tuple[str, dict[str, list[str]]]:
    """The template in force, and the action that it is stored under."""
    rows = await visit.rows(select(templates).where(templates.c.action.in_(action.spellings)))
    nearest = min(rows, key=lambda row: action.spellings.index(row.action), default=None)
    return (nearest.action, json.loads(nearest.entries)) if nearest else (action.qualified, {})
