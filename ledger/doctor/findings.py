"""What a check has to say."""

from dataclasses import dataclass
from typing import Literal

#: `fail` means that the node cannot run or commit, or that a secret is exposed.
Verdict = Literal["ok", "warn", "fail", "skip"]


@dataclass(frozen=True)
class Finding:
    verdict: Verdict
    check: str
    message: str
