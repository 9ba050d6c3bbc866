"""A group that imports a command only to run it, so that each starts as quickly as it can."""

import ast
import inspect
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import click


class LazyGroup(click.Group):
    """`places` gives each command as `module:function`."""

    def __init__(self, *arguments: Any, places: Mapping[str, str], **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._places = places

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._places)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._places:
            return None
        command: click.Command = resolve_name(self._places[cmd_name])
        for _, each in walk(command, cmd_name):
            each.short_help = summary(each.help)  # click would cut it at the end of the line
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        rows = [(name, summary(_docstring_at(place))) for name, place in self._places.items()]
        with formatter.section("Commands"):
            formatter.write_dl(rows)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        try:
            return super().resolve_command(ctx, args)
        except click.NoSuchCommand as error:
            meant = " or ".join(map(repr, self._meant_by(error.command_name.lower())))
            hint = f" Did you mean {meant}?" if meant else ""
            raise click.UsageError(error.message + hint, ctx) from None

    def _meant_by(self, typed: str) -> list[str]:
        if typed in ("help", "version"):
            return [f"--{typed}"]
        return get_close_matches(typed, self._places, cutoff=0.75) or [
            path
            for name, place in self._places.items()
            for path, _ in walk(resolve_name(place), name)
            if get_close_matches(typed, path.split()[-1:], cutoff=0.75)
        ]


def walk(command: click.Command, path: str) -> Iterator[tuple[str, click.Command]]:
    """A command and all those under it, each with the words that name it."""
    yield path, command
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            if child := command.get_command(context, name):
                yield from walk(child, f"{path} {name}")


def summary(help_text: str | None) -> str:
    """The first paragraph, on one line."""
    return " ".join(inspect.cleandoc(help_text or "").partition("\n\n")[0].split())


def _docstring_at(place: str) -> str | None:
    module, _, function = place.partition(":")
    return _docstrings_in(module)[function]


@cache
def _docstrings_in(module: str) -> dict[str, str | None]:
    spec = find_spec(module)
    assert spec and spec.origin
    nodes = ast.parse(Path(spec.origin).read_bytes()).body
    return {
        each.name: ast.get_docstring(each) for each in nodes if isinstance(each, ast.FunctionDef)
    }
