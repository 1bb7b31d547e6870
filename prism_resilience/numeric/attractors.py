"""Policies that reach a goal with probability 1, found on the graph of an MDP."""

import heapq

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers
from prism_resilience.numeric.graph import integers, reverse, row_of
from prism_resilience.numeric.kernels import kernel, subroutine


@kernel
def almost_surely(mdp: Mdp, usable: Mask, exits: Mask) -> Ints:
    """A policy that takes a choice in `exits` with probability 1 and can always go on, or -1 where there is none.

    Clears `usable` for the choices that no such policy takes.
    """
    choice_start, branch_start, target, _ = mdp
    size = len(choice_start) - 1
    owner = row_of(choice_start)
    first, entering = reverse(branch_start, target, size)
    left = np.zeros(size, np.int64)
    queue = np.empty(size, np.int64)
    distance = np.zeros(size)
    for choice in range(len(owner)):
        moves = exits[choice]
        for k in range(branch_start[choice], branch_start[choice + 1]):
            moves |= target[k] != owner[choice]
        usable[choice] &= moves
        left[owner[choice]] += usable[choice]
    while True:
        found = done = 0
        for node in range(size):
            distance[node] = np.inf
            for choice in range(choice_start[node], choice_start[node + 1]):
                if usable[choice] and exits[choice] and distance[node] > 1:
                    distance[node] = 1.0
                    queue[found] = node
                    found += 1
        while done < found:
            for k in range(first[queue[done]], first[queue[done] + 1]):
                if usable[entering[k]] and distance[owner[entering[k]]] == np.inf:
                    distance[owner[entering[k]]] = distance[queue[done]] + 1
                    queue[found] = owner[entering[k]]
                    found += 1
            done += 1
        lost = 0
        changed = False
        for node in range(size):
            if distance[node] == np.inf and left[node] >= 0:
                left[node] = -1
                queue[lost] = node
                lost += 1
        while lost > 0:
            lost -= 1
            node = queue[lost]
            for choice in range(choice_start[node], choice_start[node + 1]):
                usable[choice] = False
            for k in range(first[node], first[node + 1]):
                before = owner[entering[k]]
                if usable[entering[k]] and left[before] > 0:
                    usable[entering[k]] = False
                    changed = True
                    left[before] -= 1
                    if left[before] == 0:
                        left[before] = -1
                        queue[lost] = before
                        lost += 1
        if not changed:
            return _descend(mdp, usable, exits, distance)


@kernel
def likeliest_routes(mdp: Mdp, usable: Mask, goals: Mask) -> tuple[Ints, Numbers]:
    """A policy for reaching `goals`, and each node's distance from them. A branch is the longer the rarer it is."""
    choice_start, branch_start, target, probability = mdp
    size = len(goals)
    owner = row_of(choice_start)
    first, entering = reverse(branch_start, target, size)
    distance = np.empty(size)
    heap = [(0.0, size)][:0]
    for node in range(size):
        distance[node] = 0.0 if goals[node] else np.inf
        if goals[node]:
            heap.append((0.0, node))
    while heap:
        far, node = heapq.heappop(heap)
        for k in range(first[node], first[node + 1] if far == distance[node] else 0):
            choice = entering[k]
            if usable[choice] and distance[owner[choice]] > far + 1:
                branch = branch_start[choice]
                while target[branch] != node:
                    branch += 1
                length = far + 1 - np.log(max(float(probability[branch]), 1e-300))
                if length < distance[owner[choice]]:
                    distance[owner[choice]] = length
                    heapq.heappush(heap, (length, owner[choice]))
    return _descend(mdp, usable, np.zeros(len(usable), np.bool_), distance), distance


@subroutine
def _descend(mdp: Mdp, usable: Mask, exits: Mask, distance: Numbers) -> Ints:
    """Per node, of the choices that may get nearer, the one that ends nearest on average.

    Any of them would arrive in the end, but one that mostly drifts away takes exponentially long.
    """
    choice_start, branch_start, target, probability = mdp
    policy = integers(len(distance), -1)
    for node in range(len(distance)):
        least = np.inf
        for choice in range(choice_start[node], choice_start[node + 1]):
            if usable[choice]:
                nearer = exits[choice]
                mean = 0.0
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    nearer |= distance[target[k]] < distance[node]
                    mean += float(probability[k]) * distance[target[k]]
                if nearer and (mean < least or policy[node] < 0):
                    policy[node] = choice
                    least = mean
    return policy
