"""The backward pass. A row holds *columns*: a total reward, and then the risks. Each has a lane per plan.

With v_0 the values at a cell's end, and N ~ Poisson(u w) for the width w and a rate u above every speed,

    v_n+1(s) = v_n(s) + speed(s) / u * (reward(s) + E[v_n(t)] - v_n(s))     in a paying state
    v_n(s)   = reward(choice) + E[v_n(t)]                                   in a free one

the values at its start are E[v_N]. After a lump, v_n is read in the cell to which that leads.

If the best choice is taken for each n, that is a scheduler which is told N. It can draw the times of the steps itself,
so no scheduler with a real clock does better. The plan that is returned takes the choices that are best at the cell's
middle. Both differ from the optimum by about the square of the width.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.cells.grid import Cells, CellSteps
from prism_resilience.epochs.cells.plans import (
    CellPlans,
    Landings,
    Picks,
    choice_in,
    cycle_under,
    in_lanes,
    landings_of,
    picks_of,
    work_of,
)
from prism_resilience.epochs.cells.system import FIRST_LANDING, TRAPPED, RepairSystem, RowArrays
from prism_resilience.epochs.rows import has_moved, kept
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import as_long_as, in_parallel, kernel, subroutine
from prism_resilience.numeric.lanes import if_above, lane_sum, load, same, store
from prism_resilience.numeric.linear import totals

_FEWEST_STEPS = 4.0
"""In a cell, on average, for the upper bound. With fewer, their number tells too much about the next jump."""
_SAME = 1e-13
"""Sums that differ by less than this share are taken to be equal."""
_MOST_IMPROVEMENTS = 30
"""Of the choices in a cycle, in one step."""


class RepairRewards(NamedTuple):
    """What a repair gets, beside the rewards."""

    on_time: int
    """The cells in which it gets `early` for ending. After them it gets `late`."""
    early: float
    late: float
    outside: Numbers | float
    """Per node, for leaving the range there."""
    trapped: float


REWARD_ONLY = RepairRewards(0, 0.0, 0.0, 0.0, 0.0)


class Foreseen(NamedTuple):
    plans: CellPlans
    sums: Numbers
    """Per error, lane and column, those of the scheduler that is told the number of steps."""
    regret: Numbers
    """Per cell and lane, roughly what is lost by keeping to one choice throughout the cell."""


class _Task(NamedTuple):
    reward: Numbers
    """Per choice, for the first column. Empty for none."""
    columns: int
    ending: Numbers
    """Per cell and column."""
    outside: Numbers
    """Per row and column."""
    usable: Mask
    """Per choice. Empty to follow the plans as they are."""
    weight: Numbers
    """Per column and lane, in the sum that is maximised."""
    margin: float


def follow(
    system: RepairSystem, plans: CellPlans, reward: Numbers | None, columns: list[RepairRewards], rest: float
) -> Numbers:
    """Per error, plan and column. The first column earns the `reward`. A Poisson weight of `rest` is left out."""
    steps = plans.cells.steps(system.fastest, rest)
    task = _task(system, plans.cells, reward, columns)

    def one_pass(lanes: slice) -> Numbers:
        return _run(system, plans.cells, steps, picks_of(system, plans, lanes), task)[0]

    return np.concatenate(in_parallel(one_pass, in_lanes(plans.plans)), axis=1)


def best_plans(
    system: RepairSystem,
    cells: Cells,
    reward: Numbers,
    columns: list[RepairRewards],
    usable: Mask,
    choice: Ints,
    weight: Numbers,
    margin: float,
    rest: float,
) -> list[Foreseen]:
    """For each row of `weight`, the plan that maximises that sum of the columns.

    Of n groups, the k-th has the plans for every n-th row from the k-th on, so that each can stand in for all.

    `choice` must end every repair. It is kept unless another is better by more than `margin`.
    """
    uncounted = system.uncounted
    decides = (
        (np.add.reduceat(usable, uncounted.choice_start[:-1], dtype=np.int64) > 1) & uncounted.late & (choice >= 0)
    )
    slot = np.where(decides, np.cumsum(decides) - 1, -1)
    steps = cells.steps(system.fastest, rest, _FEWEST_STEPS * decides.any())
    task = _task(system, cells, reward, columns)._replace(usable=usable, margin=margin)

    def one_pass(lanes: slice) -> Foreseen:
        pick = np.zeros((cells.count, int(decides.sum()), len(weight[lanes])), np.uint16)
        plans = CellPlans(cells, choice, slot, pick)
        own = task._replace(weight=weight[lanes].T.flatten())
        sums, gains = _run(system, cells, steps, picks_of(system, plans, slice(None)), own)
        # What a change of mind gains in one step is the slope of the difference, times the step.
        scale = np.divide(cells.width**2, steps.tick, out=np.zeros(cells.count), where=steps.tick > 0)
        return Foreseen(plans, sums, gains * scale[:, None])

    groups = len(in_lanes(len(weight)))
    return in_parallel(one_pass, [slice(first, None, groups) for first in range(groups)])


def _task(system: RepairSystem, cells: Cells, reward: Numbers | None, columns: list[RepairRewards]) -> _Task:
    uncounted = system.uncounted
    ending = np.empty((cells.count, len(columns)))
    outside = np.empty((system.rows, len(columns)))
    for j, column in enumerate(columns):
        ending[:, j] = np.where(np.arange(cells.count) < column.on_time, column.early, column.late)
        outside[:, j] = np.where(uncounted.late, column.outside, column.late)[system.arrays.node]
        outside[TRAPPED, j] = column.trapped
    earned = np.zeros(0) if reward is None else reward * system.arrays.repeats
    return _Task(earned, len(columns), ending.ravel(), outside.ravel(), np.zeros(0, bool), np.zeros(0), 0.0)


def _run(system: RepairSystem, cells: Cells, steps: CellSteps, picks: Picks, task: _Task) -> tuple[Numbers, Numbers]:
    landings = landings_of(system, cells, steps, task.columns * picks.lanes)
    with as_long_as(work_of(system, steps) * task.columns):
        value, gains = _backward(system.arrays, steps, landings, picks, task, FLOATING)
    at_roots = value.reshape(system.rows, task.columns, picks.lanes)[system.arrays.row[system.uncounted.roots]]
    return at_roots.transpose(0, 2, 1), gains.reshape(cells.count, picks.lanes)


@kernel
@never_from_the_end
def _backward(
    arrays: RowArrays, steps: CellSteps, landings: Landings, picks: Picks, task: _Task, tolerance: Tolerances
) -> tuple[Numbers, Numbers]:
    """The values at the spent cost 0, and per cell and lane what the changes of choice within it gain."""
    lanes = picks.lanes
    columns = task.columns
    width = columns * lanes
    cells = len(steps.length)
    size = len(arrays.node) * width
    chooses = len(task.usable) > 0 and picks.slots > 0
    now = np.empty(size)
    for i in range(len(task.outside)):
        store(now, i * lanes, lanes, same(task.outside[i]))
    other = now.copy()
    sums = now.copy()
    middle = now.copy() if chooses else now[:0]
    history = np.empty(landings.span * landings.steps * len(landings.shift) * width)
    gains = np.zeros(cells * lanes)
    scratch = np.zeros(width + lanes)
    timed = FIRST_LANDING * width
    for cell in range(cells - 1, -1, -1):
        # The free rows are set anew in the cell before, so only the first cell needs their sums.
        summed = arrays.first_free * width if cell else size
        for i in range(timed, summed):
            sums[i] = 0.0
        for i in range(timed, arrays.first_free * width if chooses else 0):
            middle[i] = 0.0
        for column in range(columns):
            ending = same(task.ending[cell * columns + column])
            store(now, column * lanes, lanes, ending)
            store(other, column * lanes, lanes, ending)
            if chooses:
                store(middle, column * lanes, lanes, ending)
        count = steps.length[cell]
        # One more turn sets the plan's choices, from the values at the middle.
        for step in range(count + chooses):
            at = steps.first[cell] + step
            if 0 < step < count:
                _tick(arrays, picks, task, steps.tick[cell], now, other, tolerance)
                now, other = other, now
            if step < count:
                _land(landings, task, lanes, cell, cells, step, history, now)
            if chooses and (step == 0 or step == count):
                _start_choosing(arrays, picks, cell)
            store(scratch, width, lanes, same(0.0))
            _settle(arrays, picks, task, chooses, cell, now if step < count else middle, scratch, tolerance)
            if step == count:
                break
            if 0 < step < count - 1:
                gained = steps.at_least[at + 1] * load(scratch, width, lanes)
                store(gains, cell * lanes, lanes, load(gains, cell * lanes, lanes) + gained)
            _remember(arrays, landings, width, cell, step, history, now)
            _add(steps.weight[at], now[timed:summed], sums[timed:summed])
            if chooses:
                _add(steps.middle[at], now[timed : arrays.first_free * width], middle[timed:])
        for i in range(timed, summed):
            now[i] = sums[i]
    return now, gains


@subroutine
@never_from_the_end
def _add(weight: float, values: Numbers, sums: Numbers) -> None:
    for i in range(len(values) if weight > 0 else 0):
        sums[i] += weight * values[i]


@subroutine
@never_from_the_end
def _tick(
    arrays: RowArrays, picks: Picks, task: _Task, tick: float, old: Numbers, new: Numbers, tolerance: Tolerances
) -> None:
    """A uniformised step of the paying rows."""
    branch_start = arrays.branch_start
    target = arrays.target
    probability = arrays.probability
    speed = arrays.speed
    usual = picks.choice
    reward = task.reward
    lanes = picks.lanes
    columns = task.columns
    width = columns * lanes
    zero = same(0.0)
    tiny = same(tolerance.tiny)
    for row in range(arrays.first_paying, arrays.first_free):
        choice = usual[row]
        if choice < 0:
            continue
        jumping = speed[row] * tick
        earned = same(reward[choice] if len(reward) else 0.0)
        for column in range(columns):
            offset = column * lanes
            for k in range(branch_start[choice], branch_start[choice + 1]):
                earned = earned + probability[k] * load(old, target[k] * width + offset, lanes)
            found = jumping * earned + (1 - jumping) * load(old, row * width + offset, lanes)
            store(new, row * width + offset, lanes, kept(found, tiny, zero))
            earned = zero


@subroutine
@never_from_the_end
def _land(
    landings: Landings, task: _Task, lanes: int, cell: int, cells: int, step: int, history: Numbers, now: Numbers
) -> None:
    """Give each landing the value that its state had at this step of a later cell."""
    count = len(landings.shift)
    for landing in range(count):
        later = cell + landings.shift[landing]
        at = (((later % landings.span) * landings.steps + step) * count + landing) * task.columns
        for column in range(task.columns):
            own = (FIRST_LANDING + landing) * task.columns + column
            if later < cells:
                store(now, own * lanes, lanes, load(history, (at + column) * lanes, lanes))
            else:
                store(now, own * lanes, lanes, same(task.outside[own]))


@subroutine
@never_from_the_end
def _remember(
    arrays: RowArrays, landings: Landings, width: int, cell: int, step: int, history: Numbers, now: Numbers
) -> None:
    count = len(landings.shift)
    for landing in range(count):
        at = (((cell % landings.span) * landings.steps + step) * count + landing) * width
        there = arrays.row[arrays.node[FIRST_LANDING + landing]] * width
        for i in range(width):
            history[at + i] = now[there + i]


@subroutine
@never_from_the_end
def _start_choosing(arrays: RowArrays, picks: Picks, cell: int) -> None:
    for row in range(arrays.first_free, len(arrays.node)):
        if picks.slot[row] >= 0:
            usual = picks.choice[row] - arrays.choice_start[arrays.node[row]]
            store(picks.pick, (cell * picks.slots + picks.slot[row]) * picks.lanes, picks.lanes, same(usual))


@subroutine
@never_from_the_end
def _settle(
    arrays: RowArrays,
    picks: Picks,
    task: _Task,
    chooses: bool,
    cell: int,
    value: Numbers,
    scratch: Numbers,
    tolerance: Tolerances,
) -> None:
    """Give the free rows their values. If it `chooses`, a cycle takes policy iteration.

    `scratch` has room for a row, and after that a lane for what the changes of choice gain.
    """
    _, _, node, _, choice_start, branch_start, target, probability, _, _, stage_start, turns, stiff = arrays
    usual, slot, pick, slots, lanes = picks
    reward, columns, _, _, usable, weight, margin = task
    width = columns * lanes
    zero = same(0.0)
    half = same(0.5)
    tiny = same(tolerance.tiny)
    for stage in range(len(turns)):
        begin = stage_start[stage]
        end = stage_start[stage + 1]
        is_cycle = end > begin + 1
        # The choice that all lanes have, and which needs no second look.
        only = -1
        for turn in range(_MOST_IMPROVEMENTS):
            if stiff and turns[stage] == 0:
                _solve_cycle(stiff, arrays, picks, task, chooses, stage, cell, value, tolerance)
            for _ in range(4 * turns[stage] + (end - begin) * (turns[stage] > 0) if is_cycle else 1):
                moved = False
                for row in range(begin, end):
                    if usual[row] < 0:
                        continue
                    first = choice_start[node[row]]
                    at = (cell * slots + slot[row]) * lanes
                    taken = load(pick, at, lanes) if slot[row] >= 0 else same(usual[row] - first)
                    previous = -1
                    # Neighbouring plans mostly agree, and a choice is worked out once for each run of them.
                    for lane in range(lanes if slot[row] >= 0 else 1):
                        choice = first + np.int64(pick[at + lane]) if slot[row] >= 0 else usual[row]
                        if choice == previous:
                            continue
                        only = choice if previous < 0 else -1
                        previous = choice
                        apart = abs(taken - same(choice - first))
                        earned = same(reward[choice] if len(reward) else 0.0)
                        for column in range(columns):
                            offset = column * lanes
                            for k in range(branch_start[choice], branch_start[choice + 1]):
                                earned = earned + probability[k] * load(value, target[k] * width + offset, lanes)
                            own = row * width + offset
                            before = load(value, own, lanes)
                            store(value, own, lanes, if_above(half, apart, kept(earned, tiny, zero), before))
                            moved = moved or (is_cycle and has_moved(before, load(value, own, lanes)))
                            earned = zero
                if not moved:
                    break
            if not chooses or turn == _MOST_IMPROVEMENTS - 1:
                break
            changed = False
            for row in range(begin, end):
                if slot[row] < 0:
                    continue
                first = choice_start[node[row]]
                at = (cell * slots + slot[row]) * lanes
                for choice in range(first, choice_start[node[row] + 1]):
                    if not usable[choice] or (choice == only and not is_cycle):
                        continue
                    better = zero
                    earned = same(reward[choice])
                    for column in range(columns):
                        offset = column * lanes
                        for k in range(branch_start[choice], branch_start[choice + 1]):
                            earned = earned + probability[k] * load(value, target[k] * width + offset, lanes)
                        store(scratch, offset, lanes, kept(earned, tiny, zero))
                        more = load(scratch, offset, lanes) - load(value, row * width + offset, lanes)
                        more = if_above(abs(more), _SAME * abs(earned), more, zero)
                        better = better + load(weight, offset, lanes) * more
                        earned = zero
                    gain = if_above(better, same(margin), better, zero)
                    if lane_sum(gain) > 0:
                        changed = True
                        store(scratch, width, lanes, load(scratch, width, lanes) + gain)
                        store(pick, at, lanes, if_above(gain, zero, same(choice - first), load(pick, at, lanes)))
                        for column in range(columns):
                            offset = column * lanes
                            own = row * width + offset
                            best = if_above(gain, zero, load(scratch, offset, lanes), load(value, own, lanes))
                            store(value, own, lanes, best)
            if not (changed and is_cycle):
                break


@subroutine
def _solve_cycle(
    stiff: bool | None,
    arrays: RowArrays,
    picks: Picks,
    task: _Task,
    chooses: bool,
    stage: int,
    cell: int,
    value: Numbers,
    tolerance: Tolerances,
) -> None:
    """By elimination, lane by lane. While it `chooses`, rows that would never leave go back to their usual choice."""
    if stiff is None:
        return
    lanes = picks.lanes
    begin = arrays.stage_start[stage]
    size = arrays.stage_start[stage + 1] - begin
    earned = np.empty(size)
    for lane in range(lanes):
        cycle, trapped = cycle_under(arrays, picks, stage, cell, lane)
        is_mended = False
        for i in range(size if chooses else 0):
            row = begin + i
            if trapped[i] and picks.slot[row] >= 0:
                at = (cell * picks.slots + picks.slot[row]) * lanes + lane
                picks.pick[at] = picks.choice[row] - arrays.choice_start[arrays.node[row]]
                is_mended = True
        if is_mended:
            cycle, trapped = cycle_under(arrays, picks, stage, cell, lane)
        for column in range(task.columns):
            for i in range(size):
                choice = choice_in(arrays, picks, begin + i, cell, lane)
                if choice < 0 or trapped[i]:
                    earned[i] = task.outside[(TRAPPED if trapped[i] else begin + i) * task.columns + column]
                    continue
                earned[i] = task.reward[choice] if column == 0 and len(task.reward) else 0.0
                for k in range(arrays.branch_start[choice], arrays.branch_start[choice + 1]):
                    if arrays.target[k] < begin:
                        there = (arrays.target[k] * task.columns + column) * lanes + lane
                        earned[i] += arrays.probability[k] * value[there]
            found = totals(cycle, earned, tolerance).high
            for i in range(size):
                own = ((begin + i) * task.columns + column) * lanes + lane
                store(value, own, 1, kept(same(found[i]), same(tolerance.tiny), same(0.0)))
