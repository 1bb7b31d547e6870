"""Moves a few numbers in a list of rules to the edge of resilience, and rounds them.

It is sequential linear programming: slopes come from differences, and each step stays in a region that shrinks where
they mislead.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from math import ceil, floor, log10
from typing import NamedTuple, TypeAlias

import numpy as np

from prism_resilience.numeric.arrays import Mask, Numbers

Point: TypeAlias = tuple[float, ...]

_STEPS = 6
_CORRECTIONS = 3
_MARGIN = 2e-4
"""The slack that a step aims for, so that it lands on the right side."""
_PRESSING = 200
"""How many of the least slacks a step looks at."""


class RuleFigures(NamedTuple):
    availability: float
    slack: Numbers
    """Of each requirement at each error, as a share of its budget."""
    resilient: bool


class _Slopes(NamedTuple):
    availability: Numbers
    slack: Numbers


class Tuner:
    """`measure` gives None where a point has no figures. Each number stays within `low` and `high`."""

    def __init__(
        self, measure: Callable[[Point], RuleFigures | None], low: Sequence[float], high: Sequence[float]
    ) -> None:
        self._measure = cache(measure)
        self._low = np.array(low, float)
        self._high = np.array(high, float)
        self._slopes: _Slopes | None = None

    def best(self, point: Point, reach: Numbers, enough: float) -> Point | None:
        """The best resilient point that is found nearby. A first step moves each number by at most its `reach`.

        It stops once a step promises less than `enough`.
        """
        free = np.ones(len(point), bool)
        for _ in range(_STEPS if self._measure(point) else 0):
            self._slopes = self._slopes_at(point, reach / 50)
            for _ in range(3):
                moved = self._step(point, free, reach)
                if self._is_resilient(point) and self._slopes.availability @ np.subtract(moved, point) < enough:
                    return point
                moved = self._corrected(moved, free, reach / 2)
                if self._rank(moved) > self._rank(point):
                    break
                reach = reach / 3
            else:
                break
            reach = reach * np.where(abs(np.subtract(moved, point)) > 0.9 * reach, 1.5, 1)
            point = moved
        return point if self._is_resilient(point) else None

    def rounded(self, point: Point, tolerance: float, roundings: Callable[[float], Iterator[set[float]]]) -> Point:
        """A resilient point with each number in turn as round as it can be, for a loss of at most `tolerance` in all.

        After `best`, the numbers that are yet to come make up for it.
        """
        least = self._rank(point)[1] - tolerance
        free = np.full(len(point), self._slopes is not None)
        for k in range(len(point)):
            free[k] = False
            for values in roundings(point[k]):
                within = sorted(value for value in values if self._low[k] <= value <= self._high[k])
                tried = [self._with(point, k, value, free, least - tolerance) for value in within]
                best = max(filter(None, tried), key=self._rank, default=None)
                if best and self._rank(best) >= (True, least):
                    point = best
                    break
        return point

    def _with(self, point: Point, k: int, value: float, free: Mask, least: float) -> Point | None:
        """With another value for one number, unless the slopes say that it has less than the availability `least`."""
        if value == point[k]:
            return point
        moved = (*point[:k], value, *point[k + 1 :])
        if self._slopes and self._rank(point)[1] + self._slopes.availability[k] * (value - point[k]) < least:
            return None
        return self._corrected(moved, free, abs(np.array(point)) / 4) if free.any() else moved

    def _corrected(self, point: Point, free: Mask, reach: Numbers) -> Point:
        """Back to resilience, by the slopes that are known."""
        for _ in range(_CORRECTIONS):
            if self._measure(point) is None or self._is_resilient(point):
                break
            point = self._step(point, free, reach, gaining=False)
        return point

    def _step(self, point: Point, free: Mask, reach: Numbers, gaining: bool = True) -> Point:
        """To the least shortfall of slack, and among such points to the best or, unless `gaining`, to the nearest."""
        figures = self._measure(point)
        assert figures is not None
        assert self._slopes is not None
        slopes = self._slopes.slack * reach * free
        moving = slopes.any(axis=1)
        up = np.minimum((self._high - point) / np.maximum(reach, 1e-300), 1) * free
        down = np.minimum((point - self._low) / np.maximum(reach, 1e-300), 1) * free
        gain = self._slopes.availability * reach
        step = linear_step(gain, figures.slack[moving] - _MARGIN, slopes[moving], up, down, 1e-4 if gaining else 2)
        return tuple(float(f"{value:.6g}") for value in (point + reach * step).clip(self._low, self._high))

    def _slopes_at(self, point: Point, step: Numbers) -> _Slopes:
        here = self._measure(point)
        assert here is not None
        slopes = _Slopes(np.zeros(len(point)), np.zeros((len(here.slack), len(point))))
        for k, value in enumerate(point):
            other = float(f"{value + (step[k] if value + step[k] <= self._high[k] else -step[k]):.6g}")
            if other != value and (there := self._measure((*point[:k], other, *point[k + 1 :]))):
                slopes.availability[k] = (there.availability - here.availability) / (other - value)
                slopes.slack[:, k] = (there.slack - here.slack) / (other - value)
        return slopes

    def _is_resilient(self, point: Point) -> bool:
        return self._rank(point)[0]

    def _rank(self, point: Point) -> tuple[bool, float]:
        """Resilient points come by their availability, and after all others, which come by their least slack."""
        figures = self._measure(point)
        if figures is None:
            return False, -np.inf
        return figures.resilient, figures.availability if figures.resilient else float(figures.slack.min(initial=1))


def linear_step(
    gain: Numbers, slack: Numbers, slopes: Numbers, up: Numbers, down: Numbers, drag: float = 1e-4
) -> Numbers:
    """The step within `up` and `down` after which `slack` falls short least, and among those the one with most gain.

    `slopes` has a row per slack. A unit of any move costs `drag` times the largest gain.
    """
    if len(gain) == 1:
        return _along_a_line(float(gain[0]) * (drag < 1), slack, slopes[:, 0], float(up[0]), float(down[0]))
    from scipy.optimize import linprog

    at_worst = slack + np.minimum(slopes * up, -slopes * down).sum(axis=1)
    rows = np.flatnonzero(at_worst < 0)
    rows = rows[np.argsort(slack[rows] / (slack[rows] - at_worst[rows] + 1e-300), kind="stable")[:_PRESSING]]
    gain = gain / (abs(gain).max() or 1)
    scale = max(abs(slopes[rows]).max(initial=0), 1e-300)
    # The variables are the moves up, the moves down and the shortfall.
    moves = linprog(
        np.concatenate((drag - gain, drag + gain, [1e6])),
        np.hstack((-slopes[rows] / scale, slopes[rows] / scale, -np.ones((len(rows), 1)))),
        (slack[rows] / scale).clip(-1e6),
        bounds=[(0, max(most, 0)) for most in (*up, *down)] + [(0, None)],
    ).x
    return np.zeros(len(gain)) if moves is None else np.asarray(moves[: len(gain)] - moves[len(gain) : -1])


def _along_a_line(gain: float, slack: Numbers, slope: Numbers, up: float, down: float) -> Numbers:
    """`linear_step` in one number, which is asked for too often to set up a linear program."""
    least = (-slack[slope > 0] / slope[slope > 0]).max(initial=-np.inf)
    most = (-slack[slope < 0] / slope[slope < 0]).min(initial=np.inf)
    wanted = np.sign(gain) * (up + down)
    step = (least + most) / 2 if least > most else min(max(wanted, least), most)
    return np.array([min(max(step, -down), up)])


def round_numbers(value: float) -> Iterator[set[float]]:
    """The numbers on either side, ever less round: for 237 these are 200 and 300, 200 and 250, 230 and 240, ..."""
    power = floor(log10(value)) if value > 0 else 0
    for digits in range(5):
        for step in (10.0 ** (power - digits), 10.0 ** (power - digits) / 2):
            yield {float(f"{side(round(value / step, 9)) * step:.9g}") for side in (floor, ceil)}
