"""The master for errors with one requirement. It has a *grid* of multipliers, each with its best plan.

The risk falls along the grid. An error draws between the two neighbours whose risks lie either side of the budget, and
so meets the threshold exactly.

Each region has a grid of its own, and one plan serves a multiplier of each. So errors whose repairs never meet need no
more plans than one of them does.
"""

from dataclasses import dataclass, replace

import numpy as np

from prism_resilience.epochs.choosing import SAFEST
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Numbers, owners, starts
from prism_resilience.synthesis.shared.layout import ErrorClass
from prism_resilience.synthesis.shared.master import Draws, Mixtures
from prism_resilience.synthesis.shared.oracle import Oracle, budgets

_MOST_PIECES = 7


@dataclass(frozen=True, eq=False)
class Grid:
    errors: ErrorClass
    multipliers: Numbers
    """A row per region, ascending to `SAFEST`. A region that needs fewer than another repeats its first."""

    @property
    def plans(self) -> int:
        return int(self.multipliers.shape[1])

    def relaxed(self, oracle: Oracle) -> Numbers:
        return self.mix(replace(oracle, records=False)).relaxed

    def mix(self, oracle: Oracle) -> "Brackets":
        places, (requirement,) = self.errors
        best = oracle.for_grid(requirement, self.multipliers)
        value, risk = (each if len(places) == len(each) else each[places] for each in best.own)
        budget = budgets(self.errors.requirements)[0]
        near = FLOATING.tie * abs(budget)
        each = np.arange(len(places))

        is_enough = risk <= budget + near
        is_enough[:, -1] = True
        safe = is_enough.argmax(axis=1)
        risky = np.maximum(safe - 1, 0)
        saved = risk[each, risky] - risk[each, safe]
        lost = value[each, risky] - value[each, safe]
        mixes = (saved > 0) & (risk[each, safe] < budget - near)
        # This chance may be tiny, so it is the one that is worked out.
        daring = np.divide(budget - risk[each, safe], saved, out=np.zeros(len(each)), where=mixes)
        mixed = value[each, safe] + daring * lost

        region = oracle.region[oracle.uncounted.roots[places]] * (len(self.multipliers) > 1)

        def bound(value: Numbers, risk: Numbers) -> Numbers:
            bounds = value[:, :-1] - self.multipliers[region, :-1] * (risk[:, :-1] - budget)
            # With no slack, only the choices that add no risk are left, and the last plan is the best among those.
            least = np.where(risk[:, -1] >= budget - near, value[:, -1], bounds.min(axis=1, initial=np.inf))
            return np.asarray(np.maximum(least, mixed))

        own = bound(value, risk)
        relaxed = bound(*(each[places] for each in best.bounding)) if best.bounding else own
        loss = np.minimum(own, relaxed) - mixed
        slope = np.divide(lost, saved, out=np.zeros(len(each)), where=saved > 0)

        bracket = np.column_stack((np.where(mixes, risky, safe), safe))
        draws = Draws(places, list(best.groups), np.argsort(best.order)[bracket], np.column_stack((daring, 1 - daring)))
        return Brackets(draws, relaxed, loss, self, best.order, region, slope, shortfall=np.maximum(relaxed - own, 0))


def first_grid(errors: ErrorClass, regions: int) -> Grid:
    """With the best plan that ignores the risk, and the safest."""
    is_sure = budgets(errors.requirements)[0] == 0
    return Grid(errors, np.tile([SAFEST] if is_sure else [0.0, SAFEST], (regions, 1)))


@dataclass(frozen=True, eq=False)
class Brackets(Mixtures):
    """Each error draws a risky plan or else a safe one."""

    grid: Grid
    place: Ints
    """Per plan, that of its multiplier in the grid."""
    region: Ints
    slope: Numbers
    """Per error, the multiplier at which its two plans do equally well."""

    def stand_ins(self, count: int) -> Ints:
        return np.asarray(abs(self.place[:, None] - self.place[:count]).argmin(axis=1))

    def refined(self, weight: Numbers, allowed: float, drops: bool) -> Grid:
        multipliers = self.grid.multipliers.ravel()
        width = self.grid.plans
        first = np.arange(0, len(multipliers), width)
        risky, safe = (width * self.region[:, None] + self.place[self.draws.plan]).T
        kept = np.concatenate((first, first + width - 1, risky, safe)) if drops else np.arange(len(multipliers))
        weighed = weight * self.loss * (self.slope > 0)
        lost = np.bincount(safe, weighed, len(multipliers))
        if not lost.sum() > allowed:
            return replace(self.grid, multipliers=_by_region(kept // width, multipliers[kept]))

        # An interval that is cut in n loses about 1/n^2 as much. The fewest cuts go by the cube root.
        root = np.cbrt(lost)
        pieces = np.clip(np.rint(root * np.sqrt(root.sum() / max(allowed, FLOATING.tiny))), 1, _MOST_PIECES).astype(int)
        pieces[lost.argmax()] = max(pieces[lost.argmax()], 2)
        upper = np.flatnonzero(pieces > 1)
        slope = np.log(np.where(weighed > 0, self.slope, 1))
        middle = np.exp(np.bincount(safe, weighed * slope, len(multipliers))[upper] / lost[upper])
        interval, cuts = _cuts(multipliers[upper - 1], multipliers[upper], middle, pieces[upper])
        region = np.append(kept, upper[interval]) // width
        return replace(self.grid, multipliers=_by_region(region, np.append(multipliers[kept], cuts)))


def _cuts(low: Numbers, high: Numbers, middle: Numbers, pieces: Ints) -> tuple[Ints, Numbers]:
    """Multipliers that cut intervals into pieces of equal ratio, each with the place of its interval.

    The one that is nearest to the `middle`, where the errors' two plans do equally well, is moved there.
    """
    is_open = (low == 0) | (high == SAFEST)
    low = np.where(is_open, np.maximum(low, middle / 8), low)
    high = np.where(is_open, np.minimum(high, middle * 8), high)
    start = starts(pieces - 1)
    width = np.log(high / low) / pieces
    interval = owners(start)
    cuts = low[interval] * np.exp(width[interval] * (np.arange(start[-1]) - start[interval] + 1))
    nearest = np.rint(np.divide(np.log(middle / low), width, out=np.ones(len(width)), where=width > 0))
    cuts[start[:-1] + np.clip(nearest, 1, pieces - 1).astype(int) - 1] = middle
    return interval, np.minimum(cuts, SAFEST)


def _by_region(region: Ints, multiplier: Numbers) -> Numbers:
    """A row for each region, with its distinct multipliers in ascending order."""
    order = np.lexsort((multiplier, region))
    order = order[(np.diff(region[order], prepend=-1) != 0) | (np.diff(multiplier[order], prepend=-1) != 0)]
    start = starts(np.bincount(region[order]))
    place = np.maximum(start[1:, None] - np.arange(np.diff(start).max(), 0, -1), start[:-1, None])
    return np.asarray(multiplier[order[place]])
