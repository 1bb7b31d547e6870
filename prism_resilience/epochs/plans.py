"""Plans as kernels read them, and the zero-cost cycles within an epoch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.repairs import Repairs, read, room_for_branches
from prism_resilience.numeric.arrays import Ints, Mdp, Numbers, ShortInts
from prism_resilience.numeric.kernels import subroutine
from prism_resilience.numeric.lanes import LANES

_VALUES_PER_PASS = 20_000_000
"""Where a step can advance many epochs, many are held at once, and fewer plans share a pass."""


class Plans(NamedTuple):
    """Node h has `cells[h]` cells from `start[h]` on, for the epochs from `first[h]` on."""

    epoch: Ints
    """Per epoch of the range, that of the cells, or -1."""
    first: Ints
    start: Ints
    cells: Ints
    lineup: ShortInts
    """Per cell, its row of `pick`. Empty if each has its own."""
    pick: NDArray[np.uint16]
    """Row by row, for each plan the place of its choice among those of the node."""
    plans: int
    choice: Ints
    """Per node, the choice outside its cells, or -1."""


class Group(NamedTuple):
    """Plans that share a pass, each in a lane of its own."""

    first: int
    lanes: int

    @property
    def plans(self) -> slice:
        return slice(self.first, self.first + self.lanes)


def memoryless(ranges: EpochRanges, choice: Ints, plans: int = 1) -> Plans:
    """Plans with no cell."""
    none = np.zeros(len(choice), np.int64)
    lineup = np.zeros(0, np.int32)
    return Plans(np.arange(len(ranges.totals)), none, none, none, lineup, np.zeros(0, np.uint16), plans, choice)


def in_lanes(plans: int, ranges: EpochRanges) -> list[Group]:
    """The plans in groups that each take one pass, and of which two cores get as many each."""
    held = 2 * ranges.slots * int((ranges.last > ranges.first).sum())
    passes = -(-plans // min(max(_VALUES_PER_PASS // max(held, 1), 1), LANES))
    if passes > 1:
        passes = min(passes + passes % 2, plans)
    return [Group(int(part[0]), len(part)) for part in np.array_split(np.arange(plans), passes)]


@subroutine
def cell_of(plans: Plans, node: int, epoch: int) -> int:
    """Where the picks of this pair begin, or -1 if it is no cell."""
    place = plans.epoch[epoch] - plans.first[node]
    if plans.epoch[epoch] < 0 or place < 0 or place >= plans.cells[node]:
        return -1
    return lineup_of(plans.lineup, plans.start[node] + place) * plans.plans


@subroutine
def lineup_of(lineup: ShortInts, cell: int) -> int:
    return int(lineup[cell] if len(lineup) else cell)


@subroutine
def epochs_after(ranges: EpochRanges, costs: Ints, epoch: int, after: Ints) -> None:
    """Fill in the epoch to which each cost leads. Past the last, that is the number of epochs."""
    for level in range(len(costs)):
        low = epoch
        high = len(ranges.totals)
        total = ranges.totals[epoch] + costs[level]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if ranges.totals[middle] < total else (low, middle)
        after[level] = low


@subroutine
def stage_as_mdp(repairs: Repairs, stage: int, place: Ints) -> tuple[Mdp, Numbers, Ints]:
    """The free branches within a stage as an MDP, and per choice of it the chance to leave and its original.

    `place` has -1 for every node, before and after.
    """
    arrays, _, order, stage_start, _, _ = repairs
    choice_start = arrays.choice_start
    costs = arrays.costs
    branches = room_for_branches(arrays)
    target, probability, level = branches
    members = order[stage_start[stage] : stage_start[stage + 1]]
    choices = room = 0
    for i in range(len(members)):
        place[members[i]] = i
        for choice in range(choice_start[members[i]], choice_start[members[i] + 1]):
            choices = choices + 1
            room = room + read(arrays, members[i], choice, branches)
    own_choices = np.zeros(len(members) + 1, np.int64)
    own_branches = np.zeros(choices + 1, np.int64)
    inner = np.empty(room, np.int64)
    chance = np.empty(room)
    leak = np.zeros(choices)
    origin = np.empty(choices, np.int64)
    choices = count = 0
    for i in range(len(members)):
        for choice in range(choice_start[members[i]], choice_start[members[i] + 1]):
            for k in range(read(arrays, members[i], choice, branches)):
                if costs[level[k]] == 0 and place[target[k]] >= 0:
                    inner[count] = place[target[k]]
                    chance[count] = probability[k]
                    count += 1
                else:
                    leak[choices] += probability[k]
            origin[choices] = choice
            own_branches[choices + 1] = count
            choices += 1
        own_choices[i + 1] = choices
    for node in members:
        place[node] = -1
    return Mdp(own_choices, own_branches, inner[:count], chance[:count]), leak, origin


@subroutine
def stage_policy(repairs: Repairs, stage: int, mdp: Mdp, plans: Plans, epoch: int, plan: int) -> Ints:
    """A plan's choices in the numbering of `stage_as_mdp`. The plan -1 stands for the choices outside the cells."""
    policy = np.empty(len(mdp.choice_start) - 1, np.int64)
    for i in range(len(policy)):
        node = repairs.order[repairs.stage_start[stage] + i]
        cell = cell_of(plans, node, epoch)
        if cell >= 0 and plan >= 0:
            policy[i] = mdp.choice_start[i] + plans.pick[cell + plan]
        elif plans.choice[node] >= 0:
            policy[i] = mdp.choice_start[i] + plans.choice[node] - repairs.arrays.choice_start[node]
        else:
            policy[i] = -1
    return policy
