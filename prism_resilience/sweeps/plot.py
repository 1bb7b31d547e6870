"""Draws a sweep: availability against the threshold, a curve for each bound, and beneath them where each is infeasible.

Of the threshold, the bound and the constants, the first that varies runs along the axis and the second makes the
curves. Any further ones make panels, whose titles give all that is fixed in them.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from prism_resilience.drawing import GREY, INK, RED, new_figure, tidy
from prism_resilience.numerals import show_value
from prism_resilience.sweeps.points import SweepPoint, swept_constants, task_of

_MOST_PANELS = 24
_MOST_LABELS = 10
_MARKERS = "os^Dv<>ph*"
_INFEASIBLE: dict[str, Any] = {"facecolor": "#f3f4f6", "edgecolor": "#b4b9c2", "hatch": "/////", "linewidth": 0}


class _Quantity(NamedTuple):
    symbol: str
    title: str
    of: Callable[[SweepPoint], Fraction | bool]

    def label(self, point: SweepPoint) -> str:
        return f"{self.symbol} = {show_value(self.of(point))}"


_THRESHOLD = _Quantity("p", "threshold p", lambda point: task_of(point).requirement.threshold)
_BOUND = _Quantity("R", "bound R", lambda point: task_of(point).requirement.bound)


class _Axis:
    """Places values evenly or, where thresholds crowd towards 1, by their number of nines."""

    def __init__(self, quantity: _Quantity, points: Sequence[SweepPoint]) -> None:
        self.quantity = quantity
        self.values = values = sorted({quantity.of(point) for point in points})
        misses = [1 - value for value in values if value < 1]
        self.by_nines = (
            quantity is _THRESHOLD
            and len(misses) > 2
            and misses[0] >= 20 * misses[-1]
            and misses[len(misses) // 2] <= misses[0] / 4
        )
        # Certainty has endless nines, so it stands a step beyond the rest.
        self._certainty = 1.2 * _nines(1 - misses[-1]) - 0.2 * _nines(values[0]) if self.by_nines else 1
        first = self.place(values[0])
        last = self.place(values[-1])
        margin = 0.04 * (last - first or 1)
        self.low = first - margin
        self.high = last + margin

    def place(self, value: Fraction | float) -> float:
        if not self.by_nines:
            return float(value)
        return self._certainty if value >= 1 else min(_nines(Fraction(value)), 0.99 * self._certainty)

    def mark(self, axes: Axes) -> None:
        axes.set_xlim(self.low, self.high)
        axes.set_xlabel(self.quantity.title + (" (spaced by its number of nines)" if self.by_nines else ""))
        if self.by_nines or len(self.values) <= 2:
            ticks = self.values[:1]
            for value in self.values:
                if self.place(value) - self.place(ticks[-1]) >= (self.high - self.low) / 12:
                    ticks.append(value)
            axes.set_xticks([self.place(value) for value in ticks], [show_value(value) for value in ticks])
        elif all(value.denominator == 1 for value in self.values):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _nines(threshold: Fraction | int) -> float:
    return math.log10(threshold.denominator) - math.log10(threshold.denominator - threshold.numerator)


def draw(
    points: Sequence[SweepPoint], asked: Fraction | None = None, width: float = 7.2, *, given: bool = False
) -> Figure:
    """`asked` is a threshold to mark, and `width` that of a single panel in inches.

    If `given`, the points are those of one scheduler, and not optima.
    """
    if not points:
        return new_figure(7, 4)
    every = [_THRESHOLD, _BOUND, *map(_constant, reversed(swept_constants(points)))]
    varying = [each for each in every if len({each.of(point) for point in points}) > 1]
    along, across, *others = [*varying, *(each for each in every if each not in varying)]
    panels = _grouped(points, varying[2:])
    columns = min(len(panels), 2 if len(panels) <= 4 else 3)
    shown = panels[:_MOST_PANELS]
    rows = math.ceil(len(shown) / columns)
    strip = 0.2 * min(len(_grouped(points, [across])), _MOST_LABELS) + 0.05
    figure = new_figure(width if columns == 1 else 4.4 * columns + 1.6, rows * ((3.7 if columns == 1 else 3.3) + strip))
    cells = figure.add_gridspec(rows, columns)
    axis = _Axis(along, points)
    styles = _styles(sorted({across.of(point) for point in points}))
    plots: list[Axes] = []
    for k, panel in enumerate(shown):
        cell = cells[k].subgridspec(2, 1, height_ratios=[3, strip], hspace=0)
        plot = figure.add_subplot(cell[0], sharey=plots[0] if plots else None)
        bars = figure.add_subplot(cell[1])
        curves = sorted(_grouped(panel, [across]), key=lambda curve: across.of(curve[0]))
        _draw_curves(plot, curves, axis, across, styles)
        plot.set_ylabel("availability" if given else "optimal availability")
        _draw_feasibility(bars, curves, axis, across, styles)
        plot.set_title(", ".join(each.label(panel[0]) for each in reversed(others)), fontsize=10)
        if asked is not None:
            plot.axvline(axis.place(asked), color=RED, linewidth=1, zorder=1.5, label="required")
        plots.append(plot)
    _draw_legend(figure, plots, points, given)
    if len(panels) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(panels):,} panels")
    return figure


def _constant(name: str) -> _Quantity:
    return _Quantity(name, name, lambda point: task_of(point).setting[name])


def _grouped(points: Sequence[SweepPoint], by: Sequence[_Quantity]) -> list[list[SweepPoint]]:
    groups: dict[object, list[SweepPoint]] = {}
    for point in points:
        groups.setdefault(tuple(each.of(point) for each in by), []).append(point)
    return list(groups.values())


def _styles(values: Sequence[object]) -> dict[object, dict[str, Any]]:
    """Colours that keep their order in grey, and markers that tell curves apart without colour."""
    shades = [0.82 * k / (len(values) - 1) for k in range(len(values))] if len(values) > 1 else [0.32]
    return {
        value: {"color": colormaps["viridis"](shades[k]), "marker": _MARKERS[k % len(_MARKERS)]}
        for k, value in enumerate(values)
    }


def _draw_curves(
    axes: Axes, curves: list[list[SweepPoint]], axis: _Axis, across: _Quantity, styles: dict[object, dict[str, Any]]
) -> None:
    tidy(axes)
    axis.mark(axes)
    axes.set_xlabel("")
    axes.tick_params(labelbottom=False, bottom=False)
    axes.ticklabel_format(axis="y", useOffset=False)
    unconstrained = {}
    for k, curve in enumerate(curves):
        curve.sort(key=axis.quantity.of)
        places = [axis.place(axis.quantity.of(point)) for point in curve]
        heights = [math.nan if point.availability is None else point.availability for point in curve]
        label = across.label(curve[0]) if _labelled(k, len(curves)) else None
        size = 4.5 if len(curve) <= 30 else 2
        axes.plot(places, heights, label=label, markersize=size, linewidth=1.5, **styles[across.of(curve[0])])
        pairs = zip(places, (point.unconstrained_availability for point in curve), strict=True)
        unconstrained[across.of(curve[0])] = [(place, best) for place, best in pairs if best is not None]
    _draw_unconstrained(axes, unconstrained, styles)
    if all(point.resilient is False and point.availability is None for curve in curves for point in curve):
        axes.text(0.5, 0.3, "no point is feasible", transform=axes.transAxes, ha="center", color=INK)


def _draw_unconstrained(
    axes: Axes, lines: dict[Any, list[tuple[float, float]]], styles: dict[object, dict[str, Any]]
) -> None:
    """One level for one model. Where the constants change it, a dashed line goes with each curve."""
    style: dict[str, Any] = {"linestyle": (0, (4, 3)), "linewidth": 1, "zorder": 1.5, "label": "unconstrained"}
    levels = {best for line in lines.values() for _, best in line}
    shared = len({tuple(line) for line in lines.values()}) == 1
    if len(levels) == 1:
        axes.axhline(levels.pop(), color=INK, **style)
        return
    for value, line in lines.items():
        if line:
            axes.plot(*zip(*line, strict=True), color=INK if shared else styles[value]["color"], **style)


def _draw_feasibility(
    axes: Axes, curves: list[list[SweepPoint]], axis: _Axis, across: _Quantity, styles: dict[object, dict[str, Any]]
) -> None:
    """A bar for each curve, hatched where no resilient scheduler exists."""
    tidy(axes)
    axis.mark(axes)
    axes.grid(False)
    axes.spines["left"].set_visible(False)
    for row, curve in enumerate(curves):
        for low, high, feasible in _stretches(curve, axis):
            look = {"color": styles[across.of(curve[0])]["color"], "alpha": 0.55} if feasible else _INFEASIBLE
            axes.barh(row, high - low, 0.72, low, **look)
        failed = [axis.place(axis.quantity.of(point)) for point in curve if point.failure]
        axes.scatter(failed, [row] * len(failed), 22, RED, marker="x", zorder=3)
    rows = [row for row in range(len(curves)) if _labelled(row, len(curves))]
    axes.set_yticks(rows, [across.label(curves[row][0]) for row in rows])
    axes.tick_params(axis="y", length=0, labelsize=8)
    axes.set_ylim(-0.6, len(curves) - 0.4)


def _stretches(curve: list[SweepPoint], axis: _Axis) -> list[tuple[float, float, bool]]:
    """Where a curve is feasible and where not. The best threshold is the true border; other borders lie half-way."""
    best = next((point.best_threshold for point in curve if point.best_threshold is not None), None)
    if axis.quantity is _THRESHOLD and best is not None:
        border = axis.high if best == 1 else min(max(axis.place(best), axis.low), axis.high) if best else axis.low
        return [(axis.low, border, True), (border, axis.high, False)]
    places = [axis.place(value) for value in axis.values]
    borders = [axis.low, *((a + b) / 2 for a, b in pairwise(places)), axis.high]
    known = {axis.quantity.of(point): point.resilient for point in curve}
    answers = (known.get(value) for value in axis.values)
    return [(borders[k], borders[k + 1], answer) for k, answer in enumerate(answers) if answer is not None]


def _labelled(k: int, count: int) -> bool:
    return k % math.ceil(count / _MOST_LABELS) == 0


def _draw_legend(figure: FigureBase, plots: list[Axes], points: Sequence[SweepPoint], given: bool) -> None:
    entries: dict[str, Any] = {}
    for axes in plots:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    entries["resilient" if given else "feasible"] = Patch(color=GREY, alpha=0.7, linewidth=0)
    entries["not resilient" if given else "infeasible"] = Patch(**_INFEASIBLE)
    if any(point.failure for point in points):
        entries["failed"] = plots[0].scatter([], [], 22, RED, marker="x")
    figure.legend(entries.values(), entries, loc="outside right upper", frameon=False, fontsize=9)
