"""Schedulers that read the real spent cost: the engine of shared plans, on cells.

A "yes" rests on plans that are constant on the cells, and a "no" on schedulers that are told the number of steps in
each. The cells are split until the two agree.
"""

import math
import time
import warnings
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import partial
from typing import cast

import numpy as np

from prism_resilience.child.calling import current_deadline
from prism_resilience.epochs.cells.plans import CellPlans
from prism_resilience.epochs.cells.system import RepairSystem, repair_system, with_paying_marked
from prism_resilience.epochs.choosing import SAFEST
from prism_resilience.epochs.uncounted import uncounted_mdp
from prism_resilience.errors import LimitError, PrecisionError, ResilienceWarning
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import clockless
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING, fraction
from prism_resilience.numeric.arrays import Ints
from prism_resilience.numeric.decimals import rounded_up, threshold_below
from prism_resilience.progress import phase, report
from prism_resilience.synthesis.blocking import Likelihood, failing_errors, likelihood_under
from prism_resilience.synthesis.combinations import SHARED
from prism_resilience.synthesis.goal import FULL_ACCURACY, MOST_PLANS, Goal
from prism_resilience.synthesis.limits import Bottleneck, Feasibility, at_each_error, what_fails
from prism_resilience.synthesis.rounding import check_thresholds
from prism_resilience.synthesis.shared import Checked, solve_shared
from prism_resilience.synthesis.shared.cells import CellLayout, Resolution, View
from prism_resilience.synthesis.shared.layout import Requirements
from prism_resilience.synthesis.shared.mec import decomposition_of
from prism_resilience.synthesis.shared.part import SharedPart, largest_part
from prism_resilience.synthesis.shared.pooled import limits as pooled_limits
from prism_resilience.synthesis.shared.pooled.part import ending_part
from prism_resilience.synthesis.shared.pooled.staying import solve_pooled, viable_destinations
from prism_resilience.synthesis.solver import Effort, Feasible, Infeasible
from prism_resilience.synthesis.thresholds import threshold_tolerance
from prism_resilience.synthesis.time_limit import NO_HURRY, NO_SCHEDULER, NO_VERDICT, check_time, is_overdue
from prism_resilience.synthesis.timed.backend import Backend, in_source
from prism_resilience.synthesis.timed.refinement import DEFAULT_GAP, SHARE_OF_LOSS
from prism_resilience.synthesis.viability import HALF, with_threshold

SMALL = 2_000
_SMALL_GAP = 1e-5
_SMALL_TOLERANCE = Fraction(1, 1000)
"""With up to so many states, accuracy is cheap: the default gap, and the share of the usual range of a threshold."""
_FINER = 16
_MOST_REFINEMENTS = 9
"""For a verdict, each cuts the doubt by that factor, and there are at most so many."""
_DIGITS = 6
"""Of a threshold that a message suggests."""
_ADVISED_STATES = 100_000
_ADVISED_WORK = 100_000_000
"""Up to so many states, or transitions that a pass reads, a "no" takes the time to give advice."""
_NO_HURRY_SECONDS = 1e9


class TooCloseError(LimitError):
    """The finest cells leave a verdict open."""


def system_of(timed: TimedModel) -> RepairSystem:
    return repair_system(timed, uncounted_mdp(with_paying_marked(timed)))


def advice_without_choices(timed: TimedModel, promise: Promise, backend: Backend) -> "RealClockSearch | None":
    """For a "no" that transient analysis has found, unless that would take too long."""
    if not timed.jumps.exact and timed.source.transitions.count * (timed.fastest * promise.bound + 20) <= _ADVISED_WORK:
        with suppress(LimitError, PrecisionError):
            return RealClockSearch(timed, promise, backend)
    return None


