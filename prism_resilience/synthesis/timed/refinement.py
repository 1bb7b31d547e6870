"""Closes in on the optimum: the model that counts ticks gives a scheduler, and the relaxation bounds all others."""

import math
import warnings
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from prism_resilience.child.calling import OutOfTime
from prism_resilience.errors import LimitError, PrecisionError, ResilienceWarning, SolverError
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.relaxation import CellCounts, relaxation
from prism_resilience.model.timed.size import what_drives_work
from prism_resilience.model.timed.uniformised import tick_rate_from
from prism_resilience.model.unfolding import out_of_memory
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Number
from prism_resilience.numeric.decimals import last_digit, rounded_up, threshold_below
from prism_resilience.progress import phase, report
from prism_resilience.synthesis.combinations import DEFAULT_ENGINE
from prism_resilience.synthesis.limits import Bottleneck
from prism_resilience.synthesis.solver import ANY_GAP, Feasible, Infeasible
from prism_resilience.synthesis.thresholds import threshold_tolerance
from prism_resilience.synthesis.time_limit import NO_VERDICT, is_overdue, out_of_time
from prism_resilience.synthesis.timed.backend import Backend

DEFAULT_GAP = 1e-3
SHARE_OF_LOSS = 1e-2
"""With no gap given, it is the least of: the first of the largest payoff, the first of the upper bound, and the second
of what is lost against the largest payoff."""
MOST_TICKS = 500_000
"""Refining stops before a bound holds more."""
_TRUSTED_FROM = 500
"""From so many ticks on, the width of the bracket tells how many more it would take."""
_ENGINE_SHARE = 1 / 8
_ENGINE_GAP = 1e-8
"""The share of the gap that an engine may leave on each discrete model, and the least share of the optimum that it
is asked for."""
_DIGITS = 6
"""Of a threshold that a message suggests."""
_QUICK = 20_000
"""Up to so many unfolded states, a best threshold is narrowed further than its `threshold_tolerance`."""
_MANY_COPIES = 200_000
_TICKS_IN_A_CELL = 16
"""The relaxation copies each state for each tick in a cell. Cells are cut down to so many copies, or so many ticks."""
_TICKS_IN_A_ROUNDED_CELL = 6


class TickResolution(NamedTuple):
    """The ticks in the bound that the scheduler counts, and the cells in it for the upper bound."""

    ticks: float = 48
    cells: int = 8

    def finer(self, factor: float) -> "TickResolution":
        """With about `factor` times the ticks, and cells to match."""
        factor = min(max(factor, 1.25), 16)
        return TickResolution(self.ticks * factor, math.ceil(self.cells * math.sqrt(factor)))

    def next(self) -> "TickResolution":
        """The step of every search for a threshold or a bound. What one search finds, the next can then meet."""
        return self.finer(4)._replace(ticks=min(4 * self.ticks, MOST_TICKS))

    def cells_for(self, timed: TimedModel, bound: Fraction) -> CellCounts:
        ticks = timed.fastest * float(bound)
        in_a_cell = max(_MANY_COPIES / int(timed.repairing.sum()), _TICKS_IN_A_CELL)
        whole = max(self.cells, math.ceil(ticks / in_a_cell))
        return CellCounts(whole, max(whole, math.ceil(self.ticks / _TICKS_IN_A_ROUNDED_CELL)))

    def tick_rate(self, timed: TimedModel, bound: Fraction) -> Fraction:
        return tick_rate_from(timed, self.ticks * timed.has_choices, bound) if bound else tick_rate_from(timed)


