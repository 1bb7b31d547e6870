"""A scheduler whose errors share a few plans, stated on the model's own states so that it needs no unfolding.

When a repair starts, a coin draws one of the plans. From then on the scheduler remembers that plan and the spent cost,
and not the error.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.ranges import epoch_ranges
from prism_resilience.epochs.uncounted import uncounted_mdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.unfolding import IDLE, MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints, Mask, Rows, ShortInts, owners, starts, take_rows


@dataclass(frozen=True, eq=False)
class SharedPlans:
    """A *cell* is a state with a spent cost. Outside the cells, a repair takes its state's `late` option.

    So one plan and no cell make a scheduler that remembers only whether a repair is running.
    """

    model: RepairModel
    bound: Fraction
    option_start: Ints
    options: Rows
    """State s has the rows `option_start[s] : option_start[s + 1]`: choices of the model, and their probabilities."""
    idle: Ints
    late: Ints
    """Per state, the place among its options with no repair running and in a late repair, or -1 for no decision."""
    totals: Ints
    """Per epoch, the spent cost in multiples of the model's `cost_unit`, in ascending order."""
    first: Ints
    cell_start: Ints
    """State s has the cells `cell_start[s] : cell_start[s + 1]`, for the epochs from `first[s]` on."""
    lineup: ShortInts
    """Per cell, its row of `pick`. Few rows are different."""
    pick: NDArray[np.uint16]
    """Per lineup and plan, the place among the state's options."""
    draw: Rows
    """Per state: at an error, the plans that its repair may follow and their probabilities."""

    @property
    def plans(self) -> int:
        return int(self.pick.shape[1])

    def picks(self, cell: Ints) -> NDArray[np.uint16]:
        """A row per given cell."""
        return self.pick[self.lineup[cell]]

    def places(self, state: Ints, spent: Ints, plan: Ints) -> Ints:
        """In each case, the place among the state's options of the one that is taken, or -1. Plans count from 0."""
        place = np.where(spent == IDLE, self.idle[state], self.late[state])
        cell = cells_at(self, state, spent)
        place[cell >= 0] = self.pick[self.lineup[cell[cell >= 0]], plan[cell >= 0]]
        return place

    def decisions_at(self, state: Ints, spent: Ints, plan: Ints) -> Rows:
        """Those options themselves."""
        return take_rows(self.options, self.option_start[state] + self.places(state, spent, plan))

    @property
    def changes(self) -> Mask:
        """Per cell but the first, whether its picks differ from those of the one before."""
        distinct = np.unique(self.pick, axis=0, return_inverse=True)[1].ravel()
        return np.asarray(np.diff(distinct[self.lineup]) != 0)


class CellIndex(NamedTuple):
    """As in `SharedPlans`."""

    totals: Ints
    first: Ints
    cell_start: Ints


def all_cells(model: RepairModel, bound: Fraction, limit: int = MAX_UNFOLDED) -> CellIndex:
    """CellIndex for every state with a choice, and every cost up to `bound` that a repair may have spent there."""
    uncounted = uncounted_mdp(model)
    ranges = epoch_ranges(uncounted, np.where(uncounted.late, min(int(bound / model.cost_unit), 2**62), -1), limit)
    first, count = np.zeros((2, model.space.states), np.int64)
    state = uncounted.state[uncounted.late]
    first[state] = ranges.first[uncounted.late]
    count[state] = (ranges.last - ranges.first)[uncounted.late]
    return CellIndex(ranges.totals, first, starts(count * (np.diff(model.space.choice_start) > 1)))


def cells_at(plans: SharedPlans | CellIndex, state: Ints, spent: Ints) -> Ints:
    """The cell of each state with its spent cost (or `IDLE` or `LATE`), and -1 where there is none."""
    epoch = np.searchsorted(plans.totals, spent)
    cell = plans.cell_start[state] + epoch - plans.first[state]
    inside = (cell >= plans.cell_start[state]) & (cell < plans.cell_start[state + 1])
    return np.where(inside & (spent >= 0) & (np.append(plans.totals, -1)[epoch] == spent), cell, -1)


def spent_in(cells: CellIndex) -> tuple[Ints, Ints]:
    """Per cell, its state and its spent cost."""
    state = owners(cells.cell_start)
    return state, cells.totals[np.arange(len(state)) + (cells.first - cells.cell_start[:-1])[state]]
