"""What the storage tests share: a plain model of the trie, and small limits."""

from hashlib import sha256
from itertools import count, islice

from hypothesis import HealthCheck, settings

from storage import receipts
from storage.receipts import BlockRecord
from storage.state import authenticated, read_cache
from storage.state import store as state_store

repeatable = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def rebuilt_root(contents):
    """The root as docs/storage.md defines it, worked out from nothing."""

    def subtree(entries, depth):
        if depth and not entries:
            return bytes(32)
        if depth and len(entries) <= 60:
            return sha256(b"\0" + bytes.fromhex("".join(sorted(entries)))).digest()
        end = depth + (2 if depth == 2 else 1)
        children = [[] for _ in range(16 ** (end - depth))]
        for entry in entries:
            children[int(entry[depth:end], 16)].append(entry)
        return sha256(b"\1" + b"".join(subtree(child, end) for child in children)).digest()

    return subtree([sha256(k).hexdigest() + sha256(v).hexdigest() for k, v in contents.items()], 0)


def crowding_keys(digits, how_many):
    """Keys whose paths all begin with `digits`."""
    keys = (b"%d" % number for number in count())
    return list(islice((k for k in keys if sha256(k).hexdigest().startswith(digits)), how_many))


def commit_block(store, changes):
    store.update(changes)
    root = store.seal(store.height + 1)
    store.commit()
    return root


def shrink_limits(monkeypatch, *, flush_keys=20, sweep_rows=30):
    """Make a few keys reach every layer, whatever the machine's speed."""
    monkeypatch.setattr(authenticated, "FLUSH_KEYS", flush_keys)
    monkeypatch.setattr(authenticated, "FLUSH_CPU_S", float("inf"))
    monkeypatch.setattr(state_store, "SWEEP_ROWS", sweep_rows)
    monkeypatch.setattr(read_cache, "MAX_CACHED_KEYS", 3)
    monkeypatch.setattr(receipts, "SWEEP_POSTINGS", sweep_rows)


def tx_hash(name):
    return sha256(str(name).encode()).digest()


def block_record(height, names, failed=(), tags=()):
    hashes = b"".join(map(tx_hash, names))
    return BlockRecord(height, b"header %d" % height, hashes, tuple(failed), list(tags), b"body")


def file_bytes(directory):
    return (directory / "data.mdb").stat().st_size
