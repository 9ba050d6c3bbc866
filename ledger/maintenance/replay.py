"""Executes a node's own blocks again from the genesis, as after a fix to its application."""

from consensus.chain.archive import Archive
from consensus.chain.header import Header, divergence
from ledger.errors import LedgerError
from ledger.home.chain_store import open_chain_store
from ledger.home.folder import Home
from ledger.maintenance.rebuilding import Progress, rebuilding
from ledger.node.core.dispatcher import execute_request, stored_block


def replay(home: Home, progress: Progress) -> Header:
    """Return the last header. Nothing changes unless every certified header is reproduced."""
    config, genesis = home.load_config(), home.load_genesis()
    with home.lock(), open_chain_store(home.chain_dir, genesis.hash, readonly=True) as store:
        archive = Archive(genesis.committee(), store)
        last = archive.complete_height
        with rebuilding(home, config, genesis) as executor:
            header = executor.open().header
            _require_certified(archive, header)
            for height in range(1, last + 1):
                header = executor.execute(execute_request(stored_block(archive, height))).header
                _require_certified(archive, header)
                progress(height, last)
    return header


def _require_certified(archive: Archive, header: Header) -> None:
    certified = archive.certified_header(header.height)
    if certified and certified.header != header:
        raise LedgerError(f"nothing was changed: {divergence(header, certified.header)}")
