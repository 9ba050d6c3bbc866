"""Operators who each work in a folder of their own, and mail files to one another."""

import shutil
from contextlib import chdir

from click.testing import CliRunner

from cli.main import ledger
from ledger.ceremony.papers import Deal, Draft
from ledger.home.folder import Home

NAMES = ("alice", "bob", "carol", "dave")
ADDRESSES = ("alice.invalid:26656", "[2001:db8::2]:26656", "192.0.2.3:26656", "localhost:4000")


def invoke(*arguments):
    """Run the command in this process. An unexpected exception fails the test."""
    return CliRunner().invoke(ledger, list(map(str, arguments)), catch_exceptions=False)


def succeeds(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def fails(*arguments):
    result = invoke(*arguments)
    assert result.exit_code != 0, result.output
    return result.stderr


class Operator:
    def __init__(self, root, name):
        self.name = name
        self.folder = root / name
        self.folder.mkdir(exist_ok=True)
        self.home = Home(self.folder / "node")

    def run(self, *arguments, expect=succeeds):
        with chdir(self.folder):
            return expect(*arguments)

    def step(self, step, expect=succeeds):
        return self.run("genesis", step, "--home", "node", expect=expect)

    def mail(self, file, recipients):
        for other in recipients:
            if other is not self:
                shutil.copy(self.folder / file, other.folder)

    @property
    def draft(self):
        return Draft.load(self.folder / "draft.json")

    def resign(self, kind, **changes):
        """Be dishonest: replace an own paper by a changed one that is properly signed."""
        path = self.folder / f"{self.name}.{'deal' if kind is Deal else 'approval'}.json"
        fields = {name: value for name, value in kind.load(path) if name != "signature"}
        path.write_text(kind.signed(self.home.load_keys(), **fields | changes).to_json())


def introduce(root, addresses=ADDRESSES, options=lambda index: ()):
    operators = [Operator(root, name) for name in NAMES[: len(addresses)]]
    for index, (operator, address) in enumerate(zip(operators, addresses, strict=True)):
        identity = ("--name", operator.name, "--address", address)
        operator.run("init", "--home", "node", *identity, *options(index))
        operator.mail(f"{operator.name}.card.json", operators[:1])
    return operators


def propose(operators, *options):
    operators[0].run("genesis", "draft", "--chain-id", "example-1", *options)
    operators[0].mail("draft.json", operators)


def everyone(operators, step):
    for operator in operators:
        operator.step(step)
    for operator in operators:
        if kind := {"deal": "deal", "sign": "approval"}.get(step):
            operator.mail(f"{operator.name}.{kind}.json", operators)


def found(operators, *options):
    propose(operators, *options)
    for step in ("deal", "sign", "finish"):
        everyone(operators, step)
