"""Making a local testnet: a home for each node, test wallets, and a coin key from a dealer.

A dealer knows every share, which is harmless only because one person holds all the homes.
"""

import secrets
import shutil
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from app.errors import ApplicationError
from app.interface import RawApplication
from app.loader import application_name, is_socket_app, load_class
from consensus.limits import LATEST_PROTOCOL
from consensus.validators.coin import deal
from consensus.validators.thresholds import Thresholds
from ledger.errors import LedgerError
from ledger.executor.software import software_of
from ledger.executor.trial import try_application
from ledger.formats.comet_files import CometGenesis, application_params
from ledger.formats.genesis import Genesis, Member, Validator
from ledger.home.config import DEFAULT_API_PORT
from ledger.home.folder import Home
from ledger.primitives.rules import RULES
from ledger.util.files import write_once
from ledger.util.hostport import MAX_PORT, HostPort
from ledger.wallet.testnet import create_test_wallets, read_test_addresses

PORTS_PER_NODE = 10
TESTNET_DELTA_MS = 100
TEST_BALANCES = {"treasury": 1_000_000_000, "savings": 1_000}
DEV_CHAIN_PREFIX = "dev-"
#: Pages that are served from this machine may call a local network's nodes.
LOCAL_ORIGINS = [
    f"{scheme}://{host}:*"
    for scheme in ("http", "https")
    for host in ("localhost", "127.0.0.1", "[::1]")
]
#: Holds a digest of the application's code as it was when the testnet was made.
CODE_DIGEST_FILE = "app-code.txt"

T = TypeVar("T")


def create_testnet(
    directory: Path | str,
    *,
    nodes: int = 4,
    t_s: int | None = None,
    t_a: int | None = None,
    app: str | Sequence[str] = "accounts",
    base_port: int = DEFAULT_API_PORT,
    delta_ms: int = TESTNET_DELTA_MS,
    fast_path: bool = True,
    app_state: Any = None,
    comet_genesis: CometGenesis | None = None,
    signing_seeds: Sequence[bytes] = (),
    app_commands: Sequence[str] = (),
    try_app: bool = False,
    for_development: bool = False,
    protocol: int = LATEST_PROTOCOL,
    rules: tuple[str, ...] = RULES,
) -> list[Home]:
    """Make all of a testnet or none of it. `app` is one for all nodes, or one for each.

    With `try_app`, the application must also start, and accept the genesis. A chain
    `for_development` names no application, and takes over the wallets of the one before it.
    """
    directory = Path(directory)
    thresholds = Thresholds.choose(nodes, t_s, t_a)
    apps = apps_by_node(app, nodes)
    app_name = _common_name(apps)
    seeds = _by_node(signing_seeds, nodes, "--validator-key")
    commands = _by_node(app_commands, nodes, "--app-command")
    addresses = listen_addresses(base_port, nodes)
    homes = homes_of(directory, nodes)
    wallets_dir, genesis_path = directory / "wallets", directory / "genesis.json"
    keeps_wallets = for_development and wallets_dir.exists()
    folders = [*([] if keeps_wallets else [wallets_dir]), *(home.path for home in homes)]
    for path in (*folders, genesis_path):
        if path.exists():
            raise LedgerError(
                f"a new testnet would overwrite {path}; remove it, or choose another --dir"
            )
    if not directory.exists():
        folders = [directory]

    try:
        members = [
            home.create_validator(
                home.path.name,
                str(peer),
                {
                    "app": spec,
                    "fast_path": fast_path,
                    "api.listen": str(api),
                    "api.cors_origins": LOCAL_ORIGINS,
                    "peers.listen": str(peer),
                }
                | ({"app_command": command} if command else {}),
                signing_seed=seed,
            )
            for home, spec, (api, peer), seed, command in zip(
                homes, apps, addresses, seeds, commands, strict=True
            )
        ]
        wallets = (read_test_addresses if keeps_wallets else create_test_wallets)(wallets_dir)
        state = with_test_balances(apps[0], app_state, wallets)
        committee = [member.verify_key for member in members]
        params = application_params(app_name, committee, state, comet_genesis)
        params["app_chooses_validators"] = _chooses_validators(apps[0])
        params |= {"protocol": protocol, "rules": rules}
        if for_development:
            params |= {"app": None, "chain_id": DEV_CHAIN_PREFIX + secrets.token_hex(4)}
        genesis = _deal_and_found(homes, members, thresholds, delta_ms, params)
        for spec in dict.fromkeys(apps) if try_app else ():
            try_application(spec, genesis, members)
        if digest := code_digest(apps[0]):
            (homes[0].path / CODE_DIGEST_FILE).write_text(digest)
        write_once(genesis_path, genesis.to_json())  # last: it marks the testnet as whole
    except BaseException:
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return homes


