"""The checks of a home's own files, and the order of all checks."""

import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import closing
from shlex import quote

from app.errors import ApplicationError
from app.loader import is_socket_app, load_application, require_application
from ledger.doctor.findings import Finding
from ledger.doctor.network import check_network, check_own_node, known_committee
from ledger.errors import LedgerError, PassphraseNeededError
from ledger.formats.genesis import Genesis
from ledger.formats.versions import require_runnable, upgrade_advice
from ledger.home import tls
from ledger.home.chain_store import INCOMPLETE_LABEL, open_chain_store
from ledger.home.config import Config
from ledger.home.folder import Home
from storage.database.environment import DATA_FILE
from storage.errors import StoreError

MIB = 1024 * 1024
LOW_DISK_BYTES = 1024 * MIB
FULL_DISK_BYTES = 64 * MIB


def examine(home: Home) -> Iterator[Finding]:
    home.require_exists()
    config = genesis = None
    try:
        genesis = home.load_genesis()
        yield Finding("ok", "genesis", f"{genesis.chain_id}, hash {genesis.hash.hex()}")
    except LedgerError as error:
        yield Finding("fail", "genesis", str(error))
    try:
        config = home.load_config()
        yield Finding("ok", "config", str(home.config_path))
    except LedgerError as error:
        yield Finding("fail", "config", str(error))

    yield from _check_permissions(home, config)
    yield _check_disk(home)
    if config is None or genesis is None:
        yield Finding("skip", "the rest", "needs a good config and genesis")
        return
    yield _attempt("app", lambda: _check_app(config, genesis))
    yield from _check_pruning(config)
    keys = _attempt("keys", lambda: _check_keys(home, config, genesis))
    yield keys
    yield _attempt("store", lambda: _check_store(home, config, genesis))
    yield _attempt("versions", lambda: _check_versions(home, genesis))
    if keys.verdict == "fail":
        yield Finding("skip", "the rest", "needs good keys")
    else:
        yield from check_own_node(config, genesis)
        if keys.verdict == "skip":
            yield Finding("skip", "the rest", "needs the keys")
        else:
            yield from check_network(home, config, genesis)


def _attempt(check: str, run: Callable[[], Finding]) -> Finding:
    try:
        return run()
    except (LedgerError, ApplicationError, StoreError, OSError) as error:
        return Finding("fail", check, str(error))


def _check_app(config: Config, genesis: Genesis) -> Finding:
    require_application(config.app, genesis.app)
    load_application(config.app)
    return Finding("ok", "app", f"{config.app} loads")


def _check_pruning(config: Config) -> Iterator[Finding]:
    if not config.storage.keep_blocks:
        return
    if is_socket_app(config.app):
        problem = "an ABCI application has no snapshots, so its store cannot be rebuilt: back it up"
        yield Finding("warn", "pruning", problem)
    elif not config.storage.snapshot_interval:
        problem = "`ledger replay` has no snapshot to begin at; set storage.snapshot_interval"
        yield Finding("warn", "pruning", problem)


def _check_keys(home: Home, config: Config, genesis: Genesis) -> Finding:
    tls.api_context(config.api)
    if config.is_observer:
        return Finding("ok", "keys", "an observer needs no validator keys")
    if home.keys.is_encrypted and (left := home.keys.plain_files()):
        return Finding("fail", "keys", f"{left[0]} is not encrypted; run `ledger keys encrypt`")
    try:
        home.keys.unlock()
    except PassphraseNeededError as error:
        return Finding("skip", "keys", f"encrypted; {error}")
    own_key, committee = home.load_identity(genesis).verify_key, known_committee(home, genesis)
    tls.server_context(home, [])
    if (seat := committee.seat_of(own_key)) is None:
        return Finding("ok", "keys", f"they load, and have no seat in epoch {committee.epoch}")
    home.require_known_peers(config, committee)
    return Finding("ok", "keys", f"they are those of {committee.holders[seat].card.name}")


def _check_store(home: Home, config: Config, genesis: Genesis) -> Finding:
    if home.is_in_use():  # perhaps from another container, with which LMDB cannot always share
        return Finding("ok", "store", "in use by the node, which checked it at its start")
    if not (home.chain_dir / DATA_FILE).exists():
        if config.is_observer:
            return Finding("ok", "store", "none yet; the first start makes it")
        return Finding(
            "fail",
            "store",
            f"{home.chain_dir} is missing or empty; put it back, or start with "
            "`ledger run --recover`",
        )
    with closing(open_chain_store(home.chain_dir, genesis.hash, readonly=True)) as store:
        if reason := store.label(INCOMPLETE_LABEL):
            return Finding("warn", "store", f"may lack what was signed: {reason.decode()}")
    return Finding("ok", "store", "opens, and belongs to this genesis")


def _check_versions(home: Home, genesis: Genesis) -> Finding:
    committee = known_committee(home, genesis)
    require_runnable(committee)
    if advice := upgrade_advice(committee.versions):
        return Finding("warn", "versions", advice)
    return Finding("ok", "versions", f"protocol {committee.versions.protocol}, with every rule")


def _check_permissions(home: Home, config: Config | None) -> list[Finding]:
    secret = [
        home.validator_keys_path,
        home.coin_share_path,
        home.tls_key_path,
        home.keys.encrypted_path,
    ]
    if config is not None and config.api.tls_key is not None:
        secret.append(config.api.tls_key)
    if config is not None and (config.api.submit_token or config.observer.token):
        secret.append(home.config_path)
    guarded = [home.path, home.keys_dir, home.config_path, home.genesis_path]
    forbidden = dict.fromkeys(guarded, stat.S_IWOTH)
    forbidden |= dict.fromkeys(secret, stat.S_IRWXG | stat.S_IRWXO)

    findings = []
    for path, bits in forbidden.items():
        try:
            exposed = path.stat().st_mode & bits
        except OSError:
            continue  # the check that needs the file reports it
        if exposed:
            verb, mode = ("use", "600") if path in secret else ("change", "o-w")
            problem = f"other users can {verb} this: run chmod {mode} {quote(str(path))}"
            findings.append(Finding("fail", "permissions", problem))
    return findings or [Finding("ok", "permissions", "secrets are for their owner only")]


def _check_disk(home: Home) -> Finding:
    """Reports on the fullest of the disks that the data is on."""
    folders = [folder for folder in home.data_folders if folder.is_symlink() or folder.exists()]
    for folder in folders:
        if not folder.exists():
            return Finding("fail", "disk", f"{folder} links to nothing; is its disk mounted?")
    free, folder = min((shutil.disk_usage(each).free, each) for each in folders or [home.path])
    if free >= LOW_DISK_BYTES:
        return Finding("ok", "disk", f"{free // MIB:,} MiB free")
    return Finding(
        "fail" if free < FULL_DISK_BYTES else "warn",
        "disk",
        f"only {free // MIB:,} MiB free for {folder}; make room, or set storage.keep_blocks",
    )
