"""The states of a repair as the kernels read them: in *rows*, ordered so that one sweep takes a uniformised step.

row 0      the end of the repair
row 1      a repair that stays for ever where no cost accrues
landings   a row for each lump with a state that it leads to. Its value comes from a later cell
paying     the states in which cost accrues. They have no choice
free       the other states, in stages. No branch leads to a later stage
"""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, ShortInts, entries, owners, starts

END = 0
TRAPPED = 1
FIRST_LANDING = 2


class RowArrays(NamedTuple):
    first_paying: int
    first_free: int
    node: Ints
    """Per row, its node of the uncounted MDP. A landing has the node that it leads to."""
    row: Ints
    """Per node. An idle one has `END`."""
    choice_start: Ints
    """Per node."""
    branch_start: Ints
    """Per choice of the uncounted MDP. Those of idle nodes have no branches."""
    target: ShortInts
    probability: Numbers
    repeats: Numbers
    """Per choice, how often it is taken in a row. The branches of a free row are those by which it moves on."""
    speed: Numbers
    """Per row, its jumps per unit of cost."""
    stage_start: Ints
    turns: Ints
    stiff: bool | None
    """As in `Repairs`."""


class NodeBranches(NamedTuple):
    """Per choice of a late node."""

    start: Ints
    node: Ints
    lump: Ints
    """The place of the lump that is paid on the way, or -1."""


@dataclass(frozen=True, eq=False)
class RepairSystem:
    uncounted: UncountedMdp
    arrays: RowArrays
    lumps: tuple[Fraction, ...]
    lump: Ints
    """Per landing, the place of its lump."""
    branches: NodeBranches

    @property
    def rows(self) -> int:
        return len(self.arrays.node)

    @property
    def fastest(self) -> float:
        return float(self.arrays.speed.max())

    @property
    def paying(self) -> Mask:
        """Per node."""
        return np.asarray(self.arrays.speed[self.arrays.row] > 0)


def with_paying_marked(timed: TimedModel) -> RepairModel:
    """The chain of jumps, in which a choice costs something exactly if it does in the real model."""
    jumps = timed.jumps
    return replace(jumps, cost=jumps.cost + timed.paying[owners(jumps.space.choice_start)])


def repair_system(timed: TimedModel, uncounted: UncountedMdp) -> RepairSystem:
    """`uncounted` is one of the model `with_paying_marked`."""
    arrays, repeats, order, stage_start, turns, stiff = uncounted.repairs
    pays = timed.paying[uncounted.state] & uncounted.late
    first_choice = int(uncounted.choice_start[arrays.idle])
    choice = np.arange(first_choice, uncounted.choices)
    start, node, probability = uncounted.branches(choice)
    own = first_choice + owners(start)
    source = uncounted.owner(choice)[own - first_choice]
    level = arrays.level[own]
    if len(arrays.levels):
        level = arrays.levels[entries(arrays.matrix.branch_start, arrays.option[choice].astype(np.int64))[1]]
    units = np.where(pays[source], 0, arrays.costs[level])
    has_lump = units > 0
    amounts, place = np.unique(units[has_lump], return_inverse=True)
    lump = np.full(len(node), -1)
    lump[has_lump] = place
    # All idle nodes are one landing.
    landings, landing = np.unique(
        place * uncounted.nodes + (node * uncounted.late[node])[has_lump], return_inverse=True
    )

    paying = np.flatnonzero(pays)
    free = order[~pays[order]]
    first_paying = FIRST_LANDING + len(landings)
    first_free = first_paying + len(paying)
    row_node = np.concatenate((np.zeros(FIRST_LANDING, np.int64), landings % uncounted.nodes, paying, free))
    row = np.full(uncounted.nodes, END)
    row[row_node[first_paying:]] = np.arange(first_paying, len(row_node))
    speed = np.zeros(len(row_node))
    state = uncounted.state[paying]
    speed[first_paying:first_free] = floats(timed.rate[state] / timed.cost_rate[state])

    repeats = repeats if len(repeats) else np.ones(uncounted.choices)
    target = row[node]
    target[has_lump] = FIRST_LANDING + landing
    loops = (node == source) & ~pays[source] & ~has_lump
    is_trap = repeats[own] == 0
    target[is_trap] = TRAPPED
    kept = ~loops | is_trap
    chance = np.where(is_trap, probability, probability * repeats[own])
    is_free = ~pays[order[stage_start[:-1]]]
    rows = RowArrays(
        first_paying,
        first_free,
        row_node,
        row,
        uncounted.choice_start,
        starts(np.bincount(own[kept], minlength=uncounted.choices)),
        target[kept].astype(np.int32),
        chance[kept],
        repeats,
        speed,
        first_free + starts(np.diff(stage_start)[is_free]),
        turns[is_free],
        stiff,
    )
    lumps = tuple(amount * timed.jumps.cost_unit for amount in amounts.tolist())
    branches = NodeBranches(np.append(np.zeros(first_choice, np.int64), start), node, lump)
    return RepairSystem(uncounted, rows, lumps, landings // uncounted.nodes, branches)
