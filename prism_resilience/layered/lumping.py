"""A chain of the model's size that stands in for shared plans in linear solves.

Beside the hubs it has one node for each state that repairs pass within the window. That node mixes its state's choices
as often as the plans take them, in all layers together. The chain has the plans' own flows for the inflow that it is
made from, and nearly so for others, so a solve in it corrects most of an error in the true equations. No result rests
on it: callers check their answers against the plans themselves.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.layered.forward import Flows
from prism_resilience.layered.outline import Outline
from prism_resilience.layered.repairs import Wiring, duration_of, read, room_for_branches
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.graph import integers
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.sweeping import ShortRows


class Lumped(NamedTuple):
    """The hubs, and then the lumped nodes."""

    moves: ShortRows
    duration: Numbers


def lump(outline: Outline, choice: Ints, planned: Mask, flows: Flows | None) -> Lumped:
    """A hub takes its `choice`, or stays where it is if that is -1. The repairs of `planned` hubs follow the flows."""
    none = Flows(np.zeros(outline.choices), np.zeros(outline.hubs))
    return _lump(outline.wiring, outline.amounts.duration, choice, planned, flows or none)


@kernel
@never_from_the_end
def _lump(wiring: Wiring, durations: Numbers, choice: Ints, planned: Mask, flows: Flows) -> Lumped:
    choice_start = wiring.choice_start
    room = room_for_branches(wiring)
    uses, overflow = flows
    hubs = len(choice)
    target, probability, _ = room
    node = np.empty(hubs, np.int64)
    seen = np.zeros(hubs)
    size = hubs
    for hub in range(hubs):
        for own in range(choice_start[hub], choice_start[hub + 1]):
            seen[hub] += uses[own]
        node[hub] = size if seen[hub] > 0 else hub
        size += seen[hub] > 0
    # A state has at most three nodes. Memory that is not written to is never used.
    most = 3 * len(wiring.matrix.target) + 2 * hubs
    start = np.zeros(size + 1, np.int64)
    column = np.empty(most, np.int32)
    value = np.empty(most)
    time = np.ones(size)
    slot = integers(size, -1)
    count = 0
    for hub in range(hubs):
        if choice[hub] < 0:
            column[count] = hub
            value[count] = 1.0
            count += 1
        else:
            time[hub] = duration_of(durations, wiring.option[choice[hub]])
            for k in range(read(wiring, hub, choice[hub], room)):
                column[count] = node[target[k]] if planned[hub] else target[k]
                value[count] = probability[k]
                count += 1
        start[hub + 1] = count
    for hub in range(hubs):
        if seen[hub] > 0:
            begin = count
            whole = seen[hub] + overflow[hub]
            time[node[hub]] = 0.0
            for own in range(choice_start[hub], choice_start[hub + 1]):
                share = uses[own] / whole
                time[node[hub]] += share * duration_of(durations, wiring.option[own])
                for k in range(read(wiring, hub, own, room) if uses[own] > 0 else 0):
                    there = node[target[k]]
                    if slot[there] < begin:
                        slot[there] = count
                        column[count] = there
                        value[count] = 0.0
                        count += 1
                    value[slot[there]] += share * probability[k]
            if overflow[hub] > 0:
                column[count] = hub
                value[count] = overflow[hub] / whole
                count += 1
            start[node[hub] + 1] = count
    return Lumped(ShortRows(start, column[:count], value[:count]), time)
