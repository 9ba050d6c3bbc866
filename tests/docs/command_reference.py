"""Writes docs/commands.md from the commands' own help: `python -m tests.docs.command_reference`."""

import inspect

import click

from cli.lazy_group import walk
from cli.main import ledger
from tests.support.manual import DOCS

PAGE = DOCS / "commands.md"
OPENING = """\
<!-- Written by `python -m tests.docs.command_reference`. Change the commands' help, not this. -->
# Commands

`--help` after any command prints its part of this page. Results go to stdout and the rest to
stderr. The exit status is 0 on success, 1 on an error or a failed transaction, 2 on wrong usage,
and 3 when a transaction's outcome is unknown. `LEDGER_HOME` stands in for `--home`."""


def render():
    commands = dict(walk(ledger, "ledger"))
    del commands["ledger"]
    shared = options_of(commands["ledger status"])
    contents = " · ".join(
        f"[{name}](#ledger-{name})" for name in ledger.list_commands(click.Context(ledger))
    )
    sections = [OPENING, contents, "## Client options", table(shared)]
    for path, command in commands.items():
        sections += describe(path, command, shared)
    return "\n\n".join(sections) + "\n"


def describe(path, command, shared):
    yield f"{'#' * len(path.split())} {path}"
    options = options_of(command)
    is_client = all(option in options for option in shared)
    if not isinstance(command, click.Group):
        _, *arguments = command.collect_usage_pieces(click.Context(command))
        usage = f"`{' '.join([path, *arguments])}`"
        yield f"{usage}, with the [client options](#client-options)" if is_client else usage
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        if paragraph.startswith("\b\n"):  # click's mark for lines that must not be wrapped
            yield f"```text{paragraph[1:]}\n```"
        else:
            yield escaped(paragraph)
    if own := [option for option in options if not (is_client and option in shared)]:
        yield table(own)


def options_of(command):
    context = click.Context(command)
    options = (each for each in command.params if isinstance(each, click.Option))
    return [record for each in options if (record := each.get_help_record(context))]


def table(options):
    """GitHub needs a bar inside code escaped, and the site would show the backslash."""
    rows = [f"| `{flags.replace('|', ' or ')}` | {escaped(text)} |" for flags, text in options]
    return "\n".join(["| option | meaning |", "|---|---|", *rows])


def escaped(text):
    """`[a] [b]` would be a link, and not every Markdown takes a backslash before `<`."""
    return " ".join(text.split()).replace("] [", "; ").replace("*", r"\*").replace("<", "&lt;")


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
