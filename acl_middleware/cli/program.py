"""The commands under one name."""

from __future__ import annotations

import logging
import sys
from collections.abc import Sequence
from typing import Any, Final, NoReturn

import click

from acl_middleware.cli import (
    asking,
    checking_policy,
    exporting,
    history,
    importing,
    showing,
    starting,
    upkeep,
    writing,
)
from acl_middleware.cli.failures import report
from acl_middleware.cli.options import place_options
from acl_middleware.policy.manager import IS_SUPERUSER

_SECTIONS: Final[dict[str, Sequence[click.Command]]] = {
    "The policy": [starting.init, checking_policy.routes, checking_policy.lint],
    "Asking": [asking.check, asking.who, asking.objects, showing.show, showing.tree],
    "Changing the data": writing.COMMANDS,
    "The history": [history.history, history.undo, history.prune_history],
    "The store": [upkeep.migrate, upkeep.sync, upkeep.set_lease, exporting.export, importing.import_],
}


def _is_not_repeated(record: logging.LogRecord) -> bool:
    """The commands warn of `role:manager` themselves, and an application's logging would print that again."""
    return not record.getMessage().startswith(IS_SUPERUSER)


class _Program(click.Group):
    def main(self, *args: Any, **settings: Any) -> NoReturn:
        # Python's fallback handler would print the policy's warnings on every run. They are `acl lint`'s to print.
        logger, silence = logging.getLogger("acl_middleware"), logging.NullHandler()
        logger.addHandler(silence)
        logger.addFilter(_is_not_repeated)
        try:
            status = super().main(*args, **{**settings, "standalone_mode": False})
        except Exception as error:
            status = report(error)
        finally:
            logger.removeHandler(silence)
            logger.removeFilter(_is_not_repeated)
        sys.exit(status or 0)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(str(command.name), command.get_short_help_str(80)) for command in commands])


@click.group(
    "acl",
    cls=_Program,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(package_name="acl-middleware")
@place_options
def main() -> None:
    """See and manage who may do what.

    Name your application with --app, or its store and policy with --database and --policy, before or after the
    command.

    Exit status: 0 for fine or allowed, 1 for findings or refused, 2 for misuse or any other error.
    """
