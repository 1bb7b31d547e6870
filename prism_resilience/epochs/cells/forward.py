"""The forward pass: how often repairs take each choice. It is the transpose of the backward pass."""

from collections.abc import Sequence

import numpy as np

from prism_resilience.epochs.cells.grid import CellSteps
from prism_resilience.epochs.cells.plans import (
    CellPlans,
    Landings,
    Picks,
    cycle_under,
    in_lanes,
    landings_of,
    picks_of,
    work_of,
)
from prism_resilience.epochs.cells.system import FIRST_LANDING, RepairSystem, RowArrays
from prism_resilience.epochs.forward import Flows
from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import as_long_as, in_parallel, kernel, subroutine
from prism_resilience.numeric.lanes import if_above, lane_sum, load, same, store
from prism_resilience.numeric.linear import visits


def flows(system: RepairSystem, groups: Sequence[CellPlans], inflow: Numbers, rest: float) -> Flows:
    """`inflow` has a row per error, and a column for each plan of the groups in turn."""
    uncounted = system.uncounted
    jobs = []
    begin = 0
    for plans in groups:
        own = inflow[:, begin : (begin := begin + plans.plans)]
        jobs += [(plans, lanes, own[:, lanes]) for lanes in in_lanes(plans.plans) if own[:, lanes].any()]

    def one_pass(job: tuple[CellPlans, slice, Numbers]) -> Flows:
        plans, lanes, entering = job
        picks = picks_of(system, plans, lanes)
        steps = plans.cells.steps(system.fastest, rest)
        landings = landings_of(system, plans.cells, steps, picks.lanes)
        mass = np.zeros((system.rows, picks.lanes))
        mass[system.arrays.row[uncounted.roots]] = entering
        with as_long_as(work_of(system, steps)):
            return _forward(system.arrays, steps, landings, picks, mass.ravel(), FLOATING)

    uses = np.zeros(uncounted.choices)
    overflow = np.zeros(system.rows)
    for part in in_parallel(one_pass, jobs):
        uses += part.uses
        overflow += part.overflow
    by_node = np.bincount(system.arrays.node, overflow, uncounted.nodes) * uncounted.late
    return Flows(uses * system.arrays.repeats, by_node)


@kernel
@never_from_the_end
def _forward(
    arrays: RowArrays, steps: CellSteps, landings: Landings, picks: Picks, mass: Numbers, tolerance: Tolerances
) -> Flows:
    """`mass` is where the repairs start, and is used up. The overflow is per row."""
    lanes = picks.lanes
    rows = len(arrays.node)
    cells = len(steps.length)
    count = len(landings.shift)
    found = Flows(np.zeros(len(arrays.repeats)), np.zeros(rows))
    now = np.zeros(len(mass))
    other = np.zeros(len(mass))
    history = np.zeros(landings.span * landings.steps * count * lanes)
    zero = same(0.0)
    for cell in range(cells):
        # `now` has the repairs that have `step` steps left in this cell.
        for step in range(steps.length[cell] - 1, -1, -1):
            weight = steps.weight[steps.first[cell] + step]
            for i in range(len(mass) if weight > 0 else 0):
                now[i] += weight * mass[i]
            for landing in range(count):
                at = (((cell % landings.span) * landings.steps + step) * count + landing) * lanes
                there = arrays.row[arrays.node[FIRST_LANDING + landing]] * lanes
                store(now, there, lanes, load(now, there, lanes) + load(history, at, lanes))
                store(history, at, lanes, zero)
            _pass_on(arrays, picks, cell, now, found, tolerance)
            for landing in range(count):
                later = cell + landings.shift[landing]
                here = load(now, (FIRST_LANDING + landing) * lanes, lanes)
                store(now, (FIRST_LANDING + landing) * lanes, lanes, zero)
                if later < cells:
                    store(
                        history,
                        (((later % landings.span) * landings.steps + step) * count + landing) * lanes,
                        lanes,
                        here,
                    )
                else:
                    found.overflow[FIRST_LANDING + landing] += lane_sum(here)
            if step > 0:
                _tick(arrays, picks, steps.tick[cell], now, other, found, tolerance)
                now, other = other, now
        for i in range(len(mass)):
            mass[i] = now[i] if i >= FIRST_LANDING * lanes else 0.0
            now[i] = 0.0
    for row in range(arrays.first_paying, rows):
        found.overflow[row] += lane_sum(load(mass, row * lanes, lanes))
    return found


