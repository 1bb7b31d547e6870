"""What can be asked of a continuous-time model: the best threshold for a bound, and the least bound for a threshold."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.evaluation import pooled
from prism_resilience.analysis.permanent import single_repair
from prism_resilience.analysis.transient import PendingRepairs
from prism_resilience.child.calling import OutOfTime, current_deadline
from prism_resilience.errors import LimitError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.relaxation import relaxation
from prism_resilience.model.timed.uniformised import UniformisedModel, clockless
from prism_resilience.numeric.arrays import Number
from prism_resilience.numeric.bisection import first_true
from prism_resilience.numeric.decimals import last_digit, rounded_up
from prism_resilience.progress import report
from prism_resilience.scheduler.evaluation import Chances
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.storage import as_scheduler
from prism_resilience.synthesis.limits import BoundSearchOutOfTime
from prism_resilience.synthesis.solver import ANY_GAP, Infeasible
from prism_resilience.synthesis.time_limit import NO_HURRY, NO_VERDICT, check_time
from prism_resilience.synthesis.timed.backend import Backend
from prism_resilience.synthesis.timed.memoryless import always
from prism_resilience.synthesis.timed.real_clock import SMALL, RealClockSearch, TooCloseError, system_of
from prism_resilience.synthesis.timed.refinement import DEFAULT_GAP, MOST_TICKS, TickResolution
from prism_resilience.synthesis.timed.solving import can_end, refuse_exact, solve_timed

_DIGITS = 9
_ROUGH_DIGITS = 5
"""A least bound is rounded up to so many, or to the fewer where a finer clock would lower it anyway."""
_REFINEMENTS = 4
"""Of the cells of a real clock, for each bound that is tried."""
_SMALLEST = Fraction(1, 10**300)
_TICKS_FOR_A_CHANCE = 1000
"""In the bound, for a figure that only goes with a "no"."""


class BoundRange(NamedTuple):
    enough: Fraction
    too_little: Fraction
    """Nothing below this will do, even for a scheduler that sees the clock. It is `enough` where that is exact."""


def refutation(timed: TimedModel, promise: Promise, backend: Backend, gap: float | None = None) -> Infeasible | None:
    """Why the promise cannot be kept, or None if it can. Payoffs have no say in this, and may have no optimum."""
    if _reads_real_clock(timed, backend) and can_end(clockless(timed), backend):
        return RealClockSearch(timed, promise, backend).refutation(gap)
    unpaid = replace(timed, jumps=replace(timed.jumps, payoff=0 * timed.jumps.payoff))
    found = solve_timed(unpaid, promise, ANY_GAP if gap is None else gap, backend)
    return found if isinstance(found, Infeasible) else None


def can_keep(timed: TimedModel, promise: Promise, backend: Backend) -> bool:
    if _reads_real_clock(timed, backend):
        return RealClockSearch(timed, promise, backend).can_keep(promise)
    return refutation(timed, promise, backend) is None


def _reads_real_clock(timed: TimedModel, backend: Backend) -> bool:
    return backend.real_clock and timed.accrues and (timed.has_choices or timed.has_lumps) and not timed.jumps.exact


def best_chance(timed: TimedModel, error: int, bound: Fraction, backend: Backend) -> Number:
    """How likely the repair of one error can be made to be on time, if it need not always end."""
    uniformised = clockless(timed)
    if timed.accrues and not (timed.has_choices or timed.has_lumps):
        repairs = PendingRepairs(_only_scheduler(uniformised, backend))
        [(on_time, _)] = repairs.chances([bound])
        return float(on_time[repairs.errors == error][0])
    promise = Promise((Requirement(bound, Fraction(1)),))
    if timed.accrues:
        refuse_exact(timed)
        uniformised = backend.counting(timed, TickResolution(_TICKS_FOR_A_CHANCE).tick_rate(timed, bound), promise)
    own = int((uniformised.model.error & (uniformised.origin == error)).argmax())
    return backend.router(single_repair(uniformised.model, own)).best_threshold(uniformised.posed(promise))


def least_bound(timed: TimedModel, promise: Promise, backend: Backend) -> BoundRange | None:
    """The least bound of the first requirement for which the promise can be kept, or None if none suffices."""
    if not timed.accrues:
        least = backend.router(timed.jumps).least_bound(clockless(timed).posed(promise))
        return None if least is None else BoundRange(least, least)
    refuse_exact(timed)
    if _reads_real_clock(timed, backend):
        return _on_a_real_clock(timed, promise, backend)
    resolution = TickResolution()

    def asking(bound: Fraction) -> Promise:
        report(f"trying the bound {float(bound):g}")
        return promise.with_first(bound=bound)

    def suffices(bound: Fraction) -> bool:
        uniformised = backend.counting(timed, resolution.tick_rate(timed, asking(bound).bound), asking(bound))
        return backend.router(uniformised.model).can_keep(uniformised.posed(asking(bound)))

    def may_suffice(bound: Fraction) -> bool:
        relaxed = relaxation(timed, asking(bound), resolution.cells_for(timed, asking(bound).bound), backend.limit)
        return backend.router(relaxed.model).can_keep(relaxed.promise)

    if promise.requirements[0].threshold == 1:
        return _sure_bound(timed, suffices)
    if not _can_end(timed, promise, backend):
        return None
    if not (timed.has_choices or timed.has_lumps):
        return _without_choices(timed, promise, backend)
    if suffices(Fraction(0)):
        return BoundRange(Fraction(0), Fraction(0))
    found = _bisected(suffices, _bracket(suffices, Fraction(1 / timed.fastest), Fraction(1)), _ROUGH_DIGITS)
    if not timed.has_choices:
        return _bisected(suffices, found, _DIGITS)
    margin = Fraction(str(DEFAULT_GAP))
    try:
        while may_suffice(found.enough * (1 - margin)):
            if resolution.ticks >= MOST_TICKS:
                return found._replace(too_little=Fraction(0))
            resolution = resolution.next()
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


def _on_a_real_clock(timed: TimedModel, promise: Promise, backend: Backend) -> BoundRange | None:
    """The bound gets more digits for as long as the one just below it is proven to be too little."""
    system = system_of(timed)
    verdicts: dict[Fraction, bool | None] = {}

    def suffices(bound: Fraction) -> bool:
        if bound not in verdicts:
            report(f"trying the bound {float(bound):g}")
            asked = promise.with_first(bound=bound)
            try:
                check_time(replace(NO_HURRY, deadline=current_deadline()), NO_VERDICT)
                verdicts[bound] = RealClockSearch(timed, asked, backend, system).can_keep(asked, _REFINEMENTS)
            except TooCloseError:
                verdicts[bound] = None
            except OutOfTime:
                raise BoundSearchOutOfTime(judged(False), judged(True)) from None
        return bool(verdicts[bound])

    def judged(verdict: bool) -> list[Fraction]:
        return [bound for bound, own in verdicts.items() if own is verdict]

    if promise.requirements[0].threshold == 1:
        return _sure_bound(timed, suffices)
    if not _can_end(timed, promise, backend):
        return None
    if suffices(Fraction(0)):
        return BoundRange(Fraction(0), Fraction(0))
    found = _bracket(suffices, rounded_up(Fraction(1 / timed.fastest), 1), Fraction(1))
    most_digits = _DIGITS if timed.source.states <= SMALL or not timed.has_choices else _ROUGH_DIGITS
    for digits in range(_ROUGH_DIGITS, most_digits + 1, 2):
        found = _bisected(suffices, found, digits)
        if verdicts.get(found.too_little) is None:
            break
    step = found.enough - found.too_little
    while found.enough - step > max(judged(False), default=0):
        suffices(found.enough - step)
        step *= 4
    return BoundRange(min(judged(True)), max(judged(False), default=Fraction(0)))


def _can_end(timed: TimedModel, promise: Promise, backend: Backend) -> bool:
    """Where the rest can be kept and repairs can end, a large enough bound is missed as rarely as one likes."""
    if others := promise.requirements[1:]:
        return can_keep(timed, replace(promise, requirements=others), backend)
    return can_end(clockless(timed), backend)


def _sure_bound(timed: TimedModel, suffices: Callable[[Fraction], bool]) -> BoundRange | None:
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
    least = first_true(lambda units: suffices(units * unit), low, high) * unit
    return BoundRange(least, least)


def _without_choices(timed: TimedModel, promise: Promise, backend: Backend) -> BoundRange:
    """The chances are smooth in the bound, so few evaluations find it."""
    from scipy.optimize import brentq

    uniformised = clockless(timed)
    scheduler = _only_scheduler(uniformised, backend)
    repairs = PendingRepairs(scheduler)
    frequencies = scheduler.chain.error_frequencies() if promise.pooled else None
    first = uniformised.posed(promise).requirements[0]

    def slack(bound: float) -> float:
        report(f"trying the bound {bound:g}")
        [(on_time, miss)] = repairs.chances([Fraction(bound)])
        own = Chances(first.applies(repairs.errors), on_time, miss)
        return float((pooled(own, frequencies) if frequencies else own).slack(first.threshold).min(initial=1))

    if slack(0) >= 0:
        return BoundRange(Fraction(0), Fraction(0))
    low = 0.0
    high = 1 / timed.fastest
    while slack(high) < 0:
        low = high
        high = 4 * high
    root = Fraction(brentq(slack, low, high, xtol=float(_SMALLEST), rtol=1e-12))
    enough = rounded_up(root * (1 + Fraction(1, 10**11)), _DIGITS)
    return BoundRange(enough, enough - 2 * last_digit(root, _DIGITS))


def _only_scheduler(uniformised: UniformisedModel, backend: Backend) -> Scheduler:
    """For a model with no choices."""
    return as_scheduler(always(uniformised, np.zeros(uniformised.model.space.states, np.int64), backend), uniformised)


def _bracket(suffices: Callable[[Fraction], bool], guess: Fraction, share: Fraction) -> BoundRange:
    """By ever longer steps from `guess`, the first of `share` of it. 0 does not suffice, and some bound does."""
    is_enough = suffices(guess)
    while True:
        other = rounded_up(guess / (1 + share) if is_enough else guess * (1 + share), _DIGITS)
        if other < _SMALLEST or suffices(other) != is_enough:
            return BoundRange(max(guess, other), min(guess, other))
        guess = other
        share = min(3 * share, Fraction(1))


def _bisected(suffices: Callable[[Fraction], bool], between: BoundRange, digits: int) -> BoundRange:
    """The least bound of so many digits that suffices."""
    step = last_digit(between.too_little, digits)
    low = math.floor(between.too_little / step)
    high = math.ceil(between.enough / step)
    steps = first_true(lambda count: suffices(count * step), low, high)
    return BoundRange(steps * step, (steps - 1) * step)
