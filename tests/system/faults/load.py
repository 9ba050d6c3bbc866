"""Clients that write and read at random nodes, and record what they see.

A writer sends a burst again only while its outcome is unknown. Once it is accepted the writer just
waits, so a node that lost it could not be rescued by a second copy.
"""

import json
import random
import threading
import time
from base64 import b64decode, b64encode
from concurrent.futures import ThreadPoolExecutor
from hashlib import sha256
from http.client import HTTPException
from urllib.parse import urlencode

from nacl.signing import SigningKey

from ledger.node.validator.driver import NO_SEAT_REFUSAL
from ledger.primitives.accounts import SetKey, Transfer
from ledger.primitives.address import address_of
from ledger.primitives.envelope import sign_tx
from tests.support.cluster import http
from tests.system.faults.history import Burst, History, Read, Report

KEYS = [SigningKey(bytes([number]) * 32) for number in range(6)]
ADDRESSES = [address_of(bytes(key.verify_key)) for key in KEYS]
BALANCES = dict.fromkeys(ADDRESSES, 1000)
READERS = 2
PAUSE_S = 0.04
WAIT_S = 3


class Load:
    def __init__(self, cluster, seed):
        self.history = History()
        #: For each writer, how many of its transactions it has seen take effect.
        self.nonces = [0] * len(KEYS)
        self._urls = cluster.urls
        self._chain_id = cluster.homes[0].load_genesis().chain_id
        self._seed = seed
        self._stopping = threading.Event()
        self._committed_height = 0

    def __enter__(self):
        self._pool = ThreadPoolExecutor(len(KEYS) + READERS)
        self._jobs = [self._pool.submit(self._write, writer) for writer in range(len(KEYS))]
        self._jobs += [self._pool.submit(self._read, reader) for reader in range(READERS)]
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._pool.shutdown()
        for job in self._jobs:
            job.result()

    def _write(self, writer):
        draw = random.Random(f"{self._seed} writer {writer}")
        while not self._stopping.wait(PAUSE_S):
            first = self.nonces[writer]
            txs = [self._sign(writer, first + n, draw) for n in range(draw.randint(1, 20))]
            self.history.bursts.append(Burst(txs, time.monotonic()))
            while not self._send(txs, draw) and not self._stopping.wait(PAUSE_S):
                pass
            while not self._has_taken_effect(txs[-1], draw):
                if self._stopping.wait(PAUSE_S):
                    return
            self.nonces[writer] += len(txs)

    def _sign(self, writer, nonce, draw):
        message = Transfer(to=draw.choice(ADDRESSES), amount=draw.randint(1, 400))
        if draw.random() < 0.3:
            message = SetKey(key=ADDRESSES[writer].encode(), value=b"%d" % nonce)
        return sign_tx(KEYS[writer], message, chain_id=self._chain_id, nonce=nonce)

    def _send(self, txs, draw):
        body = json.dumps({"txs": [b64encode(tx).decode() for tx in txs]}).encode()
        path = f"/v1/txs/batch?wait={draw.choice(['accepted', 'committed'])}&timeout={WAIT_S}"
        answer = self._ask(draw.randrange(len(self._urls)), path, body)
        if answer is None:
            return False
        for tx, receipt in zip(txs, answer["results"], strict=True):
            self._record(tx, receipt)
        return all(
            receipt["status"] != "pending" and receipt.get("log") != NO_SEAT_REFUSAL
            for receipt in answer["results"]
        )

    def _has_taken_effect(self, tx, draw):
        """It has once its nonce is used, even if the transfer itself failed."""
        node = draw.randrange(len(self._urls))
        receipt = self._ask(node, f"/v1/txs/{sha256(tx).hexdigest()}")
        if receipt:
            self._record(tx, receipt)
        return receipt and receipt["status"] == "committed"

    def _record(self, tx, receipt):
        place = (receipt["height"], receipt["index"]) if "height" in receipt else None
        report = Report(tx, receipt["status"], time.monotonic(), place, receipt.get("code"))
        self.history.reports.append(report)
        if place:
            self._committed_height = max(self._committed_height, place[0])

    def _read(self, reader):
        draw = random.Random(f"{self._seed} reader {reader}")
        while not self._stopping.wait(PAUSE_S / 2):
            node, path = draw.randrange(len(self._urls)), draw.choice(["/balance", "/kv"])
            data = draw.choice(ADDRESSES)
            min_height = self._committed_height if reader else 0
            query = urlencode({"path": path, "data": data, "min_height": min_height})
            asked_s = time.monotonic()
            if answer := self._ask(node, f"/v1/query?{query}"):
                value = None if answer["value"] is None else b64decode(answer["value"])
                times = (asked_s, time.monotonic())
                read = Read(node, path, data, min_height, *times, answer["height"], value)
                self.history.reads.append(read)

    def _ask(self, node, path, body=None):
        try:
            status, answer = http(self._urls[node] + path, body)
        except (OSError, HTTPException):
            return None
        assert status in (200, 404, 429, 503) or answer["error"]["code"] == "store_failed", answer
        return answer if status == 200 else None
