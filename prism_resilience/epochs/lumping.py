"""A chain of the model's size that stands in for shared plans in linear solves.

Beside the nodes it has one node for each state that repairs pass within range. That node mixes its state's choices
as often as the plans take them, in all epochs together. The chain has the plans' own flows for the inflow that it is
made from, and nearly so for others, so a solve in it corrects most of an error in the true equations. No result rests
on it: callers check their answers against the plans themselves.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.forward import Flows
from prism_resilience.epochs.repairs import MdpArrays, duration_of, read, room_for_branches
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.graph import integers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.sweeping import ShortRows


class Lumped(NamedTuple):
    """The nodes, and then the lumped nodes."""

    moves: ShortRows
    duration: Numbers


def lump(uncounted: UncountedMdp, choice: Ints, planned: Mask, flows: Flows | None) -> Lumped:
    """A node takes its `choice`, or stays put if that is -1. The repairs of `planned` nodes follow the flows."""
    none = Flows(np.zeros(uncounted.choices), np.zeros(uncounted.nodes))
    return _lump(uncounted.arrays, uncounted.amounts.duration, choice, planned, flows or none)


@kernel
@never_from_the_end
def _lump(arrays: MdpArrays, durations: Numbers, choice: Ints, planned: Mask, flows: Flows) -> Lumped:
    choice_start = arrays.choice_start
    room = room_for_branches(arrays)
    uses, overflow = flows
    nodes = len(choice)
    target, probability, _ = room
    node = np.empty(nodes, np.int64)
    seen = np.zeros(nodes)
    size = nodes
    for uncounted_node in range(nodes):
        for own in range(choice_start[uncounted_node], choice_start[uncounted_node + 1]):
            seen[uncounted_node] += uses[own]
        node[uncounted_node] = size if seen[uncounted_node] > 0 else uncounted_node
        size += seen[uncounted_node] > 0
    # A state has at most three nodes. Memory that is not written to is never used.
    most = 3 * len(arrays.matrix.target) + 2 * nodes
    start = np.zeros(size + 1, np.int64)
    column = np.empty(most, np.int32)
    value = np.empty(most)
    time = np.ones(size)
    slot = integers(size, -1)
    count = 0
    for uncounted_node in range(nodes):
        if choice[uncounted_node] < 0:
            column[count] = uncounted_node
            value[count] = 1.0
            count += 1
        else:
            time[uncounted_node] = duration_of(durations, arrays.option[choice[uncounted_node]])
            for k in range(read(arrays, uncounted_node, choice[uncounted_node], room)):
                column[count] = node[target[k]] if planned[uncounted_node] else target[k]
                value[count] = probability[k]
                count += 1
        start[uncounted_node + 1] = count
    for uncounted_node in range(nodes):
        if seen[uncounted_node] > 0:
            begin = count
            whole = seen[uncounted_node] + overflow[uncounted_node]
            time[node[uncounted_node]] = 0.0
            for own in range(choice_start[uncounted_node], choice_start[uncounted_node + 1]):
                share = uses[own] / whole
                time[node[uncounted_node]] += share * duration_of(durations, arrays.option[own])
                for k in range(read(arrays, uncounted_node, own, room) if uses[own] > 0 else 0):
                    there = node[target[k]]
                    if slot[there] < begin:
                        slot[there] = count
                        column[count] = there
                        value[count] = 0.0
                        count += 1
                    value[slot[there]] += share * probability[k]
            if overflow[uncounted_node] > 0:
                column[count] = uncounted_node
                value[count] = overflow[uncounted_node] / whole
                count += 1
            start[node[uncounted_node] + 1] = count
    return Lumped(ShortRows(start, column[:count], value[:count]), time)
