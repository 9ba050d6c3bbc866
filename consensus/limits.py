"""The limits on everything that a peer or a long run could make grow.

Times that end in `_DELTAS` are multiples of the committee's Δ. The times on which block agreement's
safety rests are not limits, and are defined in `agreement.iteration`.
"""

# Batches
MAX_PAYLOAD_BYTES = 1024 * 1024 + 1024  # a transaction of 1 MiB and its framing
WINDOW = 8  # how far an origin's batch numbers may run ahead of its last executed one
LOOKAHEAD = 2 * WINDOW  # how far past the committed number early batches are held
MAX_BRANCHES = 3  # incarnations whose batches are held for one origin and number
MAX_LOST_BATCHES = WINDOW  # batches that lost their numbers, kept to return to one origin
RELAY_DELTAS = 5  # before an uncommitted batch is passed to peers that have not acknowledged it

# Slowing an origin whose transactions mostly fail
TOLERATED_FAILURES = 1000  # recent failed transactions before an origin is slowed
FAILURE_HALF_LIFE_MS = 60_000
THROTTLE_MS_PER_FAILURE = 2  # about twenty times what a bad signature costs to execute
MAX_THROTTLE_MS = 30_000  # the longest wait between two batches of a slowed origin

# One slot
ITERATION_MARGIN = 2  # iterations remembered on each side of the current one, besides its round
MAX_ROUNDS = 128  # of a binary agreement; it needs more with probability below 2**-50
EARLY_MESSAGES_MARGIN = 16  # n plus this many of a peer's messages wait for their slot to open

# Changes of validators, and upgrades
LATEST_PROTOCOL = 2
MAX_RULES = 64
MAX_SEATS = 128  # twice the largest committee, so that all its members can be replaced at once
MAX_DELTA_MS = 600_000
MAX_OPEN_APPROVALS = 4  # of one validator
MAX_WITHDRAWALS = 32  # of one validator, under terms that have not ended
PLANS_MARGIN = 16  # a collector may offer n plus this many plans for the same terms
COLLECTOR_STAGGER_DELTAS = 8  # between the times at which two approvers begin to collect
ANSWER_DELTAS = 4  # times the plans made squared: the wait for an accused dealer's answer
READY_LAG_BLOCKS = 64  # how far a next member's certified headers may trail
DEPARTED_GRACE_MS = 3_600_000  # how long members go on linking with one that has left
MAX_PAGE_PROOFS = 8

# Catching up
MAX_DECISIONS_AHEAD = 256  # announced decisions that wait for their predecessors
MAX_OPEN_BLOCKS = 128  # decided blocks whose batches are being gathered at once
MAX_REPLY_ITEMS = 512  # in a request or reply on the wire
MAX_PAGE_ITEMS = 96  # batches in one reply; decisions and headers are this divided by n
MAX_UNSYNCED_REPLIES = 2  # of each kind, before fetching waits for the disk
MAX_REPLY_PAYLOAD_BYTES = 2 * MAX_PAYLOAD_BYTES
SERVE_BYTES_PER_MS = 64 * 1024  # to each peer
SERVE_ITEMS_PER_MS = 32  # to each peer
FETCH_PATIENCE_DELTAS = 4  # before the next peer is asked as well
FETCH_QUEUE_FACTOR = 4  # all slow peers together get at most a quarter of the time
FETCH_RETRY_DELTAS = 50  # before a peer that has not answered is asked again
HEADER_WINDOW = 256  # uncertified heights for which peers' signatures are kept
MAX_UNCERTIFIED_HEADERS = 4096  # how far execution may run ahead of the certificates
HEADER_PATIENCE_DELTAS = 100  # how long a certificate that peers have pruned is awaited

# Misbehaviour and recovery
MUTE_DELTAS = 10  # how long a peer is ignored after an invalid message
MAX_EVIDENCE_PER_VALIDATOR = 16
NUDGE_DELTAS = 5  # between empty batches made for a recovering peer

# Bookkeeping
MAX_CACHED_SIGNATURES = 16_384  # in each of two generations
MAX_DEFERRED_WRITES = 256
MAX_PRUNED_BLOCKS = 32  # in one call