def _deal_and_found(
    homes: list[Home],
    members: list[Member],
    thresholds: Thresholds,
    delta_ms: int,
    params: dict[str, Any],
) -> Genesis:
    coin_keys, coin_secrets = deal(thresholds, secrets.token_bytes)
    fresh = {"chain_id": f"testnet-{secrets.token_hex(4)}", "time_ms": time.time_ns() // 1_000_000}
    genesis = Genesis.build(
        **fresh | params,
        t_s=thresholds.t_s,
        t_a=thresholds.t_a,
        delta_ms=delta_ms,
        validators=[
            Validator(**dict(member), coin_key=coin_key)
            for member, coin_key in zip(members, coin_keys, strict=True)
        ],
    )
    for home, coin_secret in zip(homes, coin_secrets, strict=True):
        home.found(genesis, coin_secret)
    return genesis


def code_digest(spec: str) -> str | None:
    """Hash a user's application. A bundled one has no digest, since it keeps its results."""
    return software_of(spec).get("Ledger-App-Code") if ":" in spec else None


def homes_of(directory: Path, nodes: int) -> list[Home]:
    return [Home(directory / f"node{index}") for index in range(nodes)]


def listen_addresses(base_port: int, nodes: int) -> list[tuple[HostPort, HostPort]]:
    """Each node's API address, and its peer address."""
    highest = MAX_PORT - PORTS_PER_NODE * (nodes - 1)
    if not 2 <= base_port <= highest:
        raise LedgerError(f"for {nodes} nodes the base port must be from 2 to {highest}")
    ports = (base_port + PORTS_PER_NODE * index for index in range(nodes))
    return [(HostPort("127.0.0.1", port), HostPort("127.0.0.1", port - 1)) for port in ports]


def apps_by_node(app: str | Sequence[str], nodes: int) -> list[str]:
    specs = [app] if isinstance(app, str) else list(app)
    if any(map(is_socket_app, specs)) and not len(set(specs)) == len(specs) == nodes:
        raise LedgerError(
            f"each node needs an ABCI application of its own: give --app {nodes} times, "
            "each with another address"
        )
    if len(specs) not in (1, nodes):
        raise LedgerError(f"give --app once, or once for each of the {nodes} nodes")
    return specs * nodes if len(specs) == 1 else specs


def _by_node(given: Sequence[T], nodes: int, flag: str) -> Sequence[T | None]:
    if given and not len(set(given)) == len(given) == nodes:
        raise LedgerError(f"give {flag} once for each of the {nodes} nodes, each a different one")
    return given or [None] * nodes


def _common_name(specs: Sequence[str]) -> str:
    names = sorted(set(map(application_name, specs)))
    if len(names) > 1:
        raise LedgerError(f"a chain has one application, but --app names {' and '.join(names)}")
    return names[0]


def _chooses_validators(spec: str) -> bool:
    with suppress(ApplicationError):  # one that does not load is refused elsewhere
        if not is_socket_app(spec):
            return load_class(spec).chosen_validators is not RawApplication.chosen_validators
    return False


def has_accounts(spec: str) -> bool:
    """Whether this is `accounts` or builds on it. One that does not load is refused elsewhere."""
    try:
        return not is_socket_app(spec) and issubclass(load_class(spec), load_class("accounts"))
    except ApplicationError:
        return False


def with_test_balances(app: str, app_state: Any, wallets: Mapping[str, str]) -> Any:
    """Fund the test wallets. A state of the wrong shape is left for the application to refuse."""
    state = {} if app_state is None else app_state
    if not has_accounts(app) or not isinstance(state, dict):
        return app_state
    balances = state.get("balances", {})
    if not isinstance(balances, dict):
        return app_state
    funds = {wallets[name]: amount for name, amount in TEST_BALANCES.items()}
    return {**state, "balances": funds | balances}
