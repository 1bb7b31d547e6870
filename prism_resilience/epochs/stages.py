"""Orders the late nodes by the branches that cost nothing, so that a pass can take an epoch in one go."""

import numpy as np

from prism_resilience.epochs.repairs import MdpArrays, Repairs, read, repeats_of, room_for_branches
from prism_resilience.numeric.arrays import Ints, Numbers, starts
from prism_resilience.numeric.graph import group_by, grown, strong_components
from prism_resilience.numeric.kernels import kernel

_MOST_TURNS = 100
"""A zero-cost cycle is iterated if this many turns leave a thousandth in it, and otherwise solved by elimination."""


def staged(arrays: MdpArrays) -> Repairs:
    repeats, free_start, free_target = _free_moves(arrays)
    label, count = strong_components(free_start, free_target)
    label[: arrays.idle] = -1
    first, order = group_by(label, count)
    sizes = np.diff(first)[np.diff(first) > 0]
    repeats = repeats if (repeats != 1).any() else np.zeros(0)
    repairs = Repairs(arrays, repeats, order, starts(sizes), np.ones(len(sizes), np.int64), None)
    if len(sizes) == len(order):
        return repairs
    _count_turns(repairs)
    return repairs._replace(stiff=not repairs.turns.all() or None)


@kernel
def _free_moves(arrays: MdpArrays) -> tuple[Numbers, Ints, Ints]:
    """`Repairs.repeats`, and the graph of the branches between late nodes that cost nothing."""
    choice_start = arrays.choice_start
    costs = arrays.costs
    room = room_for_branches(arrays)
    repeats = np.ones(len(arrays.option))
    start = np.zeros(len(choice_start), np.int64)
    target, probability, level = room
    free = np.empty(1, np.int64)
    count = 0
    for node in range(arrays.idle, len(choice_start) - 1):
        for choice in range(choice_start[node], choice_start[node + 1]):
            if not len(arrays.levels) and costs[arrays.level[choice]] > 0:
                continue
            moving = 0.0
            loops = False
            free = grown(free, count + arrays.widest)
            for k in range(read(arrays, node, choice, room)):
                if costs[level[k]] == 0 and target[k] == node:
                    loops = True
                    continue
                moving += probability[k]
                if costs[level[k]] == 0 and target[k] >= arrays.idle:
                    free[count] = target[k]
                    count += 1
            if loops:
                repeats[choice] = 1 / moving if moving > 0 else 0.0
        start[node + 1] = count
    return repeats, start, free[:count]


@kernel
def _count_turns(repairs: Repairs) -> None:
    """Fill in `turns`, from the highest chance with which any plan is still in a cycle after each turn."""
    arrays, repeats, order, stage_start, turns, _ = repairs
    choice_start = arrays.choice_start
    costs = arrays.costs
    room = room_for_branches(arrays)
    target, probability, level = room
    inside = np.zeros(len(choice_start) - 1)
    for stage in range(len(turns)):
        members = order[stage_start[stage] : stage_start[stage + 1]]
        most = 1.0 if len(members) > 1 else 0.0
        count = 0
        for node in members:
            inside[node] = most
        while most > 1e-3 and count < _MOST_TURNS and (most < 0.999 or count < _MOST_TURNS // 4):
            most = 0.0
            count = count + 1
            for node in members:
                stays = 0.0
                for choice in range(choice_start[node], choice_start[node + 1]):
                    chance = 0.0
                    for k in range(read(arrays, node, choice, room)):
                        chance += (
                            probability[k] * inside[target[k]] if costs[level[k]] == 0 and target[k] != node else 0
                        )
                    stays = max(stays, chance * repeats_of(repeats, choice))
                inside[node] = stays
                most = max(most, stays)
        turns[stage] = max(6 * count, 1) if most <= 1e-3 else 0
        for node in members:
            inside[node] = 0.0