class Refinement:
    """`ceiling` is the best availability with no requirement."""

    def __init__(
        self, timed: TimedModel, promise: Promise, gap: float | None, ceiling: float, backend: Backend
    ) -> None:
        self._timed = timed
        self._promise = promise
        self._gap = gap
        self._backend = backend
        self._largest = float(timed.jumps.largest_payoff)
        self._upper = ceiling
        self._highest = 1.0
        """A proven upper bound on the threshold."""
        self._is_ruled_out = False
        """Whether it is proven that no scheduler keeps the promise."""
        self._tick_rate = Fraction(0)
        self._cells: CellCounts | None = None
        self._best = self._counted(TickResolution(), ceiling)

    def run(self) -> Feasible | Infeasible:
        resolution = TickResolution()
        before = (0.0, math.inf)
        try:
            while True:
                if self._excess() > 1:
                    self._bound_from_above(resolution.cells_for(self._timed, self._promise.bound))
                if (excess := self._excess()) <= 1:
                    return self._answer()
                ticks = self._ticks
                factor = _needed(before, (ticks, excess))
                before = (ticks, excess)
                resolution = self._finer(resolution, ticks, factor)
                if resolution.tick_rate(self._timed, self._promise.bound) != self._tick_rate:
                    self._best = max(self._best, self._counted(resolution, self._achieved), key=_merit)
        except OutOfTime:
            return self._out_of_time()
        except LimitError as limit:
            return self._stopped(limit)
        except PrecisionError as doubt:
            # An engine has failed on a finer model. What the coarser ones gave is checked, and stands.
            if isinstance(self._best, Infeasible) and not self._is_ruled_out:
                raise
            return self._stopped(LimitError(str(doubt)))
        except MemoryError:
            pass
        # Outside the handler, so that the arrays of the failed round are gone.
        return self._stopped(out_of_memory(what_drives_work(self._timed, self._promise.bound)))

    def _finer(self, resolution: TickResolution, ticks: float, factor: float) -> TickResolution:
        """`factor` is how many times the present `ticks` it is expected to take."""
        is_predicted = resolution.ticks >= _TRUSTED_FROM and (self._is_ruled_out or isinstance(self._best, Feasible))
        if resolution.ticks * (factor if is_predicted else 1) >= MOST_TICKS:
            raise LimitError(f"that would take more than {MOST_TICKS:,} ticks in a repair")
        if isinstance(self._best, Infeasible):
            return resolution.next()
        # Where fast states ask for more ticks than the resolution does, the cells catch up first.
        return resolution.finer(max(factor, min(ticks / resolution.ticks / 1.3, 4)))

    @property
    def _ticks(self) -> float:
        return float(self._tick_rate * self._promise.bound)

    @property
    def _achieved(self) -> float:
        return float(self._best.evaluation.availability) if isinstance(self._best, Feasible) else self._upper

    @property
    def _rounding(self) -> float:
        """What an engine's optimum may fall short by, through its margins against rounding."""
        return float(100 * FLOATING.improvement * self._largest)

    def _counted(self, resolution: TickResolution, expected: float) -> Feasible | Infeasible:
        self._tick_rate = resolution.tick_rate(self._timed, self._promise.bound)
        report(f"Solving with {self._ticks:,.0f} ticks in the bound")
        uniformised = self._backend.counting(self._timed, self._tick_rate, self._promise)
        return self._backend.solve(uniformised, self._promise, self._engine_gap(expected))

    def _bound_from_above(self, cells: CellCounts) -> None:
        if cells == self._cells:
            return
        if is_overdue():
            raise out_of_time(NO_VERDICT)
        self._cells = cells
        best = self._best
        report(f"Bounding the optimum with {cells.whole:,} or more cells")
        with phase("bound", self._backend.seconds):
            quiet = replace(self._backend, engine=DEFAULT_ENGINE, seconds={})
            if isinstance(best, Infeasible) and not self._is_quick and self._rules_out_more(best, cells, quiet):
                return
            model, promise, _, unlisted = relaxation(self._timed, self._promise, cells, self._backend.limit)
            if isinstance(best, Infeasible) and promise.plain:
                router = quiet.router(model)
                if blocked := router.obstacle(promise):
                    self._lower_highest(blocked, unlisted)
                self._is_ruled_out = self._is_ruled_out or not router.can_keep(promise)
                self._cells = cells if self._is_ruled_out else None
                return
            found = quiet.solve_quietly(model, promise, self._engine_gap(self._achieved))
        if isinstance(found, Feasible):
            self._upper = min(self._upper, found.upper_bound + self._rounding)
        elif isinstance(best, Feasible):
            raise SolverError("the self-check failed: the bound on all schedulers rules out one that is resilient")
        else:
            self._is_ruled_out = True
            relaxed = found.obstacle
            if (relaxed.conflict[0], relaxed.held) == (best.obstacle.conflict[0], best.obstacle.held):
                self._lower_highest(relaxed, unlisted)

    def _lower_highest(self, relaxed: Bottleneck, unlisted: float) -> None:
        highest = relaxed.highest or relaxed.best_threshold
        self._highest = min(self._highest, float(highest) + unlisted * relaxed.ends)

    def _rules_out_more(self, found: Infeasible, cells: CellCounts, backend: Backend) -> bool:
        """Try to prove the "no" and its range with one verdict, on a threshold a little above the one that is met."""
        obstacle = found.obstacle
        if not obstacle.best_threshold:
            return False
        first, *held = (self._promise.requirements[j] for j in (obstacle.conflict[0], *obstacle.held))
        tolerance = threshold_tolerance(obstacle.best_threshold, self._gap)
        step = last_digit(tolerance, 2)
        threshold = min(first.threshold, (Fraction(obstacle.best_threshold) + tolerance) // step * step)
        tried = replace(self._promise, requirements=(replace(first, threshold=threshold), *held))
        relaxed = relaxation(self._timed, tried, cells, backend.limit)
        if backend.router(relaxed.model).can_keep(relaxed.promise):
            return False
        self._is_ruled_out = True
        self._highest = min(self._highest, float(threshold))
        return True

    @property
    def _is_quick(self) -> bool:
        return self._best.effort is not None and self._best.effort.states <= _QUICK

    def _excess(self) -> float:
        """How many times too wide the bracket is."""
        if isinstance(self._best, Feasible):
            return float(self._upper - self._achieved) / self._allowed(self._achieved)
        if not self._is_ruled_out:
            return math.inf
        if self._highest == 1:
            return 0
        best = float(self._best.obstacle.best_threshold)
        allowed = float(threshold_tolerance(best, self._gap))
        if self._is_quick:
            allowed = min(allowed, max(min(DEFAULT_GAP, SHARE_OF_LOSS * (1 - best)), FLOATING.check))
        return float(self._highest - best - FLOATING.residual) / allowed

    @property
    def _scale(self) -> float:
        """What a default gap is a share of. A large payoff that the optimum avoids does not widen it."""
        return min(self._largest, abs(self._upper))

    def _allowed(self, achieved: float) -> float:
        usual = min(DEFAULT_GAP * self._scale, SHARE_OF_LOSS * (self._largest - achieved))
        wanted = usual if self._gap is None else self._gap * self._largest
        return max(wanted, 2 * self._rounding, FLOATING.tiny)

    def _engine_gap(self, expected: float) -> float:
        if not self._largest:
            return ANY_GAP if self._gap is None else self._gap
        return max(_ENGINE_SHARE * self._allowed(expected), _ENGINE_GAP * self._scale) / self._largest

    def _answer(self) -> Feasible | Infeasible:
        if isinstance(self._best, Infeasible):
            return replace(self._best, highest=max(self._highest, self._best.obstacle.best_threshold))
        return replace(self._best, upper_bound=max(self._upper, self._achieved), stopped_early=False)

    def _out_of_time(self) -> Feasible | Infeasible:
        if isinstance(self._best, Infeasible) and not self._is_ruled_out:
            best = numeral(threshold_below(self._best.obstacle.best_threshold, _DIGITS))
            raise out_of_time(f"The threshold {best} can be met, and nothing above {self._highest!r} can") from None
        return replace(self._answer(), stopped_early=True)

    def _stopped(self, limit: LimitError) -> Feasible | Infeasible:
        """What can be said when no finer model fits."""
        if isinstance(self._best, Feasible):
            between = f"{self._achieved:.12g} and {self._upper:.12g}"
            what = f"the optimum lies between {between}, and cannot be narrowed: {limit}"
            # A limit on size is known beforehand and can be raised. Memory that runs out must not cost the scheduler.
            if self._gap is not None and not isinstance(limit, MemoryError):
                raise LimitError(f"{what}.\n{self._gap_that_works()}") from None
            warnings.warn(what, ResilienceWarning, stacklevel=2)
        elif not self._is_ruled_out:
            best = numeral(threshold_below(self._best.obstacle.best_threshold, _DIGITS))
            raise LimitError(
                f"the threshold is too close to the best one to tell: {best} can be met, and nothing above "
                f"{self._highest!r} can. That cannot be narrowed: {limit}"
            ) from None
        return self._answer()

    def _gap_that_works(self) -> str:
        # With a wider gap each of the two engines may leave its share of it too.
        reached = Fraction((self._upper - self._achieved) / self._largest / (1 - 2 * _ENGINE_SHARE))
        gap = rounded_up(reached, 2)
        return f"With --gap {numeral(gap)} there is an answer" if gap < 1 else "Without --gap there is an answer"


def _needed(before: tuple[float, float], now: tuple[float, float]) -> float:
    """How many times more ticks it will take, from the ticks and the excess of the last two rounds.

    The loss goes with 1/ticks, or with its root where the scheduler does best to act just before the bound.
    """
    fewer, wider = before
    ticks, excess = now
    if excess == math.inf:
        return 4
    order = math.log(wider / excess) / math.log(ticks / fewer) if wider < math.inf and ticks > fewer > 0 else 1
    return float((1.05 * excess) ** (1 / min(max(order, 0.5), 1)))


def _merit(found: Feasible | Infeasible) -> tuple[bool, Number]:
    if isinstance(found, Infeasible):
        return False, found.obstacle.best_threshold
    return True, found.evaluation.availability
