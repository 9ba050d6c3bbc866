"""How much of this node's time a peer may waste before it is taken to be flooding.

Honest peers waste a little: the votes that come after a quorum, or the header signatures of one
that is catching up. Time is that of the processor, so a pause of this node counts against nobody.
"""

import time

#: What a peer may waste at once, or Δ if that is longer.
BURST_S = 0.5
#: Each peer gets back this share of the time that passes, and all together at most the second.
REFILL_SHARE, TOTAL_REFILL_SHARE = 0.04, 0.4
#: Honest waste grows with the load, so peers also share this part of the time that the loop works.
WORK_SHARE = 0.3


class Allowance:
    def __init__(self) -> None:
        self._spent_s = 0.0
        self._now_s, self._worked_s = time.monotonic(), time.thread_time()

    def spend(self, wasted_s: float, peers: int, delta_s: float) -> bool:
        """Count wasted time against one of so many peers, and say whether any allowance is left."""
        now_s, worked_s = time.monotonic(), time.thread_time()
        refill_s = (now_s - self._now_s) * min(REFILL_SHARE, TOTAL_REFILL_SHARE / peers)
        refill_s += (worked_s - self._worked_s) * WORK_SHARE / peers
        self._now_s, self._worked_s = now_s, worked_s
        self._spent_s = max(0.0, self._spent_s - refill_s) + wasted_s
        return self._spent_s <= max(BURST_S, delta_s)
