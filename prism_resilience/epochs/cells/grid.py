"""The cells into which the spent cost is cut, and the Poisson weights of the steps in each."""

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.model.timed.uniformised import HEADROOM, negligible
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arrays import Ints, Numbers, starts
from prism_resilience.numeric.poisson import poisson

REST = 1e-15
"""The Poisson weight that a pass leaves out, as a share of what it sums."""
MOST_CELLS = 200_000
_MOST_STEPS = 50_000_000
_STEPS_IN_A_CELL = 4_096
"""A cell with more on average is cut, so that the memory for its weights does not grow with the fastest rate."""
_MIDDLE_REST = 1e-6
"""The Poisson weight that is left out at a cell's middle, whose values only suggest choices."""


class Edge(NamedTuple):
    """Where `spent >= cost` begins to hold or, if it is `above`, where `spent > cost` does.

    The two differ, since a repair has spent exactly 0, or a sum of lumps, for as long as no cost has accrued.
    """

    cost: Fraction
    above: bool = False


START = Edge(Fraction(0))


class CellSteps(NamedTuple):
    """Per cell: the cost that a uniformised step stands for, and its run of `weight`, `middle` and `at_least`."""

    tick: Numbers
    first: Ints
    length: Ints
    weight: Numbers
    middle: Numbers
    """The chance of so many steps in the cell, and in its second half."""
    at_least: Numbers


@dataclass(frozen=True, eq=False)
class Cells:
    edges: tuple[Edge, ...]
    """From `START` on. The range ends at the last."""
    unit: Fraction | None
    """The edges repeat with this period, so that a lump leads from a cell to one of the same width."""

    @property
    def count(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def width(self) -> Numbers:
        return np.array([float(end.cost - start.cost) for start, end in pairwise(self.edges)])

    def before(self, edge: Edge) -> int:
        """How many cells lie before one of the edges."""
        return min(bisect_left(self.edges, edge), self.count)

    def within(self, bound: Fraction) -> int:
        """In how many cells a repair that ends is on time."""
        return self.before(Edge(bound, above=True))

    def shifts(self, lumps: Iterable[Fraction]) -> Ints:
        """Per lump, how many cells it passes."""
        return np.array([self.before(Edge(lump)) for lump in lumps], np.int64)

    def steps(self, fastest: float, rest: float, fewest: float = 0.0) -> CellSteps:
        """With at least `fewest` to a cell on average. All cells together leave out a weight of at most `rest`."""
        widths, kind = np.unique(self.width, return_inverse=True)
        rate = np.maximum(fastest * HEADROOM, np.divide(fewest, widths, out=np.zeros(len(widths)), where=widths > 0))
        each_rest = rest / 2 ** math.ceil(math.log2(self.count + 1))
        runs = [_weights(mean, each_rest) for mean in (rate * widths).tolist()]
        lengths = np.array([run.shape[1] for run in runs], np.int64)
        tick = np.divide(1, rate, out=np.zeros(len(rate)), where=rate > 0)
        weight, middle, at_least = np.hstack([*runs, np.zeros((3, 0))])
        return CellSteps(tick[kind], starts(lengths)[kind], lengths[kind], weight, middle, at_least)


def cells_with(edges: Iterable[Edge], lumps: Iterable[Fraction], fastest: float) -> Cells:
    """The fewest that have these edges. `fastest` is the most jumps per unit of cost."""
    wanted = sorted({START, *edges})
    last = wanted[-1]
    if (steps := fastest * float(last.cost)) > _MOST_STEPS:
        raise LimitError(
            f"the bound is {steps:.3g} times the stay in the fastest state of a repair, and the limit is "
            f"{_MOST_STEPS:,} times. Make the fastest steps instant"
        )
    within = [lump for lump in lumps if Edge(lump) < last]
    if not within:
        return Cells(tuple(_narrow(wanted, fastest)), None)
    unit = Fraction(math.gcd(*(each.numerator for each in within)), math.lcm(*(each.denominator for each in within)))
    period = sorted({Edge(each.cost % unit, each.above) for each in wanted})
    period = _narrow([*period, Edge(unit)], fastest)[:-1]
    periods = int(last.cost / unit) + 1
    if periods * len(period) > MOST_CELLS:
        raise LimitError(
            f"the costs of actions have the common unit {numeral(unit)}, which cuts the spent cost into "
            f"{periods * len(period):,} pieces, and the limit is {MOST_CELLS:,}. Round those costs to a coarser unit"
        )
    every = (Edge(turn * unit + each.cost, each.above) for turn in range(periods) for each in period)
    return Cells(tuple(each for each in every if each <= last), unit)


def rest_for(thresholds: Iterable[Fraction]) -> float:
    """The Poisson weight to leave out, so that a chance near any of these thresholds has its digits."""
    return min((negligible(each, 100 * REST) for each in thresholds), default=REST)


def cuts(start: Fraction, end: Fraction, pieces: int) -> list[Edge]:
    """Short decimals that cut an interval into about equal pieces."""
    width = (end - start) / pieces
    digit = Fraction(10) ** math.floor(math.log10(width / 4))
    return [Edge(round((start + piece * width) / digit) * digit) for piece in range(1, pieces)]


def _narrow(edges: list[Edge], fastest: float) -> list[Edge]:
    narrow = edges[:1]
    for start, end in pairwise(edges):
        if (pieces := math.ceil(fastest * float(end.cost - start.cost) / _STEPS_IN_A_CELL)) > 1:
            narrow += cuts(start.cost, end.cost, pieces)
        narrow.append(end)
    return narrow


@lru_cache(maxsize=256)
def _weights(mean: float, rest: float) -> Numbers:
    """The last three rows of `CellSteps`."""
    whole = poisson(mean, rest / 2)
    half = poisson(mean / 2, _MIDDLE_REST)
    weights = np.zeros((3, len(whole.exactly)))
    weights[0] = np.where(whole.fewer + whole.exactly > rest / 2, whole.exactly, 0)
    middle = np.where(half.fewer + half.exactly > _MIDDLE_REST, half.exactly, 0)[: len(whole.exactly)]
    weights[1, : len(middle)] = middle
    weights[:2] /= weights[:2].sum(axis=1, keepdims=True)
    weights[2] = whole.at_least
    return weights
