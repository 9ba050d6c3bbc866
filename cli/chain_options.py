"""The flags that set a new chain's parameters, for the commands that make one."""

from base64 import b64encode
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from cli.output import note
from ledger.formats.comet_files import CometGenesis, read_comet_genesis, unmatched_validators
from ledger.formats.documents import read_json
from ledger.formats.genesis import MAX_DELTA_MS, MAX_GENESIS_BYTES, GenesisParams, Member
from ledger.util.durations import DurationError, parse_duration_ms

Command = TypeVar("Command", bound=Callable[..., None])


def _read_delta(_context: click.Context, _option: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    try:
        delta_ms = parse_duration_ms(text)
    except DurationError as error:
        raise click.BadParameter(str(error)) from None
    if not 1 <= delta_ms <= MAX_DELTA_MS:
        raise click.BadParameter(f"must be from 1ms to {MAX_DELTA_MS // 1000}s")
    return delta_ms


def _read_app_state(_context: click.Context, _option: click.Parameter, path: str | None) -> Any:
    return None if path is None else read_json(path, MAX_GENESIS_BYTES)


def _read_comet_genesis(
    _context: click.Context, _option: click.Parameter, path: str | None
) -> CometGenesis | None:
    return None if path is None else read_comet_genesis(path)


app_state_option = click.option(
    "--app-state",
    metavar="FILE",
    callback=_read_app_state,
    help="JSON that the application starts from.",
)


def delta_option(default: str | None) -> Callable[[Command], Command]:
    return click.option(
        "--delta",
        "delta_ms",
        default=default,
        show_default=True,
        metavar="DURATION",
        callback=_read_delta,
        help="The longest that a message takes in a timely network.",
    )


def chain_options(*, default_delta: str) -> Callable[[Command], Command]:
    """Give a command the arguments `t_s`, `t_a`, `delta_ms`, `app_state` and `comet_genesis`."""
    options = [
        click.option("--ts", "t_s", type=int, help="Faults to tolerate in a timely network."),
        click.option("--ta", "t_a", type=int, help="Faults to tolerate under any delays."),
        delta_option(default_delta),
        app_state_option,
        click.option(
            "--comet-genesis",
            metavar="FILE",
            callback=_read_comet_genesis,
            help="For ABCI: take the chain id, time, state and parameters from the genesis.json "
            "of CometBFT or the Cosmos SDK.",
        ),
    ]

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def warn_of_unmatched_validators(params: GenesisParams, members: Sequence[Member]) -> None:
    committee = [member.verify_key for member in members]
    for key in (
        unmatched_validators(params.abci, params.app_state, committee) if params.abci else ()
    ):
        note(
            f"Warning: no node has the key {b64encode(key).decode()}, which the application takes "
            "for a validator. It will have no vote, and earn nothing. See --validator-key."
        )
