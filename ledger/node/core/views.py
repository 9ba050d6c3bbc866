"""Turns the node's own records into the API's bodies."""

import msgspec

from app.interface import TxResult
from consensus.chain.archive import CommittedBlock
from consensus.chain.header import CertifiedHeader
from ledger.executor.messages import Outcome, TxRecord
from ledger.formats.payload import unpack_txs
from ledger.models import HeaderSignature, Receipt, SignedHeader, TxEvent


def committed_receipt(tx_hash: bytes, height: int, index: int, result: TxResult) -> Receipt:
    receipt = Receipt(
        hash=tx_hash,
        status="committed",
        height=height,
        index=index,
        code=result.code,
        log=result.log,
    )
    if result.data:
        receipt.data = result.data
    if result.events:
        receipt.events = [
            TxEvent(type=event.type, attributes=list(event.attributes)) for event in result.events
        ]
    return receipt


def receipt_of(found: TxRecord) -> Receipt:
    return committed_receipt(found.hash, found.height, found.index, found.result)


def signed_header(certified: CertifiedHeader) -> SignedHeader:
    signatures = [
        HeaderSignature(signer=each.signer, signature=each.signature)
        for each in certified.signatures
    ]
    return SignedHeader(**msgspec.structs.asdict(certified.header), signatures=signatures)


def executed_txs(block: CommittedBlock, outcome: Outcome) -> list[bytes]:
    txs: list[bytes] = []
    for batch, size in zip(block.batches, outcome.batch_sizes, strict=True):
        if size:
            txs += unpack_txs(batch.payload)
    return txs
