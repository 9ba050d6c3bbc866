"""The manual names only commands and options that exist."""

import re

import pytest

from cli.lazy_group import walk
from cli.main import ledger
from tests.docs.command_reference import PAGE, render
from tests.support.manual import PAGES

COMMANDS = dict(walk(ledger, "ledger"))


def test_the_reference_is_the_commands_own_help():
    assert PAGE.read_text("utf-8") == render(), "run `python -m tests.docs.command_reference`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_command_shown_has_the_options_shown(page):
    text = page.read_text("utf-8").replace("\\\n", " ")
    for typed in re.findall(r"(?:^(?:\$ | {4})?|`)(ledger [a-z][^`#|&\n]*)", text, re.MULTILINE):
        words = typed.split()
        command = COMMANDS[" ".join(words[:2])]
        if hasattr(command, "commands") and words[2:] and words[2][0].islower():
            command = COMMANDS[" ".join(words[:3])]
        known = {flag for each in command.params for flag in each.opts + each.secondary_opts}
        assert set(re.findall(r"--[a-z-]+", typed)) <= known | {"--help"}, typed
