"""How an export counts the cost of a repair.

PRISM's default engine goes through every value that a variable is declared with, and its ints have 32 bits. So the
counter is kept short: it counts in a larger unit, stops at the most that a repair spends, or numbers the totals.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.language.syntax import Binary, Conditional, Expression, Literal
from prism_resilience.numeric.arrays import Ints, owners
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.memory import Memory

_SHORT = 1_000
"""A counter with no more values than this is left as it is."""
_SPARSE = 8
"""The totals are numbered if fewer than one value in this many occurs."""
_MAX_COUNT = 10**14
"""Up to here a few roundings of a double stay below half a unit."""


class CostCounter(NamedTuple):
    unit: Fraction
    allowed: int
    """The largest count that is on time."""
    cap: int
    """Where counting stops."""
    totals: Ints | None = None
    """In units, what each count below the cap stands for, if not for itself."""
    successors: Sequence[Sequence[int]] = ()
    """With `totals`, the counts below the cap that follow each in one step, in ascending order."""

    def highest_within(self, bound: Fraction) -> int:
        units = int(bound / self.unit)
        count = units if self.totals is None else int(np.searchsorted(self.totals, units, "right")) - 1
        return min(count, self.allowed)

    def of(self, spent: Ints, memory: Memory) -> Ints:
        """The count for each of the scheduler's own values of the spent cost."""
        units = memory.units(spent) * int(memory.unit / self.unit)
        return np.minimum(units, self.cap) if self.totals is None else np.searchsorted(self.totals, units)

    def looked_up(self, count: Expression, cost: Expression) -> Expression:
        """The number of the total after a step. One that is not listed is rounded up, so no cost is overlooked."""
        assert self.totals is not None
        totals = [Fraction(total) for total in self.totals.tolist()]

        def after(now: int) -> Expression:
            later = self.successors[now]
            total = Binary("+", Literal(totals[now]), cost) if now else cost
            limits = [Literal(totals[each] + Fraction(1, 2)) for each in later]
            return _search(total, limits, [*map(Literal, later), Literal(self.cap)])

        counts = range(self.cap)
        return _search(count, [*map(Literal, counts)], [*map(after, counts), Literal(self.cap)])


def counter_of(controlled: Controlled) -> CostCounter:
    memory = controlled.memory
    bound = controlled.promise.bound
    for unit in (Fraction(1, memory.unit.denominator), memory.unit):
        if (cap := int(memory.overrun * memory.unit / unit)) <= _SHORT:
            return CostCounter(unit, int(bound / unit), cap)
    allowed = int(bound / memory.unit)
    before, after = _steps(controlled)
    counted = (before >= 0) & (after < memory.overrun)
    totals = np.union1d(after[counted], [0])
    if (most := int(totals[-1])) >= _MAX_COUNT:
        raise LimitError(
            f"A repair spends up to {most:,} times the unit of cost, and a PRISM file can count to {_MAX_COUNT:,}. "
            "Round the costs, or export the chain as .drn or .umb."
        )
    if most < max(_SHORT, _SPARSE * len(totals)):
        # A bound that no repair comes near is lowered to the most that one spends. That can only make a check stricter.
        return CostCounter(memory.unit, min(most, allowed), most + 1)
    steps = np.unique(np.searchsorted(totals, before[counted]) * len(totals) + np.searchsorted(totals, after[counted]))
    now, later = np.divmod(steps, len(totals))
    successors = [each.tolist() for each in np.split(later, np.searchsorted(now, np.arange(1, len(totals))))]
    return CostCounter(memory.unit, int(np.searchsorted(totals, allowed, "right")) - 1, len(totals), totals, successors)


def _steps(controlled: Controlled) -> tuple[Ints, Ints]:
    """What is spent before and after each step that the scheduler takes, and perhaps some more."""
    table = controlled.scheduler.concise_table
    before = table.at.spent[owners(table.decision.start)]
    cost = controlled.repair.cost[table.decision.column]
    if table.onward:
        before, cost = (each.ravel() for each in np.meshgrid(controlled.scheduler.totals, np.unique(cost)))
    return before, before + cost


def _search(value: Expression, limits: Sequence[Expression], results: Sequence[Expression]) -> Expression:
    """The result that goes with the first limit that `value` is within, or else the last."""
    if not limits:
        return results[0]
    middle = (len(limits) - 1) // 2
    return Conditional(
        Binary("<=", value, limits[middle]),
        _search(value, limits[:middle], results[: middle + 1]),
        _search(value, limits[middle + 1 :], results[middle + 1 :]),
    )
