"""Where the runs of shared plans go."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_resilience.epochs.plans import Plans
from prism_resilience.epochs.ranges import EpochRanges, epoch_ranges
from prism_resilience.epochs.reach import PLANS_PER_WORD, Reached, SchedulerArrays, classes, reached, run_of
from prism_resilience.epochs.uncounted import UncountedMdp, uncounted_mdp
from prism_resilience.errors import InputError
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints, Mask, Rows, starts, take_rows
from prism_resilience.scheduler.shared.plans import SharedPlans


@dataclass(frozen=True, eq=False)
class Reach:
    """Where a scheduler's runs go. Past the pairs of `ranges` it acts as if late, and runs go on from late nodes."""

    scheduler: SharedPlans
    uncounted: UncountedMdp
    ranges: EpochRanges
    run: SchedulerArrays
    reached: Reached

    @property
    def nodes(self) -> Mask:
        return self.reached.nodes

    @cached_property
    def label(self) -> Ints:
        """Per node, the number of its closed class, or -1."""
        return classes(self.run, self.nodes, self.uncounted.initial)

    @cached_property
    def situations(self) -> int:
        """The nodes that are reached, and the pairs, each once for every plan that gets there."""
        return int(self.nodes.sum()) + int(np.bitwise_count(self.reached.pairs).sum(dtype=np.int64))

    def pairs(self) -> tuple[Ints, Ints, Mask]:
        """The states and spent costs in `ranges` that are reached, and a column per plan that says whether by it."""
        words = self.reached.pairs.reshape(-1, (self.scheduler.plans - 1) // PLANS_PER_WORD + 1)
        pair = np.flatnonzero(words.any(axis=1))
        plan = np.arange(self.scheduler.plans)
        node = np.searchsorted(self.run.pair_start, pair, "right") - 1
        epoch = pair - self.run.pair_start[node] + self.ranges.first[node]
        by = np.column_stack([words[pair, k // PLANS_PER_WORD] >> (k % PLANS_PER_WORD) & 1 > 0 for k in plan])
        return self.uncounted.state[node], self.ranges.totals[epoch], by


def reach_of(scheduler: SharedPlans, limit: int = MAX_UNFOLDED, *, whole: bool = False) -> Reach:
    """Raises an error if a run meets a state for which nothing is decided.

    The `whole` reach follows every repair up to the bound, also where it already acts as if late.
    """
    uncounted = uncounted_mdp(scheduler.model, scheduler.option_start, scheduler.options)
    count = np.diff(scheduler.cell_start)[uncounted.state] * uncounted.late
    until = np.full(uncounted.nodes, -1)
    until[count > 0] = scheduler.totals[(scheduler.first[uncounted.state] + count - 1)[count > 0]]
    if whole:
        until[uncounted.late] = min(int(scheduler.bound / scheduler.model.cost_unit), 2**62)
    ranges = epoch_ranges(uncounted, until, limit)
    start, plan, chance = take_rows(scheduler.draw, uncounted.state[uncounted.errors])
    draws = np.zeros(uncounted.nodes, np.int64)
    draws[uncounted.errors] = np.diff(start)
    plans = plans_within(scheduler, uncounted, ranges)
    run = run_of(uncounted, ranges, plans, Rows(starts(draws), plan, chance))
    found = reached(run, uncounted.initial)
    if found.undecided >= 0:
        state = scheduler.model.space.describe(int(uncounted.state[found.undecided]))
        raise InputError(f"the scheduler reaches the state {state} and decides nothing there")
    return Reach(scheduler, uncounted, ranges, run, found)


def plans_within(scheduler: SharedPlans, uncounted: UncountedMdp, ranges: EpochRanges) -> Plans:
    """The plans, as a pass over `ranges` takes them."""
    totals = np.append(scheduler.totals, -1)
    state = uncounted.state
    epoch = np.searchsorted(scheduler.totals, ranges.totals)
    place = np.where(uncounted.late, scheduler.late[state], scheduler.idle[state])
    place[uncounted.errors] = np.where(np.diff(scheduler.draw.start)[state[uncounted.errors]] > 0, 0, -1)
    return Plans(
        np.where(totals[epoch] == ranges.totals, epoch, -1),
        scheduler.first[state],
        scheduler.cell_start[state],
        np.diff(scheduler.cell_start)[state] * uncounted.late,
        scheduler.lineup,
        np.ascontiguousarray(scheduler.pick, np.uint16).ravel(),
        scheduler.plans,
        np.where(place >= 0, uncounted.choice_start[:-1] + place, -1),
    )