@subroutine
@never_from_the_end
def _tick(
    arrays: RowArrays, picks: Picks, tick: float, old: Numbers, new: Numbers, found: Flows, tolerance: Tolerances
) -> None:
    """Move what is in the paying rows of `old` to `new`."""
    branch_start = arrays.branch_start
    target = arrays.target
    probability = arrays.probability
    speed = arrays.speed
    usual = picks.choice
    uses, overflow = found
    lanes = picks.lanes
    zero = same(0.0)
    tiny = same(tolerance.tiny)
    for row in range(arrays.first_paying, arrays.first_free):
        here = load(old, row * lanes, lanes)
        # Arithmetic near underflow is very slow.
        here = if_above(here, tiny, here, zero)
        whole = lane_sum(here)
        choice = usual[row]
        store(old, row * lanes, lanes, zero)
        if whole == 0 or choice < 0:
            overflow[row] += whole
            continue
        jumping = speed[row] * tick
        uses[choice] += jumping * whole
        store(new, row * lanes, lanes, load(new, row * lanes, lanes) + (1 - jumping) * here)
        for k in range(branch_start[choice], branch_start[choice + 1]):
            there = target[k] * lanes
            store(new, there, lanes, load(new, there, lanes) + (jumping * probability[k]) * here)


@subroutine
@never_from_the_end
def _pass_on(arrays: RowArrays, picks: Picks, cell: int, now: Numbers, found: Flows, tolerance: Tolerances) -> None:
    """Empty the free rows."""
    _, _, node, _, choice_start, branch_start, target, probability, _, _, stage_start, turns, stiff = arrays
    usual, slot, pick, slots, lanes = picks
    uses, overflow = found
    zero = same(0.0)
    half = same(0.5)
    for stage in range(len(turns) - 1, -1, -1):
        begin = stage_start[stage]
        end = stage_start[stage + 1]
        solved = turns[stage] == 0
        if stiff and solved:
            _visit_cycle(stiff, arrays, picks, stage, cell, now, tolerance)
        for _ in range(2 * turns[stage] + end - begin if end > begin + 1 and not solved else 1):
            for row in range(end - 1, begin - 1, -1):
                here = load(now, row * lanes, lanes)
                store(now, row * lanes, lanes, zero)
                whole = lane_sum(here)
                if whole == 0 or usual[row] < 0:
                    overflow[row] += whole
                    continue
                first = choice_start[node[row]]
                taken = same(usual[row] - first)
                if slot[row] >= 0:
                    taken = load(pick, (cell * slots + slot[row]) * lanes, lanes)
                for choice in range(first, choice_start[node[row] + 1]):
                    flow = if_above(half, abs(taken - same(choice - first)), here, zero)
                    used = lane_sum(flow)
                    uses[choice] += used
                    for k in range(branch_start[choice], branch_start[choice + 1] if used > 0 else 0):
                        if not (solved and target[k] >= begin):
                            there = target[k] * lanes
                            store(now, there, lanes, load(now, there, lanes) + probability[k] * flow)
        for row in range(begin, end if end > begin + 1 else 0):
            store(now, row * lanes, lanes, zero)


@subroutine
def _visit_cycle(
    stiff: bool | None, arrays: RowArrays, picks: Picks, stage: int, cell: int, now: Numbers, tolerance: Tolerances
) -> None:
    """Turn what arrives in a cycle into its visits."""
    if stiff is None:
        return
    begin = arrays.stage_start[stage]
    inflow = np.empty(arrays.stage_start[stage + 1] - begin)
    for lane in range(picks.lanes):
        entered = False
        for i in range(len(inflow)):
            inflow[i] = now[(begin + i) * picks.lanes + lane]
            entered |= inflow[i] > 0
        if entered:
            seen = visits(cycle_under(arrays, picks, stage, cell, lane)[0], inflow, tolerance)
            for i in range(len(inflow)):
                now[(begin + i) * picks.lanes + lane] = seen[i]
