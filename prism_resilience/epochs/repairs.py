"""The nodes as kernels read them: through the model's own matrix, of which they hold no copy."""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers, ShortInts
from prism_resilience.numeric.factored import Factored, span_of
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import subroutine


class MdpArrays(NamedTuple):
    """An MDP on the nodes. Those below `idle` are idle, and the others late."""

    matrix: Factored
    """Its choices are the *options*."""
    state: Ints
    idle: int
    choice_start: Ints
    option: ShortInts
    """Per choice. The start of a repair has -1, and leads to the late node of its state."""
    from_idle: ShortInts
    from_late: ShortInts
    """Per state, the node at which it is entered from such a node, or -1."""
    costs: Ints
    level: ShortInts
    """Per choice, the place of its cost in `costs`."""
    levels: ShortInts
    """Empty, or else the same per branch of the matrix, since some options mix choices."""
    widest: int
    """The most branches that a choice has."""


class Repairs(NamedTuple):
    """What a kernel needs for a pass."""

    arrays: MdpArrays
    repeats: Numbers
    """See `repeats_of`. Empty if all are 1."""
    order: Ints
    stage_start: Ints
    """The late nodes in stages, of which each is one node or a zero-cost cycle. No free branch leads to a later one."""
    turns: Ints
    """Per stage, in how many turns over its nodes any plan has left it but for rounding; 0 if that takes too many."""
    stiff: bool | None
    """True, or None if no stage takes too many. Numba then leaves out the code that solves such stages."""


class Branches(NamedTuple):
    """Room for those of one choice."""

    target: Ints
    probability: Numbers
    level: Ints


@subroutine
def room_for_branches(arrays: MdpArrays) -> Branches:
    return Branches(np.empty(arrays.widest, np.int64), np.empty(arrays.widest), np.empty(arrays.widest, np.int64))


@subroutine
@never_from_the_end
def read(arrays: MdpArrays, node: int, choice: int, room: Branches) -> int:
    """Put the branches of a node's choice into `room`, and count them. The hottest loops read the matrix themselves."""
    target, probability, level = room
    matrix = arrays.matrix
    state = arrays.state[node]
    option = arrays.option[choice]
    if option < 0:
        target[0] = arrays.from_late[state]
        probability[0] = 1.0
        level[0] = 0
        return 1
    begin, split, gap, end = span_of(matrix, state, option)
    for j in range(begin, end):
        k = j if j < split else j + gap
        there = matrix.target[k]
        target[j - begin] = arrays.from_idle[there] if node < arrays.idle else arrays.from_late[there]
        probability[j - begin] = matrix.probability[k]
        level[j - begin] = arrays.levels[k] if len(arrays.levels) else arrays.level[choice]
    return end - begin


@subroutine
@never_from_the_end
def repeats_of(repeats: Numbers, choice: int) -> float:
    """How often a choice is taken in a row until it moves or costs something; 0 if it never does."""
    return float(repeats[choice]) if len(repeats) else 1.0


@subroutine
@never_from_the_end
def duration_of(durations: Numbers, option: int) -> float:
    """`durations` is per option, or empty if each takes 1. The start of a repair takes no time."""
    return 0.0 if option < 0 else float(durations[option]) if len(durations) else 1.0
