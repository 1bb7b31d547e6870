"""What can be asked of a continuous-time model: the best threshold for a bound, and the least bound for a threshold."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.evaluation import pooled
from prism_resilience.analysis.transient import PendingRepairs
from prism_resilience.errors import LimitError
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.foresight import foresight
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.twin import clockless
from prism_resilience.progress import report
from prism_resilience.scheduler.evaluation import Chances
from prism_resilience.scheduler.storage import as_scheduler
from prism_resilience.synthesis.timed.memoryless import always
from prism_resilience.synthesis.timed.refinement import DEFAULT_GAP, MOST_TICKS, Resolution
from prism_resilience.synthesis.timed.solving import TimedObstacle, can_end, refuse_exact, solve_timed
from prism_resilience.synthesis.timed.twins import Engines

_DIGITS = 9
_ROUGH_DIGITS = 5
"""A least bound is rounded up to so many, or to the fewer where a finer clock would lower it anyway."""
_SMALLEST = Fraction(1, 10**300)
_ANY_GAP = 0.99


class LeastBound(NamedTuple):
    enough: Fraction
    too_little: Fraction
    """Nothing below this will do, even for a scheduler that sees the clock. It is `enough` where that is exact."""


def can_keep(timed: TimedModel, promise: Promise, engines: Engines) -> bool:
    return _obstacle(timed, promise, engines) is None


def _obstacle(timed: TimedModel, promise: Promise, engines: Engines) -> TimedObstacle | None:
    """Payoffs have no say in this, and may have no optimum."""
    unpaid = replace(timed, jumps=replace(timed.jumps, payoff=0 * timed.jumps.payoff))
    found = solve_timed(unpaid, promise, _ANY_GAP, engines)
    return found if isinstance(found, TimedObstacle) else None


def best_threshold(timed: TimedModel, promise: Promise, engines: Engines) -> TimedObstacle | None:
    """What keeps the first threshold below 1 while the other requirements hold, if anything does."""
    first, *others = promise.requirements
    # A "no" speaks of the last requirement in a conflict.
    sure = replace(promise, requirements=(*others, replace(first, threshold=Fraction(1))))
    return _obstacle(timed, sure, engines)


def least_bound(timed: TimedModel, promise: Promise, engines: Engines) -> LeastBound | None:
    """The least bound of the first requirement for which the promise can be kept, or None if none suffices."""
    if not timed.accrues:
        least = engines.router(timed.jumps).least_bound(clockless(timed).posed(promise))
        return None if least is None else LeastBound(least, least)
    refuse_exact(timed)
    resolution = Resolution()
    first = promise.requirements[0]

    def asking(bound: Fraction) -> Promise:
        report(f"trying the bound {float(bound):g}")
        return replace(promise, requirements=(replace(first, bound=bound), *promise.requirements[1:]))

    def suffices(bound: Fraction) -> bool:
        twin = engines.counting(timed, resolution.tick_rate(timed, asking(bound).bound), asking(bound))
        return engines.router(twin.model).can_keep(twin.posed(asking(bound)))

    def may_suffice(bound: Fraction) -> bool:
        relaxed = foresight(timed, asking(bound), resolution.cells_for(timed, asking(bound).bound), engines.limit)
        return engines.router(relaxed.model).can_keep(relaxed.promise)

    if first.threshold == 1:
        return _sure_bound(timed, suffices)
    if not _can_end(timed, promise, engines):
        return None
    if not (timed.has_choices or timed.has_lumps):
        return _without_choices(timed, promise, engines)
    if suffices(Fraction(0)):
        return LeastBound(Fraction(0), Fraction(0))
    found = _bisected(suffices, _bracket(suffices, Fraction(1 / timed.fastest), Fraction(1)), _ROUGH_DIGITS)
    if not timed.has_choices:
        return _bisected(suffices, found, _DIGITS)
    margin = Fraction(str(DEFAULT_GAP))
    try:
        while may_suffice(found.enough * (1 - margin)):
            if resolution.ticks > MOST_TICKS:
                return found._replace(too_little=Fraction(0))
            resolution = resolution.finer(4)
            if suffices(found.too_little):
                found = _bisected(suffices, _bracket(suffices, found.too_little, margin), _ROUGH_DIGITS)
    except LimitError:
        return found._replace(too_little=Fraction(0))
    if may_suffice(found.too_little * (1 - margin / 100)):
        return found._replace(too_little=found.enough * (1 - margin))
    # The clock hardly matters, so more digits mean something.
    proven = found.too_little * (1 - margin / 100)
    found = _bisected(suffices, found, _DIGITS)
    close = found.enough * (1 - Fraction(1, 10 ** (_DIGITS - 2)))
    return found._replace(too_little=proven if may_suffice(close) else close)


def _can_end(timed: TimedModel, promise: Promise, engines: Engines) -> bool:
    """Where the rest can be kept and repairs can end, a large enough bound is missed as rarely as one likes."""
    if others := promise.requirements[1:]:
        return can_keep(timed, replace(promise, requirements=others), engines)
    return can_end(clockless(timed), engines)


def _sure_bound(timed: TimedModel, suffices: Callable[[Fraction], bool]) -> LeastBound | None:
    """A sure repair keeps out of states whose cost accrues, and has no need to pay a lump in any state twice."""
    unit = timed.jumps.cost_unit
    most = int(timed.jumps.cost.max()) * int(timed.repairing.sum())
    low = -1
    high = 0
    while not suffices(high * unit):
        if high >= most:
            return None
        low = high
        high = 2 * high + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle * unit) else (middle, high)
    return LeastBound(high * unit, high * unit)


def _without_choices(timed: TimedModel, promise: Promise, engines: Engines) -> LeastBound:
    """The chances are smooth in the bound, so few evaluations find it."""
    from scipy.optimize import brentq

    twin = clockless(timed)
    scheduler = as_scheduler(always(twin, np.zeros(twin.model.space.states, np.int64), engines), twin)
    repairs = PendingRepairs(scheduler)
    frequencies = scheduler.chain.error_frequencies() if promise.pooled else None
    first = twin.posed(promise).requirements[0]

    def slack(bound: float) -> float:
        report(f"trying the bound {bound:g}")
        [(on_time, miss)] = repairs.chances([Fraction(bound)])
        own = Chances(first.applies(repairs.errors), on_time, miss)
        return float((pooled(own, frequencies) if frequencies else own).slack(first.threshold).min(initial=1))

    if slack(0) >= 0:
        return LeastBound(Fraction(0), Fraction(0))
    low = 0.0
    high = 1 / timed.fastest
    while slack(high) < 0:
        low = high
        high = 4 * high
    root = Fraction(brentq(slack, low, high, xtol=float(_SMALLEST), rtol=1e-12))
    enough = _rounded_up(root * (1 + Fraction(1, 10**11)), _DIGITS)
    return LeastBound(enough, enough - 2 * _last_digit(root, _DIGITS))


def _bracket(suffices: Callable[[Fraction], bool], guess: Fraction, share: Fraction) -> LeastBound:
    """By ever longer steps from `guess`, the first of `share` of it. 0 does not suffice, and some bound does."""
    is_enough = suffices(guess)
    while True:
        other = _rounded_up(guess / (1 + share) if is_enough else guess * (1 + share), _DIGITS)
        if other < _SMALLEST or suffices(other) != is_enough:
            return LeastBound(max(guess, other), min(guess, other))
        guess = other
        share = min(3 * share, Fraction(1))


def _bisected(suffices: Callable[[Fraction], bool], between: LeastBound, digits: int) -> LeastBound:
    """The least bound of so many digits that suffices."""
    step = _last_digit(between.too_little, digits)
    low = math.floor(between.too_little / step)
    high = math.ceil(between.enough / step)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle * step) else (middle, high)
    return LeastBound(high * step, low * step)


def _rounded_up(amount: Fraction, digits: int) -> Fraction:
    step = _last_digit(amount, digits)
    return math.ceil(amount / step) * step


def _last_digit(amount: Fraction, digits: int) -> Fraction:
    return Fraction(10) ** (math.floor(math.log10(amount)) + 1 - digits)
