"""CometBFT's settings: as shipped, tuned for throughput, and tuned for latency.

None of them touches durability: the consensus log, the block store and the state store still
sync, and the kvstore is the one on disk.
"""

from collections.abc import Mapping
from dataclasses import dataclass

Settings = Mapping[str, str | int | bool]


@dataclass(frozen=True)
class Tuning:
    name: str
    #: Changes to config.toml, by dotted key.
    settings: Settings
    max_batch: int
    window: int
    #: Settings of the Go runtime, as NAME=VALUE.
    environment: tuple[str, ...] = ()


_TUNED: Settings = {
    # Gives each ABCI connection its own lock, so that CheckTx does not wait for a block.
    "proxy_app": "persistent_kvstore_connsync",
    "log_level": "error",
    "tx_index.indexer": "null",
    "storage.discard_abci_responses": True,
    # Zero lifts the limit, and also skips a second parse of each request.
    "rpc.max_request_batch_size": 0,
    "rpc.max_body_bytes": 16_000_000,
    "mempool.size": 50_000,
    "mempool.cache_size": 200_000,
    "mempool.recheck": False,
    "p2p.send_rate": 1_000_000_000,
    "p2p.recv_rate": 1_000_000_000,
    "p2p.max_packet_msg_payload_size": 65_536,
    "consensus.timeout_commit": "0s",
    "consensus.skip_timeout_commit": True,
}
_FEWER_COLLECTIONS = ("GOGC=400",)

# Its defaults allow 10 calls in a request and 5,000 transactions in the mempool.
DEFAULTS = Tuning("default", {"proxy_app": "persistent_kvstore"}, max_batch=10, window=5_000)

FOR_THROUGHPUT = Tuning(
    "throughput",
    {
        **_TUNED,
        # The load is spread evenly, so each validator can propose just what it was sent.
        "mempool.broadcast": False,
        # Without gossip no transaction arrives twice.
        "mempool.cache_size": 0,
        "p2p.flush_throttle_timeout": "5ms",
        "consensus.peer_gossip_sleep_duration": "5ms",
    },
    max_batch=10_000,
    window=16_000,
    environment=_FEWER_COLLECTIONS,
)

FOR_LATENCY = Tuning(
    "latency",
    {
        **_TUNED,
        # Shortens the wait for a dead proposer, but large blocks on busy cores can miss it.
        "consensus.timeout_propose": "1s",
        "p2p.flush_throttle_timeout": "0s",
        "consensus.peer_gossip_sleep_duration": "1ms",
    },
    max_batch=10_000,
    window=4_000,
    environment=_FEWER_COLLECTIONS,
)

TUNINGS = {tuning.name: tuning for tuning in (DEFAULTS, FOR_THROUGHPUT, FOR_LATENCY)}
