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
    "show": "OBJECT|PARTY --object --json",
    "tree": "[OBJECT] --depth --limit --search --json",
    "history": "[OBJECT] --party --actor --limit --before --json",
    "add-object": "OBJECT --parent --inherit --no-inherit --via --creator --yes --actor",
    "move": "OBJECT PARENT --yes --actor",
    "set-inherit": "OBJECT {on|off} --yes --actor",
    "remove-object": "OBJECT --recursive --yes --actor",
    "add-member": "GROUP --member --expires --timezone --yes --actor",
    "remove-member": "GROUP --member --yes --actor",
    "assign": "PARTY ROLE OBJECT --expires --timezone --yes --actor",
    "unassign": "PARTY ROLE OBJECT --yes --actor",
    "grant": "PARTY PERMISSION OBJECT --expires --timezone --yes --actor",
    "deny": "PARTY PERMISSION OBJECT --expires --timezone --yes --actor",
    "revoke": "PARTY PERMISSION OBJECT --yes --actor",
    "set-access": "PARTY PERMISSION OBJECT --yes --actor",
    "grant-action": "PARTY ACTION --expires --timezone --yes --actor",
    "deny-action": "PARTY ACTION --expires --timezone --yes --actor",
    "revoke-action": "PARTY ACTION --yes --actor",
    "define-access-type": "NAME PERMISSION... --yes --actor",
    "define-role": "ROLE OBJECT --yes --actor",
    "remove-party": "PARTY --yes --actor",
    "set-template": "ACTION [PARTY=PERMISSION,...]... --clear --yes --actor",
    "apply-template": "OBJECT ACTION --yes --actor",
    "rename-party": "PARTY NEW --yes --actor",
    "rename-action": "ACTION NEW --yes --actor",
    "undo": "ID... --dry-run --yes --actor",
    "prune-history": "--before --timezone --dry-run --yes --actor",
    "migrate": "",
    "sync": "--remove-users --dry-run --actor --json",
    "set-lease": "SECONDS --actor",
    "export": "--output",
    "import": "FILE --dry-run --replace --encoding --timezone --date-format --ignore-column --verbatim --actor --json"
    " --sheet --yes",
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
