"""The graph of the hubs. Two are linked once, however many choices lead from one to the other."""

import numpy as np

from prism_resilience.layered.repairs import Wiring, read, room_for_branches
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, ShortInts
from prism_resilience.numeric.graph import integers, room_by_label
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine


@kernel
@never_from_the_end
def branches_of(wiring: Wiring, hub: Ints, choice: Ints) -> Rows:
    """These choices of these hubs, written out."""
    start = np.zeros(len(choice) + 1, np.int64)
    room = room_for_branches(wiring)
    for i in range(len(choice)):
        start[i + 1] = start[i] + read(wiring, hub[i], choice[i], room)
    target = np.empty(start[len(choice)], np.int64)
    probability = np.empty(start[len(choice)])
    for i in range(len(choice)):
        for k in range(read(wiring, hub[i], choice[i], room)):
            target[start[i] + k] = room.target[k]
            probability[start[i] + k] = room.probability[k]
    return Rows(start, target, probability)


@kernel
@never_from_the_end
def links(wiring: Wiring, usable: Mask) -> tuple[Ints, Ints]:
    """The graph that the usable choices span."""
    choice_start = wiring.choice_start
    hubs = len(wiring.state)
    room = room_for_branches(wiring)
    count = 0
    # A state has at most two hubs. Memory that is not written to is never used.
    target = np.empty(2 * len(wiring.matrix.target) + wiring.idle, np.int64)
    start = np.zeros(hubs + 1, np.int64)
    latest = integers(hubs, -1)
    for hub in range(hubs):
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            for k in range(read(wiring, hub, choice, room) if usable[choice] else 0):
                if latest[room.target[k]] != hub:
                    latest[room.target[k]] = hub
                    target[count] = room.target[k]
                    count += 1
        start[hub + 1] = count
    return start, target[:count]


@subroutine
@never_from_the_end
def links_into(wiring: Wiring, usable: Mask) -> tuple[Ints, ShortInts, ShortInts]:
    """For each hub, those with a usable choice that may lead there, and the lowest level of cost of doing so."""
    choice_start = wiring.choice_start
    hubs = len(wiring.state)
    room = room_for_branches(wiring)
    start, target = links(wiring, usable)
    first = room_by_label(target, hubs)
    source = np.empty(start[hubs], np.int32)
    level = np.empty(start[hubs], np.int32)
    latest = integers(hubs, -1)
    for hub in range(hubs):
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            for k in range(read(wiring, hub, choice, room) if usable[choice] else 0):
                there = room.target[k]
                if latest[there] != hub:
                    latest[there] = hub
                    source[first[there + 1]] = hub
                    level[first[there + 1]] = room.level[k]
                    first[there + 1] += 1
                level[first[there + 1] - 1] = min(level[first[there + 1] - 1], room.level[k])
    return first[: hubs + 1], source, level


@kernel
@never_from_the_end
def ending_policy(wiring: Wiring, usable: Mask) -> Ints:
    """A policy under which every repair ends and that can always go on, or -1 where there is none.

    Clears `usable` for the choices that no such policy takes. This is `almost_surely` with idle choices for exits, in
    the memory of the links rather than that of the branches.
    """
    choice_start = wiring.choice_start
    hubs = len(wiring.state)
    room = room_for_branches(wiring)
    for hub in range(wiring.idle, hubs):
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            usable[choice] &= read(wiring, hub, choice, room) > 1 or room.target[0] != hub
    lost = np.zeros(hubs, np.bool_)
    queue = np.empty(hubs, np.int64)
    distance = np.empty(hubs)
    while True:
        first, source, _ = links_into(wiring, usable)
        found = done = 0
        for hub in range(hubs):
            distance[hub] = np.inf
            if hub < wiring.idle and _has_choice(choice_start, usable, hub):
                distance[hub] = 1.0
                queue[found] = hub
                found += 1
        while done < found:
            for k in range(first[queue[done]], first[queue[done] + 1]):
                if distance[source[k]] == np.inf:
                    distance[source[k]] = distance[queue[done]] + 1
                    queue[found] = source[k]
                    found += 1
            done += 1
        if not _avoid(wiring, usable, first, source, distance, lost):
            return _descend(wiring, usable, distance)


@subroutine
@never_from_the_end
def _has_choice(choice_start: Ints, usable: Mask, hub: int) -> bool:
    found = False
    for choice in range(choice_start[hub], choice_start[hub + 1]):
        found |= usable[choice]
    return found


@subroutine
@never_from_the_end
def _avoid(wiring: Wiring, usable: Mask, first: Ints, source: ShortInts, distance: Numbers, lost: Mask) -> bool:
    """Give up the hubs at no finite distance, the choices that lead to lost ones, and the hubs left with no choice.

    Returns whether a hub at a finite distance has lost a choice.
    """
    choice_start = wiring.choice_start
    room = room_for_branches(wiring)
    changed = False
    fallen = [hub for hub in range(len(lost)) if distance[hub] == np.inf and not lost[hub]]
    doubted = np.zeros(len(lost), np.bool_)
    while fallen:
        doubts = fallen[:0]
        for hub in fallen:
            lost[hub] = True
            for choice in range(choice_start[hub], choice_start[hub + 1]):
                usable[choice] = False
        for hub in fallen:
            for k in range(first[hub], first[hub + 1]):
                if not (lost[source[k]] or doubted[source[k]]):
                    doubted[source[k]] = True
                    doubts.append(int(source[k]))
        fallen = fallen[:0]
        for hub in doubts:
            doubted[hub] = False
            for choice in range(choice_start[hub], choice_start[hub + 1]):
                for k in range(read(wiring, hub, choice, room) if usable[choice] else 0):
                    if lost[room.target[k]]:
                        usable[choice] = False
                        changed = True
            if not _has_choice(choice_start, usable, hub):
                fallen.append(hub)
    return changed


@subroutine
@never_from_the_end
def _descend(wiring: Wiring, usable: Mask, distance: Numbers) -> Ints:
    """Per hub, of the choices that are idle or may get nearer, the one that ends nearest on average."""
    choice_start = wiring.choice_start
    policy = integers(len(distance), -1)
    room = room_for_branches(wiring)
    for hub in range(len(distance)):
        least = np.inf
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            nearer = usable[choice] and hub < wiring.idle
            mean = 0.0
            for k in range(read(wiring, hub, choice, room) if usable[choice] else 0):
                nearer |= distance[room.target[k]] < distance[hub]
                mean += room.probability[k] * distance[room.target[k]]
            if nearer and (mean < least or policy[hub] < 0):
                policy[hub] = choice
                least = mean
    return policy
