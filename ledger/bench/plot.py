"""Latency against throughput, as a small SVG that needs no script, font or style sheet."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from ledger.bench.figures import Figures

_WIDTH, _HEIGHT = 720, 420
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 690, 50, 365
#: Told apart with any kind of colour blindness.
_COLOURS = ("#0072b2", "#777777", "#d55e00", "#009e73")
_MAX_X_TICKS = 8


@dataclass(frozen=True)
class _Axes:
    """Throughput is linear from zero. Latency is logarithmic, between powers of ten."""

    step_per_s: int
    steps: int
    lowest_power: int
    highest_power: int

    @classmethod
    def around(cls, points: Sequence[Figures]) -> "_Axes":
        fastest = max((point.tx_per_s for point in points), default=0)
        round_steps = (digit * 10**power for power in range(9) for digit in (1, 2, 5))
        step = next(step for step in round_steps if fastest < step * _MAX_X_TICKS)
        powers = [math.log10(ms) for p in points for ms in (p.p50_ms, p.p99_ms) if ms] or [0]
        lowest, highest = math.floor(min(powers)), math.floor(max(powers)) + 1
        return cls(step, int(fastest // step) + 1, lowest, highest)

    def x(self, tx_per_s: float) -> int:
        return round(_LEFT + (_RIGHT - _LEFT) * tx_per_s / (self.step_per_s * self.steps))

    def y(self, latency_ms: float) -> int:
        decades = self.highest_power - self.lowest_power
        share = (math.log10(latency_ms) - self.lowest_power) / decades
        return round(_BOTTOM - (_BOTTOM - _TOP) * share)


def plot_svg(curves: Mapping[str, Sequence[Figures]]) -> str:
    """Each engine's points are joined in order of the load offered, with the closed loop last."""
    drawn = {
        engine: sorted((p for p in points if p.p50_ms), key=lambda p: p.offered_per_s or math.inf)
        for engine, points in curves.items()
    }
    axes = _Axes.around([point for points in drawn.values() for point in points])
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}" '
        f'width="{_WIDTH}" font-family="sans-serif" font-size="13" text-anchor="middle">',
        "<title>Latency to commit against throughput</title>",
        f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="#fff"/>',
        *_grid(axes),
    ]
    for position, (engine, points) in enumerate(drawn.items()):
        colour = _COLOURS[position % len(_COLOURS)]
        left = _LEFT + position * (_RIGHT - _LEFT) // len(_COLOURS)
        parts.append(f'<g fill="{colour}" stroke="{colour}" stroke-width="2">')
        parts += _curve(axes, points)
        parts.append(f'<circle cx="{left + 4}" cy="24" r="4"/></g>')
        parts.append(f'<text x="{left + 14}" y="28" text-anchor="start">{escape(engine)}</text>')
    return "\n".join([*parts, "</svg>\n"])


def _grid(axes: _Axes) -> Iterator[str]:
    for step in range(axes.steps + 1):
        x = axes.x(step * axes.step_per_s)
        yield f'<path d="M{x} {_TOP}V{_BOTTOM}" stroke="#ddd"/>'
        yield f'<text x="{x}" y="{_BOTTOM + 18}">{step * axes.step_per_s:,}</text>'
    for power in range(axes.lowest_power, axes.highest_power + 1):
        y = axes.y(10**power)
        yield f'<path d="M{_LEFT} {y}H{_RIGHT}" stroke="#ddd"/>'
        yield f'<text x="{_LEFT - 6}" y="{y + 4}" text-anchor="end">{10**power:,}</text>'
    yield f'<text x="{(_LEFT + _RIGHT) // 2}" y="{_HEIGHT - 12}">committed tx/s</text>'
    yield (
        f'<text transform="translate(16 {(_TOP + _BOTTOM) // 2}) rotate(-90)">'
        "ms to commit (solid p50, dashed p99)</text>"
    )


def _curve(axes: _Axes, points: Sequence[Figures]) -> Iterator[str]:
    medians = [(axes.x(p.tx_per_s), axes.y(p.p50_ms)) for p in points if p.p50_ms]
    tails = [(axes.x(p.tx_per_s), axes.y(p.p99_ms)) for p in points if p.p99_ms]
    for line, style in ((medians, ""), (tails, ' stroke-width="1" stroke-dasharray="4 3"')):
        coordinates = " ".join(f"{x},{y}" for x, y in line)
        yield f'<polyline points="{coordinates}" fill="none"{style}/>'
    yield from (f'<circle cx="{x}" cy="{y}" r="2.5"/>' for x, y in medians)
