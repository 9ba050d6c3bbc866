"""What a proxy that nobody has configured lets through. The figures are nginx's defaults."""

from collections.abc import Sequence

MAX_BODY_BYTES = 1024 * 1024
#: Safely below the 60 s after which it gives up on an answer.
MAX_WAIT_S = 50


def fitting_count(txs: Sequence[bytes]) -> int:
    """How many of the first transactions fit in one batch request.

    If none does, the first still passes as a body of its own, which needs no base64.
    """
    size_bytes = len('{"txs":[]}')
    for count, tx in enumerate(txs):
        size_bytes += 4 * ((len(tx) + 2) // 3) + len('"",')
        if size_bytes > MAX_BODY_BYTES:
            return count
    return len(txs)
