"""Scripts depend on these names. A later release may add to them, and may not change or drop one."""

import click

from acl_middleware.cli import main
from acl_middleware.store.verbs import Verbs
from tests.cli.running import run, spawn

PLACE = {"--app", "--database", "--policy"}
COMMANDS = {
    "init": "--output",
    "routes": "--json",
    "lint": "[FILE]... --strict --json",
    "check": "USER [ACTION] [OBJECT] --request --body --group --role --options --json",
    "who": "ACTION [OBJECT] --options --json",
    "objects": "USER ACTION CONTROLLER --limit --after --group --role --options --json",
    "history": "[OBJECT] --party --limit --before --json",
    "add-object": "OBJECT --parent --inherit --no-inherit --via --creator --actor",
    "move": "OBJECT PARENT --actor",
    "set-inherit": "OBJECT {on|off} --actor",
    "remove-object": "OBJECT --recursive --actor",
    "add-member": "GROUP --member --expires --actor",
    "remove-member": "GROUP --member --actor",
    "assign": "PARTY ROLE OBJECT --expires --actor",
    "unassign": "PARTY ROLE OBJECT --actor",
    "grant": "PARTY PERMISSION OBJECT --expires --actor",
    "deny": "PARTY PERMISSION OBJECT --expires --actor",
    "revoke": "PARTY PERMISSION OBJECT --actor",
    "set-access": "PARTY PERMISSION OBJECT --actor",
    "grant-action": "PARTY ACTION --expires --actor",
    "deny-action": "PARTY ACTION --expires --actor",
    "revoke-action": "PARTY ACTION --actor",
    "define-access-type": "NAME PERMISSION... --actor",
    "define-role": "ROLE OBJECT --actor",
    "remove-party": "PARTY --actor",
    "set-template": "ACTION [PARTY=PERMISSION,...]... --clear --actor",
    "apply-template": "OBJECT ACTION --actor",
    "migrate": "",
    "sync": "--dry-run --actor --json",
    "set-lease": "SECONDS --actor",
    "export": "--output",
    "import": "FILE --dry-run --replace --encoding --timezone --date-format --ignore-column --verbatim --actor --json",
}


def spelling(command):
    context = click.Context(command)
    arguments = [p.make_metavar(context) for p in command.params if isinstance(p, click.Argument)]
    return arguments, {
        flag for p in command.params if isinstance(p, click.Option) for flag in p.opts + p.secondary_opts
    }


def test_commands_arguments_and_flags():
    expected = {
        name: ([w for w in words.split() if w[0] != "-"], {w for w in words.split() if w[0] == "-"} | PLACE)
        for name, words in COMMANDS.items()
    }
    assert {name: spelling(command) for name, command in main.commands.items()} == expected
    assert spelling(main) == ([], {"--version", *PLACE})


def test_every_write_verb_has_a_command():
    assert {name.replace("_", "-") for name in vars(Verbs) if not name.startswith("_")} <= COMMANDS.keys()


def test_help_lists_every_command_and_needs_no_store():
    listed = {line.split()[0] for line in run("--help").stdout.splitlines() if line.startswith("  ")}
    assert COMMANDS.keys() <= listed
    for name in COMMANDS:
        assert run(name, "--help").stdout.startswith(f"Usage: acl {name} ")
    assert "Asking:" in run("", status=2).output


def test_it_runs_as_a_program(acl):
    process = spawn("check user:bob delete article:7 --policy policy.toml --database", acl.url)
    out, err = process.communicate(timeout=60)
    assert (process.returncode, err) == (1, b"")  # the policy has a warning, which only `lint` prints
    assert b"user:bob" in out
