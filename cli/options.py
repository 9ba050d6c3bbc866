"""The options that the client commands share, and what they resolve to."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, wraps
from pathlib import Path
from typing import Any

import click

from ledger.client.asynchronous import DEFAULT_NODE
from ledger.client.blocking import Client
from ledger.client.nodes import parse_url
from ledger.errors import LedgerError, UnavailableError
from ledger.util.durations import DurationError, parse_duration_ms
from ledger.util.textfile import read_text
from ledger.wallet.keyring import Keyring
from ledger.wallet.testnet import LocalTestnet, find_testnet, user_directory

Callback = Callable[..., None]

FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
STDIN = Path("/dev/stdin")


@dataclass
class Target:
    """The chain and the wallets that a command works on, and how it answers."""

    urls: Sequence[str]
    wallets: Path | None
    genesis: Path | None
    verify: bool
    token: str | None
    timeout_ms: int
    as_json: bool
    trust: str | None = None

    @cached_property
    def testnet(self) -> LocalTestnet | None:
        return find_testnet(self.urls[0] if self.urls else None)

    @cached_property
    def keyring(self) -> Keyring:
        return Keyring.at(self.wallets, self.testnet)

    @property
    def verifying(self) -> bool:
        return self.verify or self.genesis is not None or self.trust is not None

    @contextmanager
    def connect(self) -> Iterator[Client]:
        running = self.testnet.urls if self.testnet else ()
        with Client(
            self.urls or running or DEFAULT_NODE,
            genesis=self._genesis_path(),
            token=self.token,
            timeout_s=self.timeout_ms / 1000,
            epochs_dir=user_directory() / "epochs",
            trust=self.trust,
        ) as client:
            try:
                yield client
            except UnavailableError as error:
                if self.urls or running:
                    raise
                hint = "Start a testnet with `ledger testnet`, or name a node with --node URL."
                raise UnavailableError(f"{error}\n{hint}") from None

    def _genesis_path(self) -> Path | None:
        if self.genesis or not self.verifying:
            return self.genesis
        testnets = [LocalTestnet(str(self.wallets.resolve().parent))] if self.wallets else []
        for testnet in [*testnets, self.testnet]:
            if testnet and testnet.genesis.is_file():
                return testnet.genesis
        raise LedgerError("--verify needs --genesis FILE, from a source that you trust")


class TakesNegativeNumbers(click.Command):
    """Reads `-5` as an argument, while a mistyped option is still an error."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        masked = ["0" if re.match(r"-[0-9.]", arg) else arg for arg in args]
        self.make_parser(ctx).parse_args(masked)
        ctx.ignore_unknown_options = True
        return super().parse_args(ctx, args)


def duration_ms(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    """An option's callback. A bare number is seconds."""
    if text is None:
        return None
    try:
        length_ms = parse_duration_ms(f"{text}s" if re.fullmatch(r"[0-9.]+", text) else text)
    except DurationError as error:
        raise click.BadParameter(str(error)) from None
    if not length_ms:
        raise click.BadParameter("it must be above zero")
    return length_ms


def input_path(path: Path) -> Path:
    return STDIN if path == Path("-") else path


def read_secret(path: Path | None, variable: str) -> str | None:
    """From a file or the environment: an argument would show in the list of processes."""
    if path is None:
        return os.environ.get(variable)
    secret = read_text(input_path(path)).strip()
    if not secret or "\n" in secret:
        raise LedgerError(f"{path} must hold one line, and has {'several' if secret else 'none'}")
    return secret


def with_options(*options: Callable[[Callback], Callback]) -> Callable[[Callback], Callback]:
    def decorate(command: Callback) -> Callback:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


_client_options = with_options(
    click.option(
        "--node",
        "nodes",
        metavar="URL",
        multiple=True,
        envvar="LEDGER_NODE",
        help=f"A node; repeat it to fail over. [env: LEDGER_NODE; default: {DEFAULT_NODE}]",
    ),
    click.option(
        "--wallets",
        type=click.Path(file_okay=False, path_type=Path),
        envvar="LEDGER_WALLETS",
        help="The folder of key files. [env: LEDGER_WALLETS; default: yours and the testnet's]",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    click.option("--verify", is_flag=True, help="Check answers against certified headers."),
    click.option(
        "--genesis",
        type=FILE,
        envvar="LEDGER_GENESIS",
        help="Verify by this genesis; a testnet's is found. [env: LEDGER_GENESIS]",
    ),
    click.option(
        "--trust",
        metavar="ID",
        envvar="LEDGER_TRUST",
        help="Verify, and only by a history that has this epoch. [env: LEDGER_TRUST]",
    ),
    click.option("--token-file", type=FILE, help="The node's bearer token. [or env: LEDGER_TOKEN]"),
    click.option(
        "--timeout",
        "timeout_ms",
        metavar="DURATION",
        default="30s",
        show_default=True,
        callback=duration_ms,
        help="How long to wait for each step.",
    ),
)


def pass_target(command: Callback) -> Callback:
    """Add the shared options, and give the command a `Target` as its first argument."""

    @wraps(command)
    def run(
        *,
        nodes: Sequence[str],
        wallets: Path | None,
        genesis: Path | None,
        verify: bool,
        trust: str | None,
        token_file: Path | None,
        timeout_ms: int,
        as_json: bool,
        **own: Any,
    ) -> None:
        urls = [parse_url(url) for each in nodes for url in each.split(",") if url]
        token = read_secret(token_file, "LEDGER_TOKEN")
        command(Target(urls, wallets, genesis, verify, token, timeout_ms, as_json, trust), **own)

    return _client_options(run)
