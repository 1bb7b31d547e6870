"""Plans as the kernels read them, and the cycles of free rows that have to be solved."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.cells.grid import Cells, CellSteps
from prism_resilience.epochs.cells.system import RepairSystem, RowArrays
from prism_resilience.errors import LimitError
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows
from prism_resilience.numeric.elimination import System
from prism_resilience.numeric.graph import breadth_first, reverse
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.numeric.lanes import LANES

_MOST_REMEMBERED = 200_000_000
"""The numbers that a pass may hold for its landings."""


@dataclass(frozen=True, eq=False)
class CellPlans:
    cells: Cells
    choice: Ints
    """Per node, its choice if it has no slot. With -1, a repair that gets there is as good as late."""
    slot: Ints
    """Per node, its place in `pick`, or -1."""
    pick: NDArray[np.uint16]
    """Per cell, slot and plan, the place of the choice among those of the node."""

    @property
    def plans(self) -> int:
        return int(self.pick.shape[2])


class Picks(NamedTuple):
    """At most `LANES` plans."""

    choice: Ints
    slot: Ints
    """These two are per row."""
    pick: NDArray[np.uint16]
    slots: int
    lanes: int


class Landings(NamedTuple):
    """A pass remembers the value of each landing at every step of the last `span` cells."""

    shift: Ints
    span: int
    steps: int


def memoryless(cells: Cells, choice: Ints) -> CellPlans:
    return CellPlans(cells, choice, np.full(len(choice), -1), np.zeros((cells.count, 0, 1), np.uint16))


def in_lanes(plans: int) -> list[slice]:
    """The plans in groups that each take one pass."""
    parts = np.array_split(np.arange(plans), -(-plans // LANES))
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]


def picks_of(system: RepairSystem, plans: CellPlans, lanes: slice) -> Picks:
    """If `lanes` are all plans, it shares their memory."""
    node = system.arrays.node
    pick = np.ascontiguousarray(plans.pick[:, :, lanes])
    return Picks(plans.choice[node], plans.slot[node], pick.reshape(-1), pick.shape[1], pick.shape[2])


def landings_of(system: RepairSystem, cells: Cells, steps: CellSteps, width: int) -> Landings:
    """For a pass with `width` numbers to a row."""
    shift = cells.shifts(system.lumps)[system.lump]
    span = int(shift[shift < cells.count].max(initial=0)) + 1
    most = int(steps.length.max(initial=0))
    if span * most * len(shift) * width > _MOST_REMEMBERED:
        raise LimitError(
            f"a lump of cost spans {span * most:,} steps of the fastest state in a repair, at each of which "
            f"{len(shift):,} states have to be remembered. Make the fastest steps instant, or allow a larger --gap"
        )
    return Landings(shift, span, most)


def work_of(system: RepairSystem, steps: CellSteps) -> int:
    """The branches that a pass reads."""
    return int(steps.length.sum()) * len(system.arrays.target)


@subroutine
def choice_in(arrays: RowArrays, picks: Picks, row: int, cell: int, lane: int) -> int:
    if picks.slot[row] < 0:
        return int(picks.choice[row])
    place = picks.pick[(cell * picks.slots + picks.slot[row]) * picks.lanes + lane]
    return int(arrays.choice_start[arrays.node[row]] + np.int64(place))


@subroutine
def cycle_under(arrays: RowArrays, picks: Picks, stage: int, cell: int, lane: int) -> tuple[System, Mask]:
    """The branches within a stage under one plan, and the rows that never leave it. Those are made to."""
    begin = arrays.stage_start[stage]
    end = arrays.stage_start[stage + 1]
    room = 0
    for row in range(begin, end):
        node = arrays.node[row]
        room += arrays.branch_start[arrays.choice_start[node + 1]] - arrays.branch_start[arrays.choice_start[node]]
    start = np.zeros(end - begin + 1, np.int64)
    column = np.empty(room, np.int64)
    value: Numbers = np.empty(room)
    leak = np.zeros(end - begin)
    leaves = np.zeros(end - begin, np.bool_)
    count = 0
    for row in range(begin, end):
        choice = choice_in(arrays, picks, row, cell, lane)
        if choice < 0:
            leak[row - begin] = 1.0
        else:
            for k in range(arrays.branch_start[choice], arrays.branch_start[choice + 1]):
                if arrays.target[k] >= begin:
                    column[count] = arrays.target[k] - begin
                    value[count] = arrays.probability[k]
                    count += 1
                else:
                    leak[row - begin] += arrays.probability[k]
        leaves[row - begin] = leak[row - begin] > 0
        start[row - begin + 1] = count
    before, source = reverse(start, column[:count], end - begin)
    parent = breadth_first(before, source, leaves)[1]
    trapped = np.empty(end - begin, np.bool_)
    for i in range(end - begin):
        trapped[i] = parent[i] < 0
        if trapped[i]:
            leak[i] = 1.0
    return System(Rows(start, column[:count], value[:count]), leak), trapped
