"""A discrete model whose optimum no scheduler of the continuous-time one beats, even if it sees the clock.

Cut the cost that accrues into *cells*. On opening a cell, the scheduler is told how many ticks it will hold. From that
it can draw their places itself, and so do whatever one that sees the clock does: the jumps have the same law, and the
repair is on time in the same runs. Deadlines are hard here, in cells. Knowing only as far as the end of a cell
helps little, so the bound closes in about with the square of the number of cells.

All rounding favours the scheduler: bounds go up to whole cells, lumps go down, and each threshold drops by the chance
that some cell holds more ticks than are listed.
"""

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.copies import Copies
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.size import what_drives_work
from prism_resilience.model.timed.uniformised import HEADROOM, negligible, ticking
from prism_resilience.numeric.arrays import Ints, Rows, join_rows, take_rows
from prism_resilience.numeric.poisson import poisson

_UNLISTED = 1e-10
"""The share of the smaller of p and 1 - p by which a threshold drops."""
_FEWEST_TICKS = 4
"""In a cell, on average. More tell less about the next jump but take more states, and this is about the best trade."""
_FINER = 16
"""Cells may be this many times as many as asked for, if that makes lumps and bounds whole numbers of them."""


class Relaxation(NamedTuple):
    model: RepairModel
    promise: Promise
    origin: Ints
    """Per state, that of the source."""
    unlisted: float
    """By how much a chance of being on time may be higher in the source."""


class CellCounts(NamedTuple):
    """How many the largest bound has at least."""

    whole: int
    """If the bounds and lumps are whole numbers of them."""
    rounded: int
    """If not. What rounding gives away falls only in proportion, so these are more."""


def relaxation(timed: TimedModel, promise: Promise, cells: CellCounts, limit: int) -> Relaxation:
    """`limit` is on unfolded states."""
    cell = _cell(timed, promise, cells)
    tick_rate = max(timed.fastest * HEADROOM, _FEWEST_TICKS / float(cell))
    unlisted = min(negligible(each.threshold, _UNLISTED) for each in promise.requirements)
    rest = unlisted / (math.ceil(promise.bound / cell) + 1)
    count = poisson(tick_rate * float(cell), rest)
    # Counts too low to matter go up to the lowest that is listed. An empty cell stays possible, for the threshold 1.
    listed = np.union1d([0], np.flatnonzero(count.fewer + count.exactly > rest))
    chance = np.add.reduceat(count.exactly, np.append(0, listed[:-1] + 1))
    chance[-1] += max(1 - chance.sum(), 0)

    model = replace(ticking(timed, tick_rate), size_advice=what_drives_work(timed, promise.bound))
    copies = Copies(model, timed.repairing, len(count.exactly), limit)
    state = copies.state[copies.owner]
    left = copies.memory[copies.owner]
    opens = timed.paying[state] & (left == 0)
    moving = copies.branches(left - (timed.paying[state] & (left > 0)))
    opening = np.flatnonzero(opens)
    told = copies.number(np.repeat(state[opening], len(listed)), np.tile(listed, len(opening)))
    draws = Rows(np.arange(len(opening) + 1) * len(listed), told, np.tile(chance, len(opening)))
    branches = take_rows(
        join_rows([moving, draws]), np.where(opens, len(opens) + np.cumsum(opens) - 1, np.arange(len(opens)))
    )
    lumps, level = np.unique(model.cost, return_inverse=True)
    whole = np.array([min(int(lump * model.cost_unit / cell), 2**61) for lump in lumps.tolist()], np.int64)
    relaxed, state = copies.model(branches, whole[level][copies.choice] + opens, cell, opens, "ticks_left")

    origin = timed.origin[state]
    requirements = tuple(
        replace(
            each,
            bound=math.ceil(each.bound / cell) * cell,
            threshold=each.threshold - Fraction(unlisted) * (each.threshold < 1),
            errors=None if each.errors is None else each.errors[origin],
        )
        for each in promise.requirements
    )
    return Relaxation(relaxed, replace(promise, requirements=requirements), origin, unlisted)


def _cell(timed: TimedModel, promise: Promise, cells: CellCounts) -> Fraction:
    """The cost of a cell: one that measures the bounds and the lumps, unless that takes far more cells."""
    amounts = [each.bound for each in promise.requirements if each.bound] + [timed.jumps.cost_unit] * timed.has_lumps
    span = promise.bound or min(amounts, default=Fraction(1))
    common = Fraction(
        math.gcd(*(each.numerator for each in amounts)), math.lcm(*(each.denominator for each in amounts))
    )
    if span > common * max(_FINER * cells.whole, cells.rounded):
        return span / cells.rounded
    return common / math.ceil(common / span * cells.whole)
