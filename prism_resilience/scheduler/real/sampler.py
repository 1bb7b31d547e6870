"""Draws steps under real-clock plans, each with the time that it takes, since later decisions depend on that."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers, Rows, owners
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.real import runs
from prism_resilience.scheduler.real.reach import RealClockReach
from prism_resilience.scheduler.real.situations import MOST_UNITS, CellTables, units_to_pass
from prism_resilience.scheduler.sampling.nodes import NodeSampler
from prism_resilience.scheduler.sampling.sampler import Stretch, toss
from prism_resilience.scheduler.situations import NO_PLAN, Situations


class ClockArrays(NamedTuple):
    """As in `RealClockPlans` and its model, but with the cells of `CellTables`."""

    mdp: Mdp
    error: Mask
    operational: Mask
    lump: Ints
    accruing: Numbers
    """Per choice, its lump in units, and the cost that accrues in its mean duration."""
    unit: float
    edge_cost: Numbers
    edge_units: Ints
    """Per edge, its cost, and the fewest units of lumps that pass it on their own."""
    is_lost: Mask
    """Per state, whether a repair there never ends, pays or reads the clock again."""
    option_start: Ints
    options: Rows
    idle: Ints
    late: Ints
    draw: Rows
    keys: Ints
    places: Ints
    """Per switch, its plan, state and cell as one number, and its place."""
    late_from: int
    """The first cell in which all plans take the late option."""


class RealClockSampler(NodeSampler):
    """Its steps are `on_time` if they end a repair. The simulator holds their real cost against the bound."""

    def __init__(self, reach: RealClockReach, tables: CellTables) -> None:
        stored = reach.stored
        super().__init__(stored, reach.uncounted, reach.label)
        self._reach = reach
        self._tables = tables
        timed = stored.timed
        model = timed.jumps
        size = model.space.states
        unit = model.cost_unit
        plan, state, edge, place = stored.switches
        self._arrays = ClockArrays(
            model.space.mdp,
            model.error,
            model.operational,
            model.cost.astype(np.int64),
            self.duration * floats(timed.cost_rate)[owners(model.space.choice_start)],
            float(unit),
            np.array([float(each.cost) for each in tables.edges]),
            np.array([units_to_pass(each, unit) for each in tables.edges], np.int64),
            mask(size, reach.uncounted.state[reach.uncounted.late & (reach.plans.choice < 0) & (reach.choice >= 0)]),
            stored.option_start,
            stored.options._replace(value=np.ascontiguousarray(stored.options.value)),
            stored.idle,
            stored.late,
            stored.draw,
            (plan * size + state) * len(tables.edges) + np.searchsorted(tables.stored_edge, edge),
            place.astype(np.int64),
            bisect_left(tables.edges, stored.edges[-1]),
        )

    def worst_start(self) -> int:
        uncounted = self._reach.uncounted
        if len(uncounted.initial) == 1 or len(self.lowest) == 1:
            return super().worst_start()
        return 2 * int(uncounted.state[uncounted.initial[runs.initial_gains(self._reach).argmin()]])

    def classes_from(self, start: int) -> Ints:
        return runs.classes_from(self._reach, start // 2)

    def stretches(
        self, start: int, lengths: Iterator[int], restart: bool, dice: np.random.Generator
    ) -> Iterator[Stretch]:
        restarts = self._settled & restart
        is_numbered = self._reach.stored.plans > 1
        now = np.array([start // 2, LATE if start % 2 else IDLE, -1, 0, 0])
        accrued = np.zeros(1)
        for length in lengths:
            factor = dice.standard_exponential(length)
            taken = _take_steps(self._arrays, restarts, start, now, accrued, factor, dice.random(3 * length))
            state, cell, error, plan, choice, starts, there, after = taken.reshape(-1, 8).T
            running = cell >= 0
            label = self._label[np.where(running, 2 * error, 2 * state + (cell == LATE))]
            arrival = 2 * there + (after == LATE)
            plan = np.where(running & is_numbered & (cell < self._tables.late_from), plan + 1, NO_PLAN)
            yield Stretch(
                Situations(state, cell, np.full(length, -1), plan),
                choice,
                label,
                starts > 0,
                (cell != IDLE) & self._arrays.operational[there],
                np.where((after < 0) & self._settled[arrival], self._label[arrival], -1),
                bool(after[-1] >= 0 and self._hopeful[label[-1]]),
                np.where(self.duration[choice] > 0, factor, 1),
            )


@kernel
def _take_steps(
    scheduler: ClockArrays, restart: Mask, start: int, now: Ints, accrued: Numbers, factor: Numbers, dice: Numbers
) -> Ints:
    """A step for each `factor` on its mean duration, with three random numbers.

    `now` has the state, cell, error, plan and lumps, and is kept up, like `accrued`. Each step gives the first four,
    the choice, whether a repair starts, and the next state and cell.
    """
    _, branch_start, target, probability = scheduler.mdp
    draw = scheduler.draw
    options = scheduler.options
    cells = len(scheduler.edge_cost)
    state = now[0]
    cell = now[1]
    error = now[2]
    plan = now[3]
    lumps = now[4]
    taken = np.empty(len(factor) * 8, np.int64)
    for step in range(len(factor)):
        starts = cell == IDLE and scheduler.error[state]
        if starts:
            cell = 0
            lumps = 0
            accrued[0] = 0.0
            error = state
            plan = draw.column[toss(draw.value, draw.start[state], draw.start[state + 1], dice[3 * step])]
        place = scheduler.idle[state] if cell == IDLE else scheduler.late[state]
        if 0 <= cell < scheduler.late_from:
            own = plan * len(scheduler.late) + state
            latest = np.searchsorted(scheduler.keys, own * cells + cell + 1) - 1
            if latest >= 0 and scheduler.keys[latest] // cells == own:
                place = scheduler.places[latest]
        option = scheduler.option_start[state] + place
        choice = options.column[
            toss(options.value, options.start[option], options.start[option + 1], dice[3 * step + 1])
        ]
        there = target[toss(probability, branch_start[choice], branch_start[choice + 1], dice[3 * step + 2])]
        after = IDLE if scheduler.operational[there] else cell
        if after >= 0:
            lumps = min(lumps + scheduler.lump[choice], MOST_UNITS)
            accrued[0] += factor[step] * scheduler.accruing[choice]
            spent = accrued[0] + lumps * scheduler.unit if accrued[0] > 0 else -1.0
            while after + 1 < cells and (
                lumps >= scheduler.edge_units[after + 1] or spent >= scheduler.edge_cost[after + 1]
            ):
                after += 1
            if after + 1 == cells or scheduler.is_lost[there]:
                after = LATE
        at = 8 * step
        taken[at] = state
        taken[at + 1] = cell
        taken[at + 2] = error
        taken[at + 3] = plan
        taken[at + 4] = choice
        taken[at + 5] = starts
        taken[at + 6] = there
        taken[at + 7] = after
        state = there
        cell = after
        if after < 0 and restart[2 * there + (after == LATE)]:
            state = start // 2
            cell = LATE if start % 2 else IDLE
    now[0] = state
    now[1] = cell
    now[2] = error
    now[3] = plan
    now[4] = lumps
    return taken
