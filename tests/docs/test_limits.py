"""Every figure in the table of docs/limits.md is the one that the code uses."""

import re

from app.abci import bridge, connection
from app.interface import MAX_TX_BYTES
from app.kit import limits as kit
from app.kit import listing
from app.signed.application import NONCE_WINDOW
from consensus import limits
from consensus.message import Lane
from consensus.validators import thresholds
from consensus.wire import MAX_MESSAGE_BYTES
from ledger import models
from ledger.executor import app_process, forks, keeper, snapshots
from ledger.formats import epochs, feed, payload
from ledger.formats.genesis import MAX_GENESIS_BYTES
from ledger.home import control
from ledger.home.config import Config
from ledger.maintenance import download
from ledger.node.api import answers, bodies, events, guards, params, sharing
from ledger.node.api.comet import block_search, methods, routes, search, tally, websocket
from ledger.node.api.comet import params as comet_params
from ledger.node.api.comet.genesis import GENESIS_CHUNK_BYTES
from ledger.node.core import mempool, reading, rechecking, service, slow_checks
from ledger.node.net import connections, listening
from ledger.node.validator.links import allowance, link, mesh
from ledger.primitives import card
from ledger.primitives.state_key import MAX_KEY_BYTES
from ledger.util import output
from storage.state import authenticated

UNITS = {"": 1, "s": 1, "Δ": 1, "ms": 0.001, "KiB": 1024, "MiB": 1024 * 1024}

