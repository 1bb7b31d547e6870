"""What a scheduler that never looks at the cost achieves in continuous time, by transient analysis of its chain.

One uniformisation serves all errors and all bounds. The model has no lumps.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from operator import call
from typing import Any

import numpy as np

from prism_resilience.model.requirement import Requirement
from prism_resilience.model.timed.uniformised import HEADROOM
from prism_resilience.numeric.arithmetic import FLOATING, floats
from prism_resilience.numeric.arrays import Mask, Numbers, Rows, owners
from prism_resilience.numeric.elimination import System
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.numeric.kernels import in_parallel
from prism_resilience.numeric.long_run import cut
from prism_resilience.numeric.transient import staying
from prism_resilience.scheduler.evaluation import Performance, UndecidedError
from prism_resilience.scheduler.interface import Scheduler

_TOGETHER_FROM = 10_000
"""The nodes from which the long run and the chances of being on time get a thread each."""


class PendingRepairs:
    """The chain while a repair is pending, with the cost for its time. Its chances are floats in either arithmetic."""

    def __init__(self, scheduler: Scheduler) -> None:
        assert scheduler.clock.uniformised
        timed = scheduler.clock.uniformised.timed
        chain = scheduler.chain
        unfolding = chain.unfolding
        for undecided in chain.node[np.diff(chain.mdp.choice_start) == 0][:1].tolist():
            raise UndecidedError(unfolding, undecided)
        pending = unfolding.spent[chain.node] >= 0
        (start, column, value), leak = cut(chain.moves(rounded=True), pending, pending)
        self._starts = (np.cumsum(pending) - 1)[chain.repair_starts]
        state = unfolding.state[chain.node[pending]]
        self.errors = state[self._starts]
        may_end = reaching(start, column, leak > 0)
        self.ends: Mask = ~reaching(start, column, ~may_end)[self._starts]
        # A repair that cannot end is late, also where it costs nothing.
        paying = timed.paying[state] & may_end
        self._may_end = may_end[self._starts]
        self._may_pay = reaching(start, column, paying | ~may_end)[self._starts]
        self._free = may_end & ~paying

        speed = floats(timed.rate[state[paying]] / timed.cost_rate[state[paying]])
        self._tick_rate = float(speed.max(initial=0)) * HEADROOM
        jumping = self._free.astype(float)
        jumping[paying] = speed / self._tick_rate
        loops = Rows(np.arange(len(leak) + 1), np.arange(len(leak)), 1 - jumping)
        self._system = System(_added(Rows(start, column, value * jumping[owners(start)]), loops), leak * jumping)

    def chances(self, bounds: Sequence[Fraction]) -> list[tuple[Numbers, Numbers]]:
        """Per bound and error, the chances of being on time and of a miss."""
        if not len(self.errors):
            return [(np.zeros(0), np.zeros(0))] * len(bounds)
        found = staying(self._system, self._free, [self._tick_rate * float(bound) for bound in bounds])
        return [self._of_errors(bound, *pair) for bound, pair in zip(bounds, found, strict=True)]

    def _of_errors(self, bound: Fraction, miss: Numbers, on_time: Numbers) -> tuple[Numbers, Numbers]:
        miss = miss[self._starts]
        on_time = on_time[self._starts]
        on_time = np.where(self._may_end & (bound > 0), np.maximum(on_time, FLOATING.tiny), on_time)
        return np.minimum(on_time, 1), np.where(self._may_pay, np.clip(miss, FLOATING.tiny, 1), 0)


def measure(scheduler: Scheduler, requirements: Sequence[Requirement]) -> Performance:
    """As `Scheduler.measure`, by the real cost."""
    chain = scheduler.chain
    unfolding = chain.unfolding
    repairs = PendingRepairs(scheduler)
    jobs: list[Callable[[], Any]] = [
        partial(chain.averages, scheduler.model.payoff),
        partial(repairs.chances, [each.bound for each in requirements]),
    ]
    is_large = len(chain.node) >= _TOGETHER_FROM and not scheduler.model.exact
    average, chances = in_parallel(call, jobs) if is_large else map(call, jobs)
    met = mask(unfolding.uncounted, chain.node[chain.node < unfolding.uncounted])
    met[unfolding.errors] = np.isin(unfolding.state[unfolding.errors], repairs.errors)
    return Performance(average.min(), met, repairs.errors, repairs.ends, chances, chain.error_frequencies)


def _added(rows: Rows, single: Rows) -> Rows:
    """Each row, and after it the one entry of that row of `single`."""
    ends = rows.start[1:]
    column = np.insert(rows.column, ends, single.column)
    value = np.insert(rows.value, ends, single.value)
    return Rows(rows.start + single.start, column, value)
