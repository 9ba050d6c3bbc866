"""Turns the node's own records into the API's bodies."""

from datetime import datetime

import msgspec

from app.abci.records import BlockReport
from app.interface import TxResult
from consensus.chain.decision import CommittedBlock
from consensus.chain.header import CertifiedHeader
from consensus.validators.committee import Committee
from ledger.executor.messages import DryRunReply, Outcome, ScanReply, TxRecord
from ledger.formats.payload import unpack_txs
from ledger.models import (
    HeaderSignature,
    Receipt,
    ScanItem,
    ScanPage,
    SignedHeader,
    Simulation,
    TxEvent,
    ValidatorMismatch,
    as_datetime,
)


def committed_receipt(
    tx_hash: bytes, height: int, time: datetime, index: int, result: TxResult
) -> Receipt:
    receipt = Receipt(
        hash=tx_hash,
        status="committed",
        height=height,
        index=index,
        time=time,
        code=result.code,
        log=result.log,
    )
    _add_details(receipt, result)
    if result.data:
        receipt.data = result.data
    if result.events:
        receipt.events = [
            TxEvent(type=event.type, attributes=list(event.attributes)) for event in result.events
        ]
    return receipt


def refused_receipt(tx_hash: bytes, result: TxResult) -> Receipt:
    receipt = Receipt(hash=tx_hash, status="refused", code=result.code, log=result.log)
    _add_details(receipt, result)
    return receipt


def _add_details(receipt: Receipt, result: TxResult) -> None:
    if result.details:
        for name, value in msgspec.structs.asdict(result.details).items():
            if value:
                setattr(receipt, name, value)


def validator_mismatch(
    committee: Committee, report: BlockReport | None
) -> ValidatorMismatch | None:
    """Compare the committee with the application's validator set, if it has reported one."""
    if not (report and report.chain_state and report.chain_state.latest_validators):
        return None
    theirs = [each.key for each in report.chain_state.latest_validators]
    ours = {each.card.verify_key: each.card.name for each in committee.members}
    if set(theirs) == ours.keys():
        return None
    return ValidatorMismatch(
        only_in_application=[key for key in theirs if key not in ours],
        only_in_committee=[name for key, name in ours.items() if key not in theirs],
    )


def receipt_of(found: TxRecord) -> Receipt:
    time = as_datetime(found.time_ms)
    return committed_receipt(found.hash, found.height, time, found.index, found.result)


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


def scan_page(found: ScanReply) -> ScanPage:
    items = [
        ScanItem(key=each.key, value=each.value, proof=each.proof)
        if each.proof
        else ScanItem(key=each.key, value=each.value)
        for each in found.page.items
    ]
    after = items[-1].key if found.page.has_more else None
    return ScanPage(items=items, height=found.height, next=after)


def simulation(reply: DryRunReply) -> Simulation:
    outcome = reply.outcome
    return Simulation(
        code=outcome.code,
        log=outcome.log,
        data=outcome.data,
        events=[
            TxEvent(type=each.type, attributes=list(each.attributes)) for each in outcome.events
        ],
        height=reply.height,
        gas_used=outcome.gas_used,
        fee=None if reply.fee_hex is None else int(reply.fee_hex, 16),
    )
