"""How many faults a committee tolerates, and the quorum sizes that follow from that.

Of n validators, t_s may be faulty while the network is timely and t_a whatever the delays.
That is possible exactly when t_a <= t_s and t_a + 2*t_s < n.
"""

from dataclasses import dataclass
from typing import Self

MAX_VALIDATORS = 64


class ThresholdError(ValueError):
    """No protocol can keep its promises with these thresholds."""


@dataclass(frozen=True)
class Thresholds:
    n: int
    t_s: int
    t_a: int

    def __post_init__(self) -> None:
        _check_size(self.n)
        if not 0 <= self.t_a <= self.t_s or self.t_a + 2 * self.t_s >= self.n:
            raise _refusal(self.n, self.t_s, self.t_a)

    @classmethod
    def choose(cls, n: int, t_s: int | None = None, t_a: int | None = None) -> Self:
        """Choose omitted values: the largest t_s that leaves t_a >= 1, then the largest t_a."""
        _check_size(n)
        fitting = [pair for pair in _legal(n) if t_s in (None, pair[0]) and t_a in (None, pair[1])]
        if not fitting:
            raise _refusal(n, t_s, t_a)
        return cls(n, *max(fitting, key=lambda pair: (pair[1] >= 1, pair)))

    @property
    def one_honest(self) -> int:
        """Any t_s + 1 validators include an honest one."""
        return self.t_s + 1

    @property
    def sync_quorum(self) -> int:
        """In a timely network, n - t_s validators are the most that can be waited for."""
        return self.n - self.t_s

    @property
    def async_quorum(self) -> int:
        """Any two sets of n - t_a validators have more than t_s in common."""
        return self.n - self.t_a

    @property
    def kappa(self) -> int:
        """Among κ distinct leaders of block agreement, at least one is honest."""
        return self.t_s + 1

    def describe(self) -> str:
        if self.t_s == 0:
            return f"{_validators(self.n)}: tolerates no faults"
        return (
            f"{_validators(self.n)}: tolerates {self.t_s} faulty while the network is timely (t_s) "
            f"and {self.t_a or 'none'} under any delays (t_a)"
        )


def _validators(n: int) -> str:
    return "1 validator" if n == 1 else f"{n} validators"


def _check_size(n: int) -> None:
    if not 1 <= n <= MAX_VALIDATORS:
        raise ThresholdError(f"a network has 1 to {MAX_VALIDATORS} validators, not {n}")


def _legal(n: int) -> list[tuple[int, int]]:
    return [(t_s, t_a) for t_s in range(n) for t_a in range(t_s + 1) if t_a + 2 * t_s < n]


def _refusal(n: int, t_s: int | None, t_a: int | None) -> ThresholdError:
    given = {"t_s": t_s, "t_a": t_a}
    asked = ", ".join(f"{name}={value}" for name, value in given.items() if value is not None)
    largest_t_a = dict(_legal(n))
    choices = "; ".join(
        f"t_s={sync} with t_a={f'0..{most}' if most else 0}" for sync, most in largest_t_a.items()
    )
    return ThresholdError(
        f"{asked} is impossible with {_validators(n)}: thresholds need 0 <= t_a <= t_s and "
        f"t_a + 2*t_s < n. Legal choices: {choices}"
    )
