"""The names of the checks, and the exception that a failed check raises."""

from enum import StrEnum


class Check(StrEnum):
    FORK = "no fork"
    FAST_FORK = "no fork after the fast path"
    PROGRESS = "every slot decides"
    STRONG_LIVENESS = "strong liveness"
    EXACTLY_ONCE = "each accepted batch commits exactly once"
    CONTRADICTION = "no honest validator contradicts itself"
    BLAME = "no honest validator is blamed"
    GIVING_UP = "nobody gives up in a timely network"
    MEMORY = "bounded memory"
    TIME = "no block is ahead of every honest clock"
    SOUNDNESS = "no replica fails or halts"
    CHANGE = "a change is made only as its rules allow"
    CHANGE_IS_MADE = "a change that enough approve is made, and any other expires"
    LEMMA = "the steps of the safety argument hold"


class Violation(Exception):  # noqa: N818 - it is a finding, not an error of the program
    def __init__(self, check: Check, detail: str) -> None:
        super().__init__(f"{check}: {detail}")
        self.check = check
        self.detail = detail
