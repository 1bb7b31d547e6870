"""What a scheduler that never looks at the cost achieves in continuous time. One pass serves all errors."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from operator import call
from typing import Any

import numpy as np

from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.twin import HEADROOM, Twin
from prism_resilience.numeric.arithmetic import FLOATING, floats, tolerances
from prism_resilience.numeric.arrays import Mask, Numbers, Rows, owners, row_sums
from prism_resilience.numeric.elimination import System
from prism_resilience.numeric.graph import mask, reaching
from prism_resilience.numeric.kernels import in_parallel
from prism_resilience.numeric.long_run import averages, cut
from prism_resilience.numeric.transient import staying
from prism_resilience.scheduler.evaluation.chain import Chain
from prism_resilience.scheduler.evaluation.result import Chances, Evaluation, Outcome, UndecidedError
from prism_resilience.scheduler.evaluation.shares import pooled

_TOGETHER_FROM = 10_000
"""The nodes from which the long run and the chances of being on time get a thread each."""


class Repairs:
    """The chain while a repair is pending, with the cost for its time. Its chances are floats in either arithmetic."""

    def __init__(self, twin: Twin, chain: Chain) -> None:
        unfolding = chain.unfolding
        timed = twin.timed
        for undecided in chain.node[np.diff(chain.mdp.choice_start) == 0][:1].tolist():
            raise UndecidedError(unfolding, undecided)
        pending = unfolding.spent[chain.node] >= 0
        moves = _moves(chain)
        (start, column, value), leak = cut(moves._replace(value=floats(moves.value)), pending, pending)
        self._starts = chain.starts[pending]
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
        """Per bound and error, the chances of being late and on time."""
        if not len(self.errors):
            return [(np.zeros(0), np.zeros(0))] * len(bounds)
        found = staying(self._system, self._free, [self._tick_rate * float(bound) for bound in bounds])
        return [self._of_errors(bound, *pair) for bound, pair in zip(bounds, found, strict=True)]

    def _of_errors(self, bound: Fraction, miss: Numbers, on_time: Numbers) -> tuple[Numbers, Numbers]:
        miss = miss[self._starts]
        on_time = on_time[self._starts]
        on_time = np.where(self._may_end & (bound > 0), np.maximum(on_time, FLOATING.tiny), on_time)
        return np.where(self._may_pay, np.clip(miss, FLOATING.tiny, 1), 0), np.minimum(on_time, 1)


def evaluate_clockless(twin: Twin, chain: Chain, posed: Promise) -> Evaluation:
    """`chain` is on a twin without ticks, of a model without lumps."""
    unfolding = chain.unfolding
    model = twin.model
    repairs = Repairs(twin, chain)
    taken = unfolding.origin[chain.choice]
    first = chain.mdp.choice_start
    duration, payoff = (row_sums(first, chain.coin * each[taken]) for each in (model.durations, model.payoff))
    jobs: list[Callable[[], Any]] = [partial(averages, _moves(chain), duration, payoff, tolerances(payoff))]
    jobs += [partial(repairs.chances, [each.bound for each in posed.requirements])]
    is_large = len(duration) >= _TOGETHER_FROM and not model.exact
    average, chances = in_parallel(call, jobs) if is_large else map(call, jobs)
    met = mask(unfolding.hubs, chain.node[chain.node < unfolding.hubs])
    met[unfolding.errors] = np.isin(unfolding.state[unfolding.errors], repairs.errors)
    own = [
        Chances(requirement.applies(repairs.errors), on_time, miss)
        for requirement, (miss, on_time) in zip(posed.requirements, chances, strict=True)
    ]
    order = np.argsort(repairs.errors)
    outcomes = tuple(
        Outcome(*(Chances(*(part[order] for part in each)) for each in pair))
        for pair in zip(own, shares(chain, own) if posed.pooled else own, strict=True)
    )
    _, on_time, miss = outcomes[0].own
    availability = average[chain.initial].min()
    return Evaluation(availability, met, repairs.errors[order], on_time, miss, repairs.ends[order], outcomes)


def shares(chain: Chain, own: Sequence[Chances]) -> list[Chances]:
    """What pooled thresholds are held against. The errors are in the order of `Repairs`."""
    moves = _moves(chain)
    return pooled(moves._replace(value=floats(moves.value)), np.flatnonzero(chain.starts), own)


def _moves(chain: Chain) -> Rows:
    choice_start, branch_start, target, probability = chain.mdp
    return Rows(branch_start[choice_start], target, np.repeat(chain.coin, np.diff(branch_start)) * probability)


def _added(rows: Rows, single: Rows) -> Rows:
    """Each row, and after it the one entry of that row of `single`."""
    ends = rows.start[1:]
    column = np.insert(rows.column, ends, single.column)
    value = np.insert(rows.value, ends, single.value)
    return Rows(rows.start + single.start, column, value)
