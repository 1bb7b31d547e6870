"""Graph algorithms as kernels, so that other kernels can call them.

A graph is a pair of arrays: node i has an edge to each of `target[start[i] : start[i + 1]]`.
"""

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Mdp, Numbers
from prism_resilience.numeric.kernels import kernel, subroutine


@subroutine
def integers(length: int, value: int) -> Ints:
    array = np.empty(length, np.int64)
    for i in range(length):
        array[i] = value
    return array


@subroutine
def grown(array: Numbers, length: int) -> Numbers:
    """`array`, or a copy with room for at least `length` entries."""
    if length <= len(array):
        return array
    larger = np.empty(2 * length, array.dtype)
    for i in range(len(array)):
        larger[i] = array[i]
    return larger


@subroutine
def room_by_label(label: Ints, count: int) -> Ints:
    """Entry l + 1 is where the row of the label l begins. Counted up as that row is filled, it becomes its end."""
    start = np.zeros(count + 2, np.int64)
    for own in label:
        if own >= 0:
            start[own + 2] += 1
    for own in range(count):
        start[own + 2] += start[own + 1]
    return start


@kernel
def group_by(label: Ints, count: int) -> tuple[Ints, Ints]:
    """Rows that list, for each label below `count`, the positions that have it. Negative labels are left out."""
    start = room_by_label(label, count)
    members = np.empty(start[count + 1], np.int64)
    for i in range(len(label)):
        if label[i] >= 0:
            members[start[label[i] + 1]] = i
            start[label[i] + 1] += 1
    return start[: count + 1], members


@subroutine
def row_of(start: Ints) -> Ints:
    """For each entry, the row that holds it."""
    row = np.empty(start[-1], np.int64)
    for i in range(len(start) - 1):
        for k in range(start[i], start[i + 1]):
            row[k] = i
    return row


@kernel
def reverse(start: Ints, target: Ints, count: int) -> tuple[Ints, Ints]:
    """For each of `count` targets, the rows that have an edge to it."""
    first = room_by_label(target, count)
    source = np.empty(first[count + 1], np.int64)
    for row in range(len(start) - 1):
        for there in target[start[row] : start[row + 1]]:
            if there >= 0:
                source[first[there + 1]] = row
                first[there + 1] += 1
    return first[: count + 1], source


@kernel
def breadth_first(start: Ints, target: Ints, sources: Mask) -> tuple[Ints, Ints]:
    """The nodes that `sources` reach, nearest first, and each node's parent: itself for a source, -1 if unreached."""
    parent = integers(len(sources), -1)
    order = np.empty(len(sources), np.int64)
    found = 0
    for node in range(len(sources)):
        if sources[node]:
            parent[node] = order[found] = node
            found += 1
    done = 0
    while done < found:
        node = order[done]
        done += 1
        for k in range(start[node], start[node + 1]):
            if parent[target[k]] < 0:
                parent[target[k]] = node
                order[found] = target[k]
                found += 1
    return order[:found], parent


@kernel
def strong_components(start: Ints, target: Ints) -> tuple[Ints, int]:
    """Each node's strongly connected component, and their number. No edge leads to a higher label (Tarjan)."""
    size = len(start) - 1
    label = integers(size, -1)
    index = integers(size, -1)
    low = np.empty(size, np.int64)
    path = np.empty(size, np.int64)
    edge = np.empty(size, np.int64)
    waiting = np.empty(size, np.int64)
    seen = count = held = 0
    for root in range(size):
        depth = 0 if index[root] < 0 else -1
        path[0] = root
        while depth >= 0:
            node = path[depth]
            if index[node] < 0:
                index[node] = low[node] = seen
                edge[depth] = start[node]
                waiting[held] = node
                seen = seen + 1
                held = held + 1
            k = edge[depth]
            while k < start[node + 1] and index[target[k]] >= 0:
                if label[target[k]] < 0:
                    low[node] = min(low[node], low[target[k]])
                k += 1
            edge[depth] = k
            if k < start[node + 1]:
                depth += 1
                path[depth] = target[k]
                continue
            depth -= 1
            if low[node] == index[node]:
                while label[node] < 0:
                    held -= 1
                    label[waiting[held]] = count
                count += 1
    return label, count


@kernel
def closed_classes(start: Ints, target: Ints) -> Ints:
    """Each node's strongly connected component if no edge leaves that, and -1 otherwise."""
    label, count = strong_components(start, target)
    left = np.zeros(count, np.bool_)
    for node in range(len(label)):
        for k in range(start[node], start[node + 1]):
            if label[target[k]] != label[node]:
                left[label[node]] = True
    for node in range(len(label)):
        if left[label[node]]:
            label[node] = -1
    return label


@kernel
def edges(mdp: Mdp, usable: Mask) -> tuple[Ints, Ints]:
    """The graph that the usable choices span."""
    choice_start, branch_start, target, _ = mdp
    start = np.zeros(len(choice_start), np.int64)
    kept = np.empty(len(target), np.int64)
    count = 0
    for node in range(len(choice_start) - 1):
        for choice in range(choice_start[node], choice_start[node + 1]):
            if usable[choice]:
                for k in range(branch_start[choice], branch_start[choice + 1]):
                    kept[count] = target[k]
                    count += 1
        start[node + 1] = count
    return start, kept[:count]


def mask(length: int, members: Ints) -> Mask:
    chosen = np.zeros(length, bool)
    chosen[members] = True
    return chosen


def reachable(start: Ints, target: Ints, sources: Mask) -> Mask:
    return breadth_first(start, target, sources)[1] >= 0


def reaching(start: Ints, target: Ints, goals: Mask) -> Mask:
    return reachable(*reverse(start, target, len(goals)), goals)


def shortest_path(start: Ints, target: Ints, sources: Mask, goal: int) -> list[int]:
    """A shortest path from one of `sources` to `goal`, which they must reach."""
    parent = breadth_first(start, target, sources)[1]
    path = [goal]
    while parent[path[-1]] != path[-1]:
        path.append(int(parent[path[-1]]))
    return path[::-1]
