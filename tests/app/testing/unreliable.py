"""Applications for the determinism check, in a file of their own so that replays start quickly."""

import os
from datetime import UTC, datetime
from hashlib import sha256

from ledger import Application, BlockResult, Info, QueryResult, RawApplication, Refused, TxResult


class Unreliable(Application):
    """Each transaction names a mistake."""

    seen = 0

    def execute(self, tx):
        self.seen += 1
        if tx == b"random":
            raise Refused(os.urandom(8).hex())
        mistakes = {
            b"clock": datetime.now(UTC).year,
            b"set": list({f"item{number}" for number in range(30)}),
            b"attribute": self.seen,
        }
        self.state.set_json("value", mistakes.get(tx, self.time_ms))


class InMemory(RawApplication):
    """Stores nothing, so every restart replays the chain."""

    def open(self, directory, chain):
        self.digest = b""

    def info(self):
        return Info(0, b"")

    def init_chain(self, chain):
        return self.digest

    def check_tx(self, tx):
        return TxResult()

    def finalize_block(self, block):
        for tx in block.txs:
            self.digest = sha256(self.digest + (os.urandom(8) if tx == b"random" else tx)).digest()
        return BlockResult([TxResult()] * len(block.txs), self.digest)

    def commit(self):
        pass

    def query(self, query):
        return QueryResult(self.digest)
