"""What the clients of an `accounts` chain saw, held against the promises of docs/api.md.

The checker executes the final chain on a model of its own, so it trusts no node's results.
"""

import json
from base64 import b64decode
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import accumulate

from ledger.primitives.codes import Code
from ledger.primitives.envelope import read_tx


@dataclass(frozen=True)
class Burst:
    """Transactions that only ever travel together, in this order, from this moment on."""

    txs: list[bytes]
    first_sent_s: float


@dataclass(frozen=True)
class Report:
    """What a node said of a transaction. `place` is its height and index."""

    tx: bytes
    status: str
    heard_s: float
    place: tuple[int, int] | None = None
    code: int | None = None


@dataclass(frozen=True)
class Read:
    node: int
    path: str
    data: str
    min_height: int
    asked_s: float
    heard_s: float
    height: int
    value: bytes | None


@dataclass
class History:
    bursts: list[Burst] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    reads: list[Read] = field(default_factory=list)


class Model:
    """`accounts` without fees, for senders who only transfer and set keys of their own."""

    def __init__(self, balances, chain):
        """`chain` is a list of blocks from height 1 on, each a list of transactions."""
        self.balances = Counter(balances)
        self.executed = {}
        self.first_place = {}
        self._nonces = Counter()
        self._versions = defaultdict(lambda: [(0, None)])
        for address, balance in balances.items():
            self._write(0, "/balance", address, b"%d" % balance)
        for height, txs in enumerate(chain, 1):
            for index, tx in enumerate(txs):
                self.executed[height, index] = (tx, self._execute(height, read_tx(tx)))
                self.first_place.setdefault(tx, (height, index))

    def value(self, height, path, data):
        versions = self._versions[path, data]
        return versions[bisect_right(versions, height, key=lambda each: each[0]) - 1][1]

    def _execute(self, height, envelope):
        sender, message = envelope.sender, json.loads(envelope.body)
        if envelope.nonce != self._nonces[sender]:
            return Code.NONCE_USED if envelope.nonce < self._nonces[sender] else Code.NONCE_AHEAD
        self._nonces[sender] += 1
        if envelope.type == "SetKey":
            key, value = (b64decode(message[name], b"-_") for name in ("key", "value"))
            self._write(height, "/kv", key.decode(), value)
        elif message["amount"] > self.balances[sender]:
            return Code.INSUFFICIENT_FUNDS
        else:
            for address, sign in ((sender, -1), (message["to"], 1)):
                self.balances[address] += sign * message["amount"]
                self._write(height, "/balance", address, b"%d" % self.balances[address])
        return Code.OK

    def _write(self, height, path, data, value):
        self._versions[path, data].append((height, value))


def violations(history, model):
    """Each broken promise, in words."""
    return [
        *_reports_are_true(history, model),
        *_nothing_is_invented(history, model),
        *_bursts_keep_their_order(history, model),
        *_later_comes_after_committed(history, model),
        *_reads_are_true(history, model),
        *_no_node_goes_back(history),
    ]


def _reports_are_true(history, model):
    for report in history.reports:
        if report.status == "accepted" and report.tx not in model.first_place:
            yield f"accepted and lost: {_name(report.tx)}"
        held = model.executed.get(report.place)
        if report.status == "committed" and held != (report.tx, report.code):
            yield f"a false receipt: {_name(report.tx)} at {report.place} with code {report.code}"


def _nothing_is_invented(history, model):
    sent = {tx for burst in history.bursts for tx in burst.txs}
    yield from (f"never sent: {_name(tx)}" for tx in model.first_place if tx not in sent)


def _bursts_keep_their_order(history, model):
    for burst in history.bursts:
        places = [model.first_place[tx] for tx in burst.txs if tx in model.first_place]
        if places != sorted(places):
            yield f"reordered: the burst from {_name(burst.txs[0])} is at {places}"


def _later_comes_after_committed(history, model):
    known = _RunningMax((each.heard_s, each.place) for each in history.reports if each.place)
    for burst in history.bursts:
        latest = known.before(burst.first_sent_s)
        for tx in burst.txs:
            if latest and model.first_place.get(tx, latest) < latest:
                yield f"overtaking: {_name(tx)} was sent after {latest} committed, and is before it"


def _reads_are_true(history, model):
    for read in history.reads:
        if read.height < read.min_height:
            yield f"below min_height: {read}"
        if read.value != (true := model.value(read.height, read.path, read.data)):
            yield f"a false read: {read}, where the chain has {true}"


def _no_node_goes_back(history):
    for node in {read.node for read in history.reads}:
        reads = [read for read in history.reads if read.node == node]
        shown = _RunningMax((read.heard_s, read.height) for read in reads)
        for read in reads:
            if read.height < (earlier := shown.before(read.asked_s) or 0):
                yield f"gone back from height {earlier}: {read}"


class _RunningMax:
    def __init__(self, timed_values):
        ordered = sorted(timed_values)
        self._times = [time_s for time_s, _ in ordered]
        self._highest = list(accumulate((value for _, value in ordered), max))

    def before(self, time_s):
        count = bisect_left(self._times, time_s)
        return self._highest[count - 1] if count else None


def _name(tx):
    envelope = read_tx(tx)
    return f"nonce {envelope.nonce} of {envelope.sender}"
