"""Checks answers against headers that the validators of their height certified.

Each check takes what was asked, so that a sound proof of something else does not pass. Fields that
a header does not cover are removed from a receipt.
"""

from collections.abc import Sequence
from dataclasses import astuple
from hashlib import sha256

import msgspec

from consensus.chain.header import CertifiedHeader, is_certified
from ledger.client.epochs import KnownEpochs
from ledger.client.errors import VerificationError
from ledger.formats.genesis import Genesis
from ledger.formats.results import result_digest
from ledger.models import Block, QueryAnswer, Receipt, ScanPage, SignedHeader, Status, as_datetime
from ledger.primitives.list_tree import list_root, verify_list_proof
from ledger.primitives.state_key import state_key
from ledger.primitives.state_proof import verify_state_proof


class Verifier:
    def __init__(self, genesis: Genesis, epochs: KnownEpochs | None = None) -> None:
        self.genesis = genesis
        self.epochs = epochs or KnownEpochs(genesis.committee())

    @property
    def lowest_state_height(self) -> int:
        """State is taken only from the latest epoch that is known."""
        latest = self.epochs.lineage.latest
        return latest.first_height if latest.epoch else 0

    def lacks_epoch_of(self, header: SignedHeader) -> bool:
        latest = self.epochs.lineage.latest
        is_other = header.validators_hash != latest.validators_hash
        return not self.epochs.is_trusted or (is_other and header.height >= latest.first_height)

    def check_header(self, signed: SignedHeader, height: int | None) -> None:
        _require(signed.height == height, f"it gave header {signed.height} for height {height}")
        header = tuple(value for name, value in signed if name != "signatures")
        signatures = [(each.signer, each.signature) for each in signed.signatures]
        try:
            sound = is_certified(
                self.epochs.lineage.at(signed.height),
                msgspec.convert((header, signatures), CertifiedHeader),
            )
        except msgspec.ValidationError:
            sound = False
        chain_id = self.genesis.chain_id
        _require(sound, f"header {height} is not certified by the validators of chain {chain_id}")

    def check_chain(self, status: Status) -> None:
        genesis = self.genesis
        _require(
            (status.chain_id, status.genesis_hash) == (genesis.chain_id, genesis.hash),
            f"it is on chain {status.chain_id} (genesis {status.genesis_hash.hex()[:12]}), "
            f"not {genesis.chain_id} (genesis {genesis.hash.hex()[:12]})",
        )

    def check_status(self, status: Status, header: SignedHeader) -> None:
        self.check_header(header, status.height)
        committee = self.epochs.lineage.at(status.height + 1)
        _require(
            (status.epoch, status.n, status.t_s, status.t_a)
            == (committee.epoch, *astuple(committee.thresholds)),
            f"its thresholds are not those of epoch {committee.epoch}",
        )
        versions = msgspec.structs.asdict(committee.versions)
        versions["rules"] = list(committee.versions.rules)
        reported = status.model_fields_set & versions.keys()  # none, before release 0.3
        _require(
            all(getattr(status, name) == versions[name] for name in reported),
            f"its versions are not those of epoch {committee.epoch}",
        )
        _require(
            (status.block_hash, status.app_hash, status.block_time)
            == (header.manifest_hash, header.app_hash, as_datetime(header.time_ms)),
            f"its status differs from header {header.height}",
        )

    def check_query(self, answer: QueryAnswer, path: str, data: bytes) -> None:
        if answer.proof is None:
            raise VerificationError("the value came with no proof")
        header = answer.proof.header
        self.check_header(header, answer.height)
        key = state_key(path, data)
        _require(
            verify_state_proof(header.app_hash, key, answer.value, answer.proof.path),
            f"the value is not what the state held for this query at height {header.height}",
        )

    def check_page(self, page: ScanPage, path: str) -> None:
        """The trie is in the order of the keys' hashes, so no proof shows that none is left out."""
        if (header := page.header) is None:
            raise VerificationError("the page came with no header")
        self.check_header(header, page.height)
        for item in page.items:
            key = state_key(path, item.key)
            _require(
                verify_state_proof(header.app_hash, key, item.value, item.proof or b""),
                f"an item is not what the state held at height {header.height}",
            )

    def check_receipt(self, receipt: Receipt, tx_hash: bytes) -> None:
        proof, index = receipt.proof, receipt.index
        if proof is None or index is None:
            raise VerificationError("the receipt came with no proof")
        header = proof.header
        self.check_header(header, receipt.height)
        _require(
            receipt.hash == tx_hash
            and verify_list_proof(header.tx_root, tx_hash, index, proof.tx_path),
            f"the transaction is not at position {index} of block {header.height}",
        )
        leaf = _result_leaf(receipt, proof.covers_log)
        _require(
            verify_list_proof(header.results_root, leaf, index, proof.result_path),
            f"the receipt is not the result that block {header.height} records",
        )
        self._mark_epoch(receipt, header)
        _keep_proved(receipt, header, proof.covers_log)

    def check_block(self, block: Block, header: SignedHeader) -> None:
        """The block must come whole, with its receipts."""
        self.check_header(header, block.height)
        hashes = [sha256(tx).digest() for tx in block.txs]
        _require(
            (block.hash, block.app_hash, block.time)
            == (header.manifest_hash, header.app_hash, as_datetime(header.time_ms))
            and (block.tx_count, list_root(b"".join(hashes))) == (len(hashes), header.tx_root),
            f"block {block.height} differs from its header",
        )
        receipts = block.receipts or []
        _require(
            [(each.hash, each.status, each.height, each.index) for each in receipts]
            == [(each, "committed", block.height, index) for index, each in enumerate(hashes)],
            f"the receipts are not those of block {block.height}'s transactions",
        )
        covers_log = _results_root(receipts, True) == header.results_root
        _require(
            covers_log or _results_root(receipts, False) == header.results_root,
            f"the receipts are not the results that block {block.height} records",
        )
        for receipt in receipts:
            self._mark_epoch(receipt, header)
            _keep_proved(receipt, header, covers_log)

    def _mark_epoch(self, receipt: Receipt, header: SignedHeader) -> None:
        if (has_ended := header.height < self.lowest_state_height) or receipt.epoch_ended:
            receipt.epoch_ended = has_ended or None


def _result_leaf(receipt: Receipt, covers_log: bool) -> bytes:
    code = receipt.code
    if code is None or not 0 <= code < 2**32:
        raise VerificationError("the receipt has no valid code")
    events = [(event.type, event.attributes) for event in receipt.events or []]
    data, log = receipt.data or b"", receipt.log or ""
    return result_digest(code, data, log, events, covers_log=covers_log)


def _results_root(receipts: Sequence[Receipt], covers_log: bool) -> bytes:
    return list_root(b"".join(_result_leaf(receipt, covers_log) for receipt in receipts))


def _keep_proved(receipt: Receipt, header: SignedHeader, covers_log: bool) -> None:
    _require(
        receipt.tx is None or sha256(receipt.tx).digest() == receipt.hash,
        "the transaction's bytes do not have its hash",
    )
    time = as_datetime(header.time_ms)
    _require(receipt.time in (None, time), f"the receipt's time is not block {header.height}'s")
    receipt.time = time
    receipt.decoded = receipt.replaced_by = None
    if not covers_log:
        receipt.log = receipt.events = None


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise VerificationError(otherwise)
