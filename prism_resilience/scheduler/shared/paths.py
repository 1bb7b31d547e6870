"""Shortest runs under shared plans, by a search that keeps one number for each situation that it meets.

The state s has the numbers 2s when idle and 2s + 1 when late. Those of the pairs follow, each once for every plan.
"""

import numpy as np

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, starts
from prism_resilience.numeric.graph import grown
from prism_resilience.numeric.kernels import kernel, subroutine
from prism_resilience.scheduler.shared.arrays import PlanArrays, arrays_of, option_at, spent_after
from prism_resilience.scheduler.shared.plans import CellIndex
from prism_resilience.scheduler.shared.reach import Reach
from prism_resilience.scheduler.situations import FinitePath


def shortest_run(reach: Reach, error: int) -> FinitePath:
    """To a start of a repair at `error`, which must be reached. `reach` must be `whole`."""
    uncounted = reach.uncounted
    ranges = reach.ranges
    plans = reach.scheduler
    space = reach.scheduler.model.space
    first, last = np.zeros((2, space.states), np.int64)
    first[uncounted.state[uncounted.late]] = ranges.first[uncounted.late]
    last[uncounted.state[uncounted.late]] = ranges.last[uncounted.late]
    pairs = CellIndex(ranges.totals, first, starts(last - first))
    queue = np.empty(reach.situations, np.int64)
    choices = _search(arrays_of(plans), pairs, space.initial, 2 * error, queue)
    states = np.searchsorted(space.choice_start, choices, "right") - 1
    return FinitePath([*states.tolist(), error], choices)


@kernel
def _search(scheduler: PlanArrays, pairs: CellIndex, initial: Ints, goal: int, queue: Ints) -> Ints:
    """The choices along the run. The way back is found by looking through each level of the search once more."""
    seen = np.zeros((2 * len(scheduler.error) + pairs.cell_start[-1] * scheduler.plans) // 32 + 1, np.int64)
    level = np.zeros(2, np.int64)
    steps = np.empty(2, np.int64)
    for k in range(len(initial)):
        queue[k] = 2 * initial[k]
        seen[queue[k] // 32] |= 1 << (queue[k] % 32)
    depth = 0
    found = len(initial)
    while not seen[goal // 32] >> (goal % 32) & 1:
        depth += 1
        level = grown(level, depth + 1)
        level[depth] = found
        for here in queue[level[depth - 1] : found]:
            steps, count = _steps(scheduler, pairs, here, steps)
            for there in steps[:count:2]:
                if not seen[there // 32] >> (there % 32) & 1:
                    seen[there // 32] |= 1 << (there % 32)
                    queue[found] = there
                    found += 1
    choices = np.empty(depth, np.int64)
    while depth:
        depth -= 1
        before = -1
        for here in queue[level[depth] : level[depth + 1]]:
            steps, count = _steps(scheduler, pairs, here, steps)
            for k in range(0, count, 2):
                if steps[k] == goal:
                    before = here
                    choices[depth] = steps[k + 1]
            if before >= 0:
                break
        goal = before
    return choices


@subroutine
def _steps(scheduler: PlanArrays, pairs: CellIndex, here: int, steps: Ints) -> tuple[Ints, int]:
    """`steps`, or a longer array, filled with pairs of a successor and its choice; and how far it is filled."""
    _, branch_start, target, _ = scheduler.mdp
    options = scheduler.options
    draw = scheduler.draw
    nodes = 2 * len(scheduler.error)
    count = 0
    state = here // 2
    spent = LATE if here % 2 else IDLE
    plan = 0
    if here >= nodes:
        pair, plan = divmod(here - nodes, scheduler.plans)
        state = int(np.searchsorted(pairs.cell_start, pair, "right")) - 1
        spent = pairs.totals[pairs.first[state] + pair - pairs.cell_start[state]]
    opens = spent == IDLE and scheduler.error[state]
    for side in range(draw.start[state] if opens else 0, draw.start[state + 1] if opens else 1):
        if opens:
            plan = draw.column[side]
            spent = 0
        option = option_at(scheduler, state, spent, plan)
        for choice in options.column[options.start[option] : options.start[option + 1]]:
            steps = grown(steps, count + 2 * (branch_start[choice + 1] - branch_start[choice]))
            epoch = -1
            for there in target[branch_start[choice] : branch_start[choice + 1]]:
                after = spent_after(scheduler, spent, choice, there)
                steps[count] = 2 * there + (after == LATE)
                steps[count + 1] = choice
                if after >= 0:
                    epoch = int(np.searchsorted(pairs.totals, after)) if epoch < 0 else epoch
                    steps[count] = (
                        nodes + (pairs.cell_start[there] + epoch - pairs.first[there]) * scheduler.plans + plan
                    )
                count += 2
    return steps, count
