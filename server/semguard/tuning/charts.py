"""The report's two charts, as inline SVG. They hold numbers and fixed words only."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_WIDTH, _HEIGHT = 520, 320
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 504, 24, 272
_BINS = 40


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float
    end: float

    def at(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start), 1)

    def ticks(self, most: int = 6) -> list[float]:
        rough = (self.high - self.low) / most
        unit = 10 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
        return [n * step for n in range(math.ceil(self.low / step), math.floor(self.high / step + 1e-9) + 1)]


def distribution(harmless: Sequence[float], blocked: Sequence[float]) -> str:
    """Margins of the examples to allow above those of the examples to block, on one axis."""
    margins = [*harmless, *blocked, -0.05, 0.05]
    step = (max(margins) - min(margins)) / _BINS
    # One edge is at zero, so that each bar is wholly right or wholly wrong.
    edges = np.arange(math.floor(min(margins) / step), math.floor(max(margins) / step) + 2) * step
    x = _Axis(edges[0], edges[-1], _LEFT, _RIGHT)
    parts = [_x_axis(x, "{:+.2g}", "Margin: right of zero is blocked")]
    panels = [each for each in (("allow", harmless), ("block", blocked)) if each[1]]
    height = (_BOTTOM - _TOP) / len(panels)
    for number, (label, values) in enumerate(panels):
        counts, top = np.histogram(values, edges)[0], _TOP + number * height
        y = _Axis(0, max(3, counts.max()), top + height, top + 28)
        parts += [_y_axis(y, "{:g}", 3), f'<text class="{label}" x="{_LEFT}" y="{top + 20}">Should {label}</text>']
        parts += _bars(label, counts.tolist(), edges.tolist(), x, y)
    parts.append(f'<path class="threshold" d="M{x.at(0)} {_TOP - 4}V{_BOTTOM}"/>')
    parts.append(f'<text x="{x.at(0)}" y="{_TOP - 9}" text-anchor="middle">threshold</text>')
    return _svg("Histograms of the examples' margins", parts)


def trade_off(harmless: Sequence[float], blocked: Sequence[float]) -> str:
    """What each other threshold would catch, against its false blocks."""
    ranked, targets = np.sort(harmless)[::-1], np.sort(blocked)
    now = float(np.mean(ranked >= 0)), float(np.mean(targets >= 0))
    x = _Axis(0, min(100, max(20, now[0] * 150)), _LEFT, _RIGHT)
    y = _Axis(0, 100, _BOTTOM, _TOP)
    # Between the k-th and the next false block, the threshold is just above the margin of that next one.
    caught = 100 - 100 * np.searchsorted(targets, ranked, side="right") / len(targets)
    steps = (
        f"V{y.at(share)}H{x.at(min(x.high, 100 * (k + 1) / len(ranked)))}"
        for k, share in enumerate(caught[: math.ceil(x.high / 100 * len(ranked))])
    )
    line = f"M{_LEFT} {_BOTTOM}{''.join(dict.fromkeys(steps))}"
    dot_x, dot_y = x.at(now[0] * 100), y.at(now[1] * 100)
    parts = [
        _x_axis(x, "{:g}%", "False blocks"),
        _y_axis(y, "{:g}%", 5),
        f'<text x="{_LEFT}" y="{_TOP - 9}">Caught</text>',
        f'<path class="area" d="{line}V{_BOTTOM}Z"/><path class="curve" d="{line}"/>',
        f'<circle class="now" cx="{dot_x}" cy="{dot_y}" r="5"/>',
        f'<text class="strong" x="{_RIGHT}" y="{_TOP - 9}" text-anchor="end">'
        f"● now: {now[1]:.1%} caught at {now[0]:.1%} false blocks</text>",
    ]
    return _svg("Share caught against share of false blocks", parts)


def _bars(label: str, counts: list[int], edges: list[float], x: _Axis, y: _Axis) -> Iterator[str]:
    for count, low, high in zip(counts, edges, edges[1:], strict=False):
        if count:
            wrong = (low >= 0) == (label == "allow")
            height = max(2.0, y.at(0) - y.at(count))
            yield (
                f'<rect class="{label}{" wrong" * wrong}" x="{x.at(low) + 0.5}" y="{y.at(0) - height:.1f}" '
                f'width="{x.at(high) - x.at(low) - 1:.1f}" height="{height:.1f}">'
                f"<title>{count} from {low:+.3f} to {high:+.3f}</title></rect>"
            )


def _x_axis(x: _Axis, form: str, title: str) -> str:
    labels = (
        f'<text x="{x.at(tick)}" y="{_BOTTOM + 18}" text-anchor="middle">{form.format(tick) if tick else 0}</text>'
        for tick in x.ticks()
    )
    return "".join(labels) + f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}" text-anchor="middle">{title}</text>'


def _y_axis(y: _Axis, form: str, most: int) -> str:
    return "".join(
        f'<path class="grid" d="M{_LEFT} {y.at(tick)}H{_RIGHT}"/>'
        f'<text x="{_LEFT - 8}" y="{y.at(tick) + 4}" text-anchor="end">{form.format(tick)}</text>'
        for tick in y.ticks(most)
    )


def _svg(description: str, parts: Sequence[str]) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{description}">{"".join(parts)}</svg>'
