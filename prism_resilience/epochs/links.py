"""The graph of the nodes. Two are linked once, however many choices lead from one to the other."""

import numpy as np

from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, ShortInts
from prism_resilience.numeric.graph import integers, room_by_label
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine


@kernel
@never_from_the_end
def branches_of(arrays: MdpArrays, node: Ints, choice: Ints) -> Rows:
    """These choices of these nodes, written out."""
    start = np.zeros(len(choice) + 1, np.int64)
    room = room_for_branches(arrays)
    for i in range(len(choice)):
        start[i + 1] = start[i] + read(arrays, node[i], choice[i], room)
    target = np.empty(start[len(choice)], np.int64)
    probability = np.empty(start[len(choice)])
    for i in range(len(choice)):
        for k in range(read(arrays, node[i], choice[i], room)):
            target[start[i] + k] = room.target[k]
            probability[start[i] + k] = room.probability[k]
    return Rows(start, target, probability)


@kernel
@never_from_the_end
def links(arrays: MdpArrays, usable: Mask) -> tuple[Ints, Ints]:
    """The graph that the usable choices span."""
    choice_start = arrays.choice_start
    nodes = len(arrays.state)
    room = room_for_branches(arrays)
    count = 0
    # A state has at most two nodes. Memory that is not written to is never used.
    target = np.empty(2 * len(arrays.matrix.target) + arrays.idle, np.int64)
    start = np.zeros(nodes + 1, np.int64)
    latest = integers(nodes, -1)
    for node in range(nodes):
        for choice in range(choice_start[node], choice_start[node + 1]):
            for k in range(read(arrays, node, choice, room) if usable[choice] else 0):
                if latest[room.target[k]] != node:
                    latest[room.target[k]] = node
                    target[count] = room.target[k]
                    count += 1
        start[node + 1] = count
    return start, target[:count]


@subroutine
@never_from_the_end
def links_into(arrays: MdpArrays, usable: Mask) -> tuple[Ints, ShortInts, ShortInts]:
    """For each node, those with a usable choice that may lead there, and the lowest level of cost of doing so."""
    choice_start = arrays.choice_start
    nodes = len(arrays.state)
    room = room_for_branches(arrays)
    start, target = links(arrays, usable)
    first = room_by_label(target, nodes)
    source = np.empty(start[nodes], np.int32)
    level = np.empty(start[nodes], np.int32)
    latest = integers(nodes, -1)
    for node in range(nodes):
        for choice in range(choice_start[node], choice_start[node + 1]):
            for k in range(read(arrays, node, choice, room) if usable[choice] else 0):
                there = room.target[k]
                if latest[there] != node:
                    latest[there] = node
                    source[first[there + 1]] = node
                    level[first[there + 1]] = room.level[k]
                    first[there + 1] += 1
                level[first[there + 1] - 1] = min(level[first[there + 1] - 1], room.level[k])
    return first[: nodes + 1], source, level


@kernel
@never_from_the_end
def ending_policy(arrays: MdpArrays, usable: Mask) -> Ints:
    """A policy under which every repair ends and that can always go on, or -1 where there is none.

    Clears `usable` for the choices that no such policy takes. This is `almost_surely` with idle choices for exits, in
    the memory of the links rather than that of the branches.
    """
    choice_start = arrays.choice_start
    nodes = len(arrays.state)
    room = room_for_branches(arrays)
    for node in range(arrays.idle, nodes):
        for choice in range(choice_start[node], choice_start[node + 1]):
            usable[choice] &= read(arrays, node, choice, room) > 1 or room.target[0] != node
    lost = np.zeros(nodes, np.bool_)
    queue = np.empty(nodes, np.int64)
    distance = np.empty(nodes)
    while True:
        first, source, _ = links_into(arrays, usable)
        found = done = 0
        for node in range(nodes):
            distance[node] = np.inf
            if node < arrays.idle and _has_choice(choice_start, usable, node):
                distance[node] = 1.0
                queue[found] = node
                found += 1
        while done < found:
            for k in range(first[queue[done]], first[queue[done] + 1]):
                if distance[source[k]] == np.inf:
                    distance[source[k]] = distance[queue[done]] + 1
                    queue[found] = source[k]
                    found += 1
            done += 1
        if not _avoid(arrays, usable, first, source, distance, lost):
            return _descend(arrays, usable, distance)


@subroutine
@never_from_the_end
def _has_choice(choice_start: Ints, usable: Mask, node: int) -> bool:
    found = False
    for choice in range(choice_start[node], choice_start[node + 1]):
        found |= usable[choice]
    return found


@subroutine
@never_from_the_end
def _avoid(arrays: MdpArrays, usable: Mask, first: Ints, source: ShortInts, distance: Numbers, lost: Mask) -> bool:
    """Give up the nodes at no finite distance, the choices that lead to lost ones, and the nodes left with no choice.

    Returns whether a node at a finite distance has lost a choice.
    """
    choice_start = arrays.choice_start
    room = room_for_branches(arrays)
    changed = False
    fallen = [node for node in range(len(lost)) if distance[node] == np.inf and not lost[node]]
    doubted = np.zeros(len(lost), np.bool_)
    while fallen:
        doubts = fallen[:0]
        for node in fallen:
            lost[node] = True
            for choice in range(choice_start[node], choice_start[node + 1]):
                usable[choice] = False
        for node in fallen:
            for k in range(first[node], first[node + 1]):
                if not (lost[source[k]] or doubted[source[k]]):
                    doubted[source[k]] = True
                    doubts.append(int(source[k]))
        fallen = fallen[:0]
        for node in doubts:
            doubted[node] = False
            for choice in range(choice_start[node], choice_start[node + 1]):
                for k in range(read(arrays, node, choice, room) if usable[choice] else 0):
                    if lost[room.target[k]]:
                        usable[choice] = False
                        changed = True
            if not _has_choice(choice_start, usable, node):
                fallen.append(node)
    return changed


@subroutine
@never_from_the_end
def _descend(arrays: MdpArrays, usable: Mask, distance: Numbers) -> Ints:
    """Per node, of the choices that are idle or may get nearer, the one that ends nearest on average."""
    choice_start = arrays.choice_start
    policy = integers(len(distance), -1)
    room = room_for_branches(arrays)
    for node in range(len(distance)):
        least = np.inf
        for choice in range(choice_start[node], choice_start[node + 1]):
            nearer = usable[choice] and node < arrays.idle
            mean = 0.0
            for k in range(read(arrays, node, choice, room) if usable[choice] else 0):
                nearer |= distance[room.target[k]] < distance[node]
                mean += room.probability[k] * distance[room.target[k]]
            if nearer and (mean < least or policy[node] < 0):
                policy[node] = choice
                least = mean
    return policy
