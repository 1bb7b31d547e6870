"""Shared plans as flat arrays, in which a kernel looks up one decision at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Rows, ShortInts
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.scheduler.shared.plans import CellIndex, SharedPlans


class PlanArrays(NamedTuple):
    """As in `SharedPlans` and its model."""

    mdp: Mdp
    cost: Ints
    error: Mask
    operational: Mask
    allowance: int
    """The bound in units of cost."""
    option_start: Ints
    options: Rows
    idle: Ints
    late: Ints
    cells: CellIndex
    lineup: ShortInts
    pick: NDArray[np.uint16]
    plans: int
    draw: Rows


def arrays_of(plans: SharedPlans) -> PlanArrays:
    model = plans.model
    cells = CellIndex(plans.totals, plans.first, plans.cell_start)
    allowance = min(int(plans.bound / model.cost_unit), 2**62)
    pick = np.ascontiguousarray(plans.pick).ravel()
    options = (
        plans.option_start,
        plans.options._replace(value=np.ascontiguousarray(plans.options.value)),
        plans.idle,
        plans.late,
    )
    return PlanArrays(
        model.space.mdp,
        model.cost,
        model.error,
        model.operational,
        allowance,
        *options,
        cells,
        plans.lineup,
        pick,
        plans.plans,
        plans.draw,
    )


@subroutine
def option_at(scheduler: PlanArrays, state: int, spent: int, plan: int) -> int:
    """The row of the option that is taken. Plans count from 0, and `spent` may be `IDLE` or `LATE`."""
    totals, first, cell_start = scheduler.cells
    place = scheduler.idle[state] if spent == IDLE else scheduler.late[state]
    if spent >= 0:
        epoch = np.searchsorted(totals, spent)
        cell = cell_start[state] + epoch - first[state]
        if cell_start[state] <= cell < cell_start[state + 1] and totals[epoch] == spent:
            place = np.int64(scheduler.pick[int(scheduler.lineup[cell]) * scheduler.plans + plan])
    return int(scheduler.option_start[state] + place)


@subroutine
def spent_after(scheduler: PlanArrays, spent: int, choice: int, there: int) -> int:
    """What is spent once `choice` has led to the state `there`. An error that is met while idle is still `IDLE`."""
    if spent == IDLE or scheduler.operational[there]:
        return IDLE
    if spent == LATE or scheduler.cost[choice] > scheduler.allowance - spent:
        return LATE
    return int(spent + scheduler.cost[choice])
