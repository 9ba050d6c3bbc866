"""Finding many transactions costs one read of each block that holds them."""

from contextlib import closing
from hashlib import sha256

from app.interface import OK
from consensus.chain.header import Header
from ledger.executor.history import History
from ledger.executor.messages import Outcome

HEIGHTS = range(1, 21)


def hash_at(height, index):
    return sha256(b"%d %d" % (height, index)).digest()


def test_shuffled_transactions_cost_no_more_reads_than_ordered_ones(tmp_path, monkeypatch):
    with closing(History(tmp_path)) as history:
        for height in HEIGHTS:
            header = Header(height, bytes(32), height, bytes(32), bytes(32), bytes(32), b"")
            hashes = b"".join(hash_at(height, index) for index in range(3))
            history.append(Outcome(header, hashes, [OK] * 3, [3]), covers_log=True)
        history.log.flush()
        reads, record = [], history.log.record
        monkeypatch.setattr(history.log, "record", lambda at: reads.append(at) or record(at))
        places = [(height, index) for index in range(3) for height in HEIGHTS]
        found = history.succeeded([hash_at(*place) for place in places])
    assert {at: (each.height, each.index) for at, each in found.items()} == dict(enumerate(places))
    assert reads == list(HEIGHTS)
