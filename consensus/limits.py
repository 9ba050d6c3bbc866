"""A named limit on everything that a peer or a long run could make grow."""

MAX_PAYLOAD_BYTES = 1024 * 1024 + 1024
"""One batch's payload: a transaction of 1 MiB and its framing."""

WINDOW = 8
"""How far an origin's batch numbers may run ahead of its last executed one."""
