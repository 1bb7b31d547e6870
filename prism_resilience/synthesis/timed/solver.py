"""The `Solver` for continuous time. Its `Backend` says whether schedulers read a real clock or count ticks."""

from dataclasses import replace
from fractions import Fraction

from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.numeric.arrays import Number
from prism_resilience.synthesis.solver import Feasible, Infeasible, LeastBound, with_certainty
from prism_resilience.synthesis.solving import WarmStart
from prism_resilience.synthesis.thresholds import ThresholdRange
from prism_resilience.synthesis.timed import limits
from prism_resilience.synthesis.timed.backend import Backend
from prism_resilience.synthesis.timed.solving import solve_timed

_UNFOLDED_PER_STATE = 1000
_UNFOLDED_PER_STATE_BY_LUMPS = 10
"""The size of an unfolding is known only afterwards. These are usual, with ticks and without."""


class TimedSolver:
    has_clock = True

    def __init__(self, timed: TimedModel, backend: Backend) -> None:
        self._timed = timed
        self._backend = backend
        self.model = timed.jumps
        self.source = timed.plain

    def solve(self, promise: Promise, gap: float | None, start: WarmStart | None = None) -> Feasible | Infeasible:
        return solve_timed(self._timed, promise, gap, self._backend)

    def can_keep(self, promise: Promise) -> bool:
        return limits.can_keep(self._timed, promise, self._backend)

    def obstacle(self, promise: Promise, gap: float | None = None) -> Infeasible | None:
        return limits.refutation(self._timed, with_certainty(promise), self._backend, gap)

    def threshold_range(self, promise: Promise, gap: float | None) -> ThresholdRange:
        others = promise.requirements[1:]
        if others and not self.can_keep(replace(promise, requirements=others)):
            return ThresholdRange(0, 0)
        found = self.obstacle(promise)
        if found is None:
            return ThresholdRange(1, 1)
        assert found.highest is not None
        return ThresholdRange(found.obstacle.best_threshold, found.highest)

    def least_bound(self, promise: Promise) -> LeastBound | None:
        found = limits.least_bound(self._timed, promise, self._backend)
        return None if found is None else LeastBound(*found)

    def best_chance(self, error: int, bound: Fraction) -> Number:
        return limits.best_chance(self._timed, error, bound, self._backend)

    def is_within(self, bound: Fraction, most: int) -> bool:
        ticks = self._timed.fastest * float(bound) if self._timed.accrues else 0
        return max(_UNFOLDED_PER_STATE, ticks) * self.source.space.states <= most

    def exact_can_take_over(self, bound: Fraction, most: int) -> bool | None:
        if self._timed.accrues:
            return None
        return _UNFOLDED_PER_STATE_BY_LUMPS * self.source.space.states <= most