#: By the words with which a row begins.
LIMITS = {
    "A transaction": MAX_TX_BYTES,
    "A request's body": models.MAX_BODY_BYTES,
    "Transactions in a request": models.MAX_TXS_PER_REQUEST,
    "A genesis file": MAX_GENESIS_BYTES,
    "A chunk of the genesis": GENESIS_CHUNK_BYTES,
    "Values in a JSON": bodies.MAX_JSON_VALUES,
    "The request line": connections.MAX_REQUEST_LINE_BYTES,
    "Headers": connections.MAX_HEADERS,
    "One header": connections.MAX_HEADER_BYTES,
    "Time for a body": guards.BODY_TIMEOUT_S,
    "A submission's": params.MAX_WAIT_S,
    "Results of a search": params.MAX_SEARCH_RESULTS,
    "Items in a page": models.MAX_SCAN_ITEMS,
    "Bytes in a page of a list": listing.PAGE_BYTES,
    "Tags of a search": params.MAX_SEARCH_TAGS,
    "Waiting for": service.CATCH_UP_WAIT_S,
    "API connections": Config().api.max_connections,
    "Connections being answered": listening.MAX_REFUSALS,
    "Time without": connections.IDLE_TIMEOUT_S,
    "A TLS handshake": listening.TLS_HANDSHAKE_TIMEOUT_S,
    "Time between one client's": listening.TLS_HANDSHAKE_GAP_S,
    "Time to read 256 KiB of an answer": answers.SEND_TIMEOUT_S,
    "Mempool transactions": Config().mempool.max_txs,
    "Mempool bytes": Config().mempool.max_bytes,
    "Transactions that batch": service.MAX_TXS_AWAITED,
    f"Bodies over {sharing.SMALL_BODY_BYTES // 1024} KiB": sharing.MAX_BODY_BYTES_HELD,
    f"Answers over {answers.CHUNK_BYTES // 1024} KiB": answers.MAX_ANSWER_BYTES_HELD,
    "Reads waiting": reading.MAX_READS_WAITING,
    "Reads at": reading.MAX_READS_IN_FLIGHT,
    "One client's reads": reading.MAX_READS_IN_FLIGHT_PER_CLIENT,
    "Readers": reading.MAX_READERS,
    "One client's readers": reading.MAX_READERS_PER_CLIENT,
    "Time for a query": Config().app_time_limit_ms / 1000,
    "Time for an ABCI": bridge.SILENCE_LIMIT_S,
    "Slow checks at once": slow_checks.MAX_SLOW_CHECKS,
    "Checks in one client's queue": slow_checks.MAX_FAILED_CHECKS,
    "Time for a new reader": forks.START_TIMEOUT_S,
    "Clients' reads of stored": reading.LOOKUP_THREADS,
    "Receipts of": mempool.MAX_DROPPED_RECEIPTS,
    "Unread output": output.MAX_QUEUED_BYTES,
    "Time for output": output.EXIT_PATIENCE_S,
    "Snapshots kept": snapshots.SNAPSHOTS_KEPT,
    "Time for `ledger join`": download.PATIENCE_S,
    "Subscribers": service.MAX_SUBSCRIBERS,
    "WebSockets": sharing.MAX_WEBSOCKETS,
    "Time to read 256 KiB of an event": events.STALL_TIMEOUT_S,
    "Time to come back": events.CUT_OFF_TIMEOUT_S,
    "Blocks in a page": feed.MAX_PAGE_BLOCKS,
    "Bytes in a page of the feed": feed.PAGE_BYTES,
    "A WebSocket message": models.MAX_BODY_BYTES,
    "Calls in a batch": routes.MAX_CALLS_PER_BATCH,
    "The answer to a batch": routes.MAX_BATCH_ANSWER_BYTES,
    "Characters in a query": comet_params.MAX_QUERY_CHARS,
    "Results on a page": comet_params.MAX_PER_PAGE,
    "Headers from": methods.MAX_BLOCK_METAS,
    "Index entries that a search": tally.MAX_READS_PER_SEARCH * search.INDEX_ENTRIES_PER_READ,
    "Receipts that it": tally.MAX_READS_PER_SEARCH * search.RECEIPTS_PER_READ,
    "Queries whose counts": search.MAX_TALLIES_KEPT,
    "`total_count`": tally.MAX_TXS_COUNTED,
    "Blocks that `block_search`": tally.MAX_READS_PER_SEARCH * block_search.BLOCKS_PER_READ,
    "Time for which an application": rechecking.MAX_EXCLUDED_S,
    "Rejected batches": rechecking.MAX_REJECTIONS_ALONE,
    "Time for which new transactions": rechecking.MAX_PAUSE_S,
    f"Runs of `app_command` in a row that end within {app_process.SHORT_RUN_S} s": (
        app_process.MAX_SHORT_RUNS
    ),
    "Time for `app_command`": keeper.STOP_TIMEOUT_S,
    "Queries at an ABCI": reading.MAX_ABCI_QUERIES,
    "Subscriptions on": websocket.MAX_SUBSCRIPTIONS_PER_CLIENT,
    "Messages held": websocket.MAX_UNSENT_MESSAGES,
    "Time to read a message": websocket.SEND_TIMEOUT_S,
    "An ABCI response": connection.MAX_RESPONSE_BYTES,
    "An ABCI application's silence": bridge.SILENCE_LIMIT_S,
    "A state key": MAX_KEY_BYTES,
    "A state value": authenticated.MAX_VALUE_BYTES,
    "Keys that a transaction": kit.MAX_WRITES_PER_TX,
    "Bytes that a transaction": kit.MAX_WRITTEN_BYTES_PER_TX,
    "Events of": kit.MAX_EVENTS_PER_TX,
    "Attributes of": kit.MAX_EVENT_ATTRIBUTES,
    "Bytes of a transaction's events": kit.MAX_EVENT_BYTES_PER_TX,
    "A result's data": kit.MAX_RESULT_DATA_BYTES,
    "Bits of an integer": kit.MAX_INTEGER_BITS,
    "Levels that": kit.MAX_JSON_DEPTH,
    "A result's log": kit.MAX_LOG_BYTES,
    "Depth of calls": kit.MAX_CALL_DEPTH,
    "Nonces past": NONCE_WINDOW,
    "Validators": thresholds.MAX_VALIDATORS,
    "Transactions in a batch": payload.MAX_BATCH_TXS,
    "A validator's batches": limits.WINDOW,
    "Blocks behind": service.MAX_LAG_BLOCKS,
    "Blocks executed": limits.MAX_UNCERTIFIED_HEADERS,
    "Pieces of evidence": limits.MAX_EVIDENCE_PER_VALIDATOR,
    "Time for which a peer": limits.MUTE_DELTAS,
    "Seats": limits.MAX_SEATS,
    "Open approvals": limits.MAX_OPEN_APPROVALS,
    "Withdrawals by": limits.MAX_WITHDRAWALS,
    "Time for which validators link": limits.DEPARTED_GRACE_MS / 1000,
    "Epochs in a page": epochs.MAX_PAGE_EPOCHS,
    "Characters in a card": card.MAX_CARD_CHARACTERS,
    "A request on the control": control.MAX_REQUEST_BYTES,
    "Connections to the peer port": mesh.MAX_INBOUND_CONNECTIONS,
    "Time between a peer's": mesh.RELINK_INTERVAL_S,
    "Messages in a frame": link.MAX_FRAME_MESSAGES,
    "A consensus message": MAX_MESSAGE_BYTES[Lane.CONSENSUS],
    "A bulk message": MAX_MESSAGE_BYTES[Lane.BULK],
    "Unsent consensus": link.MAX_QUEUED_BYTES[Lane.CONSENSUS],
    "Unsent bulk": link.MAX_QUEUED_BYTES[Lane.BULK],
    "Messages waiting": link.MAX_INBOX_MESSAGES,
    "Bytes waiting": link.MAX_INBOX_BYTES,
    "Data on a link": link.MAX_UNFRAMED_BYTES,
    "Time that a peer may": allowance.BURST_S,
    "Time for which a flooder": mesh.CUT_OFF_S,
    "Waste from": link.READ_PATIENCE_S,
    "Recent failures": limits.TOLERATED_FAILURES,
    "Time between a slowed": limits.MAX_THROTTLE_MS / 1000,
    "Silence on a link": mesh.SILENCE_LIMIT_S,
}


def test_the_page_states_the_limits_of_the_code(pytestconfig):
    page = (pytestconfig.rootpath / "docs/limits.md").read_text()
    stated = {
        max(filter(what.startswith, LIMITS), key=len, default=what): (
            int(number.replace(",", "")) * UNITS[unit]
        )
        for what, number, unit in re.findall(r"^\| ([^|]+) \| ([\d,]+) ?(\w*) \|", page, re.M)
    }
    assert stated == LIMITS
