"""Where the runs of shared plans go."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_resilience.errors import InputError
from prism_resilience.layered.outline import Outline, outline
from prism_resilience.layered.plans import Plans
from prism_resilience.layered.reach import PLANS_PER_WORD, Reached, Run, classes, reached, run_of
from prism_resilience.layered.window import Window, window
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints, Mask, Rows, starts, take_rows
from prism_resilience.scheduler.shared.plans import SharedPlans


@dataclass(frozen=True, eq=False)
class Reach:
    """Where a scheduler's runs go. Past the pairs of `layers` it acts as if late, and runs go on from late hubs."""

    scheduler: SharedPlans
    outline: Outline
    layers: Window
    run: Run
    reached: Reached

    @property
    def hubs(self) -> Mask:
        return self.reached.hubs

    @cached_property
    def label(self) -> Ints:
        """Per hub, the number of its closed class, or -1."""
        return classes(self.run, self.hubs, self.outline.initial)

    @cached_property
    def situations(self) -> int:
        """The hubs that are reached, and the pairs, each once for every plan that gets there."""
        return int(self.hubs.sum()) + int(np.bitwise_count(self.reached.pairs).sum(dtype=np.int64))

    def pairs(self) -> tuple[Ints, Ints, Mask]:
        """The states and spent costs in `layers` that are reached, and a column per plan that says whether by it."""
        words = self.reached.pairs.reshape(-1, (self.scheduler.plans - 1) // PLANS_PER_WORD + 1)
        pair = np.flatnonzero(words.any(axis=1))
        plan = np.arange(self.scheduler.plans)
        hub = np.searchsorted(self.run.pair_start, pair, "right") - 1
        layer = pair - self.run.pair_start[hub] + self.layers.first[hub]
        by = np.column_stack([words[pair, k // PLANS_PER_WORD] >> (k % PLANS_PER_WORD) & 1 > 0 for k in plan])
        return self.outline.state[hub], self.layers.totals[layer], by


def reach_of(scheduler: SharedPlans, limit: int = MAX_UNFOLDED, *, whole: bool = False) -> Reach:
    """Raises an error if a run meets a state for which nothing is decided.

    The `whole` reach follows every repair up to the bound, also where it already acts as if late.
    """
    hubs = outline(scheduler.model, scheduler.option_start, scheduler.options)
    count = np.diff(scheduler.cell_start)[hubs.state] * hubs.late
    until = np.full(hubs.hubs, -1)
    until[count > 0] = scheduler.totals[(scheduler.first[hubs.state] + count - 1)[count > 0]]
    if whole:
        until[hubs.late] = min(int(scheduler.bound / scheduler.model.cost_unit), 2**62)
    layers = window(hubs, until, limit)
    start, plan, chance = take_rows(scheduler.draw, hubs.state[hubs.errors])
    draws = np.zeros(hubs.hubs, np.int64)
    draws[hubs.errors] = np.diff(start)
    plans = plans_within(scheduler, hubs, layers)
    run = run_of(hubs, layers, plans, Rows(starts(draws), plan, chance))
    found = reached(run, hubs.initial)
    if found.undecided >= 0:
        state = scheduler.model.space.describe(int(hubs.state[found.undecided]))
        raise InputError(f"the scheduler reaches the state {state} and decides nothing there")
    return Reach(scheduler, hubs, layers, run, found)


def plans_within(scheduler: SharedPlans, hubs: Outline, layers: Window) -> Plans:
    """The plans, as a pass over `layers` takes them."""
    totals = np.append(scheduler.totals, -1)
    state = hubs.state
    layer = np.searchsorted(scheduler.totals, layers.totals)
    place = np.where(hubs.late, scheduler.late[state], scheduler.idle[state])
    place[hubs.errors] = np.where(np.diff(scheduler.draw.start)[state[hubs.errors]] > 0, 0, -1)
    return Plans(
        np.where(totals[layer] == layers.totals, layer, -1),
        scheduler.first[state],
        scheduler.cell_start[state],
        np.diff(scheduler.cell_start)[state] * hubs.late,
        scheduler.lineup,
        np.ascontiguousarray(scheduler.pick, np.uint16).ravel(),
        scheduler.plans,
        np.where(place >= 0, hubs.choice_start[:-1] + place, -1),
    )