class RealClockSearch:
    """Questions about promises whose bounds are those of one. The cells become finer from one to the next."""

    def __init__(
        self, timed: TimedModel, promise: Promise, backend: Backend, system: RepairSystem | None = None
    ) -> None:
        check_thresholds(promise)
        self._timed = timed
        self._promise = promise
        self._backend = backend
        self._is_small = timed.source.states <= SMALL
        with phase("unfold", backend.seconds):
            bounds = [each.bound for each in promise.requirements]
            self._resolution = Resolution(timed, system or system_of(timed), bounds, backend.limit)

    @property
    def model(self) -> RepairModel:
        return self._timed.jumps

    def solve(self, gap: float | None, ceiling: float | None) -> Feasible | Infeasible:
        """`gap` is a share of the largest payoff, and `ceiling` the best availability with no requirement."""
        if blocked := self.refutation(gap):
            return blocked
        largest = float(self.model.largest_payoff)
        aim = gap if gap is not None else self._default_gap(largest if ceiling is None else ceiling)
        found = self._optimum(Goal(aim, gap is None, current_deadline()), ceiling)
        while gap is None and not found.stopped_early and (finer := self._default_gap(found.upper_bound)) < aim:
            if found.upper_bound - found.evaluation.availability <= finer * largest:
                break
            aim = finer
            try:
                found = self._optimum(Goal(aim, is_default=True, deadline=current_deadline()), found.upper_bound)
            except (LimitError, PrecisionError, MemoryError):
                found = found._replace(stopped_early=True)
        achieved = float(found.evaluation.availability)
        high = found.upper_bound
        is_open = found.stopped_early and high - achieved > Goal(aim, gap is None).allowed(largest, high)
        if is_open and not is_overdue():
            _cannot_narrow(achieved, high, None if gap is None else largest)
        return Feasible(
            found.scheduler,
            found.evaluation,
            high,
            self._promise,
            self._effort(),
            clockless(self._timed),
            stopped_early=is_open and is_overdue(),
        )

    def refutation(self, gap: float | None) -> Infeasible | None:
        """Why the promise cannot be kept, or None if it can."""
        promise = self._promise
        with phase("viability", self._backend.seconds):
            try:
                if self.can_keep(promise):
                    return None
            except TooCloseError:
                raise self._too_close(gap) from None
            feasibility = Feasibility(
                lambda requirements: self.can_keep(replace(promise, requirements=requirements)),
                partial(self._obstacle, gap),
            )
            found = what_fails(feasibility, promise.requirements)
        is_wide = (found.highest or 0) - found.best_threshold > threshold_tolerance(found.best_threshold, gap)
        blocked = in_source(found, clockless(self._timed), self._effort())
        advice = self if self._timed.source.states <= _ADVISED_STATES else None
        return replace(blocked, advice=advice, stopped_early=is_wide and is_overdue())

    def can_keep(self, promise: Promise, refinements: int = _MOST_REFINEMENTS) -> bool:
        """Raises `TooCloseError` if so many refinements do not tell."""
        requirements = promise.requirements
        if promise.pooled:
            try:
                return self._feasibility(View.BOTH, pooled=True).can_meet(requirements)
            except PrecisionError as doubt:
                raise TooCloseError(str(doubt)) from None
        for turn in range(refinements + 1):
            with suppress(PrecisionError):
                if self._viable(View.PLANS, requirements).holds:
                    return True
            with suppress(PrecisionError):
                if not self._viable(View.BOUND, requirements).holds:
                    return False
            check_time(Goal(0, deadline=current_deadline()), NO_VERDICT)
            if turn == refinements or not self._refine():
                break
        raise TooCloseError("the threshold is too close to the best one to tell")

    def failing_errors(self, promise: Promise, obstacle: Bottleneck) -> Ints:
        return failing_errors(self.model, partial(largest_part, self._layout(View.PLANS)), promise, obstacle)

    def likelihood(self, promise: Promise, obstacle: Bottleneck) -> Likelihood:
        """Repairs keep to the choices with which the safest one begins."""
        blocked = replace(promise.requirements[obstacle.conflict[0]], threshold=HALF)
        part = largest_part(self._layout(View.PLANS), (blocked,))
        uncounted = part.uncounted
        policy = np.where(part.ending >= 0, part.ending, uncounted.choice_start[:-1])
        if self._timed.has_choices and self._resolution.cells.count:
            plans = cast(CellPlans, part.oracle().for_grid(blocked, np.array([[SAFEST]])).groups[0])
            decides = np.flatnonzero(plans.slot >= 0)
            policy[decides] = uncounted.choice_start[decides] + plans.pick[0, :, 0]
        start, error = uncounted.arrays.from_idle[[obstacle.path[0], obstacle.error]].tolist()
        return likelihood_under(part.unfolding, policy, obstacle.nodes, start, error)

    def _optimum(self, goal: Goal, ceiling: float | None) -> Checked:
        """If the rounds stall, the best that they have found, as if time had run out. `ceiling` is a known bound."""
        try:
            found = self._checked(goal)
        except PrecisionError:
            if goal.deadline < np.inf:
                raise
            found = self._checked(replace(goal, deadline=time.monotonic() + _NO_HURRY_SECONDS))
        high = np.inf if ceiling is None else ceiling + FULL_ACCURACY * float(self.model.largest_payoff)
        return found._replace(upper_bound=max(min(found.upper_bound, high), float(found.evaluation.availability)))

    def _checked(self, goal: Goal) -> Checked:
        requirements = self._promise.requirements
        seconds = self._backend.seconds
        limit = self._backend.limit
        if self._promise.pooled:
            with phase("viability", seconds):
                destinations = viable_destinations(ending_part(self._layout(View.BOTH), requirements), goal)
            assert destinations
            return solve_pooled(destinations, goal, limit, seconds)
        with phase("viability", seconds):
            viable, is_whole = self._agreed_part()
        check_time(goal, NO_SCHEDULER)
        found = solve_shared(viable, goal, MOST_PLANS, limit, seconds)
        # Its bound leaves out the schedulers that pass an error about which the cells leave doubt.
        return found if is_whole else found._replace(upper_bound=np.inf, stopped_early=True)

    def _agreed_part(self) -> tuple[SharedPart, bool]:
        """What is viable with plans on the cells, and whether no scheduler has more room, there or within the MECs."""
        requirements = self._promise.requirements
        viable = None
        for _ in range(_MOST_REFINEMENTS):
            with suppress(PrecisionError):
                if (found := self._viable(View.BOTH, requirements)).holds:
                    viable = found
                    if _have_same_room(viable, self._viable(View.BOUND, requirements)):
                        return viable, True
            if (viable and is_overdue()) or not self._refine():
                break
        if viable is None:
            raise self._too_close(None)
        return viable, False

    def _obstacle(self, gap: float | None, requirements: Requirements) -> Bottleneck:
        """With a best threshold that can be met, and a `highest` above which none can."""
        best = None
        highest = float(requirements[0].threshold)
        for _ in range(_MOST_REFINEMENTS):
            found = self._attained(requirements)
            if found and not found.ends:
                return found
            if found:
                best = found if best is None or found.best_threshold > best.best_threshold else best
                tolerance = threshold_tolerance(best.best_threshold, gap)
                if self._is_small and len(requirements) == 1 and not self._promise.pooled:
                    tolerance *= _SMALL_TOLERANCE
                highest = min(highest, self._highest(requirements, fraction(best.best_threshold) + tolerance / 2))
                if highest - best.best_threshold <= tolerance or is_overdue():
                    break
            if not self._refine():
                break
        if best is None:
            raise TooCloseError("the other requirements are too close to their limits to tell the best threshold")
        return replace(best, highest=max(highest, best.best_threshold))

    def _attained(self, requirements: Requirements) -> Bottleneck | None:
        """With plans on the present cells, or None if those cannot meet the other requirements."""
        feasibility = self._feasibility(View.PLANS, self._promise.pooled)
        if len(requirements) > 1 and not feasibility.can_meet(requirements[1:]):
            return None
        return feasibility.obstacle(requirements)

    def _highest(self, requirements: Requirements, tried: Fraction) -> float:
        """A threshold above which none can be met. If pooled, that is the one which is `tried`, or 1."""
        if self._promise.pooled:
            with suppress(TooCloseError):
                if tried < 1 and not self.can_keep(Promise(with_threshold(requirements, tried), pooled=True)):
                    return float(tried)
            return 1.0
        feasibility = self._feasibility(View.BOUND, pooled=False)
        if feasibility.can_meet(requirements):
            return 1.0
        found = feasibility.obstacle(requirements)
        highest = float(found.highest or found.best_threshold)
        return highest and min(math.nextafter(highest + FLOATING.tie * min(highest, 1 - highest), 1), 1.0)

    def _too_close(self, gap: float | None) -> LimitError:
        what = "the threshold is too close to the best one to tell"
        if self._promise.single is None:
            return LimitError(f"{what}. Move one of the thresholds a little")
        found = self._obstacle(gap, with_threshold(self._promise.requirements, Fraction(1)))
        best = numeral(threshold_below(found.best_threshold, _DIGITS))
        return LimitError(f"{what}: {best} can be met, and nothing above {found.highest!r} can")

    def _default_gap(self, availability: float) -> float:
        largest = float(self.model.largest_payoff)
        usual = _SMALL_GAP if self._is_small else DEFAULT_GAP
        if availability >= largest:
            return usual
        return min(usual, max(SHARE_OF_LOSS * (1 - availability / largest), 4 * FULL_ACCURACY))

    def _refine(self) -> bool:
        is_finer = self._timed.has_choices and self._resolution.refine(_FINER)
        report(f"cutting the spent cost into {self._resolution.cells.count:,} cells")
        return is_finer

    def _layout(self, view: View) -> CellLayout:
        return CellLayout(self._resolution, view)

    def _viable(self, view: View, requirements: Requirements) -> SharedPart:
        return largest_part(self._layout(view), requirements).viable()

    def _feasibility(self, view: View, pooled: bool) -> Feasibility:
        if pooled:
            return pooled_limits.feasibility(self._layout(view), replace(NO_HURRY, deadline=current_deadline()))
        return at_each_error(partial(largest_part, self._layout(view)))

    def _effort(self) -> Effort:
        return Effort(SHARED, *self._layout(View.BOTH).size(self._promise.requirements))


def _have_same_room(one: SharedPart, other: SharedPart) -> bool:
    def is_same(one: SharedPart, other: SharedPart) -> bool:
        return np.array_equal(one.usable, other.usable) and np.array_equal(one.slack, other.slack)

    return is_same(one, other) and is_same(*(decomposition_of(each).groups[0].part for each in (one, other)))


def _cannot_narrow(achieved: float, high: float, largest: float | None) -> None:
    """With a `--gap`, which is a share of `largest`, that is an error."""
    what = f"the optimum lies between {achieved:.12g} and {high:.12g}, and cannot be narrowed"
    if largest is None:
        warnings.warn(what, ResilienceWarning, stacklevel=2)
        return
    gap = rounded_up(Fraction(2 * (high - achieved) / largest), 2)
    raise LimitError(f"{what}.\n{f'With --gap {numeral(gap)}' if gap < 1 else 'Without --gap'} there is an answer")
