"""Opening a testnet that exists, and noticing a request for a different one."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ledger.errors import LedgerError
from ledger.formats.genesis import Genesis
from ledger.home.folder import Home
from ledger.home.keys import ValidatorKeys
from ledger.testnet.making import (
    CODE_DIGEST_FILE,
    apps_by_node,
    code_digest,
    homes_of,
    with_test_balances,
)
from ledger.wallet.testnet import read_test_addresses

#: In the home of a node that has left, so that it is not started again.
REMOVED_FILE = "removed"


def all_homes(directory: Path) -> list[Home]:
    numbers = [path.name.removeprefix("node") for path in directory.glob("node*")]
    return homes_of(directory, max(map(int, filter(str.isdecimal, numbers)), default=-1) + 1)


def homes_in_use(directory: Path) -> list[Home]:
    homes = all_homes(directory)
    return [
        home for home in homes if home.path.exists() and not (home.path / REMOVED_FILE).exists()
    ]


def is_testnet(directory: Path) -> bool:
    return (directory / "genesis.json").exists() and (directory / "node0").exists()


def open_testnet(directory: Path, asked: Mapping[str, Any]) -> list[Home]:
    """`asked` holds those arguments of `create_testnet` that the user gave."""
    genesis = Genesis.load(directory / "genesis.json")
    homes = homes_of(directory, len(genesis.validators))
    if conflicts := list(_conflicts(directory, genesis, homes, asked)):
        raise LedgerError(
            f"{directory} already holds a testnet, and it has {'; '.join(conflicts)}.\n"
            "Leave out those flags to run it. For a new one, remove it or give another --dir."
        )
    return homes_in_use(directory)


def has_new_code(home: Home) -> bool:
    """Whether the application's code is known to differ from what the chain was made with."""
    record, digest = home.path / CODE_DIGEST_FILE, code_digest(home.load_config().app)
    return bool(digest) and record.exists() and record.read_text() != digest


def _conflicts(
    directory: Path, genesis: Genesis, homes: list[Home], asked: Mapping[str, Any]
) -> Iterator[str]:
    configs = [home.load_config() for home in homes]
    for flag, argument, present, unit in (
        ("--nodes", "nodes", len(homes), ""),
        ("--ts", "t_s", genesis.t_s, ""),
        ("--ta", "t_a", genesis.t_a, ""),
        ("--delta", "delta_ms", genesis.delta_ms, "ms"),
        ("--base-port", "base_port", configs[0].api.listen.port, ""),
    ):
        if asked.get(argument, present) != present:
            yield f"{flag} {present}{unit}, not {asked[argument]}{unit}"
    if asked.get("fast_path") is False and any(config.fast_path for config in configs):
        yield "the fast path on (fast_path in each node's config.toml), not --no-fast-path"
    if "app" in asked:
        specs = apps_by_node(asked["app"], asked.get("nodes", len(homes)))
        pairs = zip(configs, specs, strict=False)
        yield from dict.fromkeys(
            f"--app {config.app}, not {spec}" for config, spec in pairs if config.app != spec
        )
    if "app_commands" in asked and [*asked["app_commands"]] != [
        each.app_command for each in configs
    ]:
        yield "another --app-command (app_command in each node's config.toml)"
    if "signing_seeds" in asked:
        given = [ValidatorKeys.generate(seed).verify_key for seed in asked["signing_seeds"]]
        if given != [each.verify_key for each in genesis.validators]:
            yield "another --validator-key"
    if "comet_genesis" in asked and any(
        getattr(genesis, name) != value for name, value in asked["comet_genesis"].params.items()
    ):
        yield "another --comet-genesis"
    if "app_state" in asked:
        wallets = read_test_addresses(directory / "wallets")
        if with_test_balances(configs[0].app, asked["app_state"], wallets) != genesis.app_state:
            yield "another --app-state"
