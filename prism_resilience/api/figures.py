"""Turns the solvers' numbers into the plain ones of results."""

import math
from fractions import Fraction
from typing import Any

from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Chances, Evaluation
from prism_resilience.scheduler.shortfall import Shortfall


def plain(value: Fraction) -> float:
    """An int if the value is whole, as a bound mostly is."""
    return int(value) if value.denominator == 1 else float(value)


def amount(value: Number) -> float:
    """The nearest float that is 1 only if the value is."""
    return Shortfall(Fraction(1), 1 - fraction(value)).availability


def availability_fields(controlled: Controlled, upper_bound: Number | None = None) -> dict[str, Any]:
    """Those of a result. An upper bound that is the scheduler's own figure stays that."""
    raw = controlled.evaluation.availability
    own = controlled.availability
    fields = {"availability": own, "availability_exact": exactly(raw, controlled.model.exact)}
    if upper_bound is None:
        return fields
    highest = own if fraction(upper_bound) == fraction(raw) else amount(upper_bound)
    if not ((controlled.repair.payoff > 0) & (controlled.repair.durations == 0)).any():
        # A proof's allowance for rounding may have taken it past what any step pays.
        highest = min(highest, amount(controlled.repair.largest_payoff))
    return fields | {"upper_bound": max(own, highest)}


def chance(value: Number) -> float:
    """The nearest float that is 0 or 1 only if the value is."""
    exact = fraction(value)
    return min(max(float(exact), math.ulp(0)), math.nextafter(1, 0)) if 0 < exact < 1 else float(exact)


def attainable(value: Number) -> float:
    """A best threshold as a float that can be met: an exact one is rounded down."""
    rounded = chance(value)
    if not isinstance(value, float) and Fraction(repr(rounded)) > fraction(value):
        return math.nextafter(rounded, 0)
    return rounded


def sufficient(bound: Fraction) -> float:
    """A least bound as a number that suffices: 1/3 is rounded up."""
    rounded = plain(bound)
    return math.nextafter(rounded, math.inf) if Fraction(repr(rounded)) < bound else rounded


def best_threshold_fields(best: Number, highest: Number | None, exact: bool) -> dict[str, Any]:
    """Those of a result. `highest` is an upper bound, where `best` is not known to be the best."""
    return {
        "best_threshold": attainable(best),
        "best_threshold_exact": exactly(best, exact),
        "threshold_upper_bound": None if highest is None else max(attainable(best), float(highest)),
    }


def exactly(value: Number, exact: bool) -> Fraction | None:
    """The value if exact arithmetic gave it. A float is never passed off as a fraction."""
    return fraction(value) if exact and not isinstance(value, float) else None


def lowest_chance(evaluation: Evaluation) -> float:
    """The lowest chance of a repair on time, over all requirements."""
    return min(lowest_of(outcome.own) for outcome in evaluation.outcomes)


def lowest_of(chances: Chances) -> float:
    """Near 1 it is taken from the chance of a miss, which keeps its digits."""
    miss = fraction(chances.miss[chances.counts].max()) if chances.counts.any() else Fraction(0)
    return chance(1 - miss if miss < Fraction(1, 2) else chances.lowest)
