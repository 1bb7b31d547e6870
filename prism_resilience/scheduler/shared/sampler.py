"""Draws steps from the model and the arrays of shared plans, whose chain would not fit."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.kernels import kernel
from prism_resilience.scheduler.sampling.nodes import NodeSampler
from prism_resilience.scheduler.sampling.sampler import Stretch, toss
from prism_resilience.scheduler.shared.arrays import PlanArrays, arrays_of, option_at, spent_after
from prism_resilience.scheduler.shared.reach import Reach
from prism_resilience.scheduler.situations import NO_PLAN, Situations


class PlanSampler(NodeSampler):
    def __init__(self, reach: Reach, bound: Fraction) -> None:
        """Repairs are judged by `bound`. There must be one initial state, or one closed class."""
        plans = reach.scheduler
        super().__init__(plans, reach.uncounted, reach.label)
        self._arrays = arrays_of(plans)
        self._allowance = min(int(bound / plans.model.cost_unit), 2**62)

    def stretches(
        self, start: int, lengths: Iterator[int], restart: bool, dice: np.random.Generator
    ) -> Iterator[Stretch]:
        model = self._model
        restarts = self._settled & restart
        now = np.array([start // 2, LATE if start % 2 else IDLE, -1, 0])
        for length in lengths:
            taken = _take_steps(self._arrays, restarts, start, now, dice.random(3 * length))
            state, spent, error, plan, choice, starts, there, after = taken.reshape(-1, 8).T
            running = spent >= 0
            label = self._label[np.where(running, 2 * error, 2 * state + (spent == LATE))]
            in_bound = running & (model.cost[choice] <= self._allowance - spent)
            arrival = 2 * there + (after == LATE)
            plan = np.where(running & (self._arrays.plans > 1), plan + 1, NO_PLAN)
            yield Stretch(
                Situations(state, spent, np.where(running, error, -1), plan),
                choice,
                label,
                starts > 0,
                in_bound & model.operational[there],
                np.where((after < 0) & self._settled[arrival], self._label[arrival], -1),
                bool(in_bound[-1] and after[-1] >= 0 and self._hopeful[label[-1]]),
            )


@kernel
def _take_steps(scheduler: PlanArrays, restart: Mask, start: int, now: Ints, dice: Numbers) -> Ints:
    """A step for each three random numbers, from the state, spent cost, error and plan in `now`, which is kept up.

    Each gives those four, the choice, whether a repair starts, and the next state and spent cost.
    """
    _, branch_start, target, probability = scheduler.mdp
    draw = scheduler.draw
    options = scheduler.options
    state = now[0]
    spent = now[1]
    error = now[2]
    plan = now[3]
    taken = np.empty(len(dice) // 3 * 8, np.int64)
    for step in range(len(dice) // 3):
        starts = spent == IDLE and scheduler.error[state]
        if starts:
            spent = 0
            error = state
            plan = draw.column[toss(draw.value, draw.start[state], draw.start[state + 1], dice[3 * step])]
        option = option_at(scheduler, state, spent, plan)
        side = toss(options.value, options.start[option], options.start[option + 1], dice[3 * step + 1])
        choice = options.column[side]
        there = target[toss(probability, branch_start[choice], branch_start[choice + 1], dice[3 * step + 2])]
        after = spent_after(scheduler, spent, choice, there)
        at = 8 * step
        taken[at] = state
        taken[at + 1] = spent
        taken[at + 2] = error
        taken[at + 3] = plan
        taken[at + 4] = choice
        taken[at + 5] = starts
        taken[at + 6] = there
        taken[at + 7] = after
        state = there
        spent = after
        if after < 0 and restart[2 * there + (after == LATE)]:
            state = start // 2
            spent = LATE if start % 2 else IDLE
    now[0] = state
    now[1] = spent
    now[2] = error
    now[3] = plan
    return taken
