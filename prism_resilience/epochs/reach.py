"""What a scheduler with shared plans reaches, and its closed classes, without writing out its chain.

A search keeps a bit per plan for each pair of the range, and follows all plans through a pair at once. A repair that
leaves the range goes on from a late node.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.plans import Plans, cell_of
from prism_resilience.epochs.ranges import EpochRanges
from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.numeric.arrays import Ints, Mask, Rows, starts
from prism_resilience.numeric.graph import breadth_first, closed_classes, grown, integers, reverse
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine

PLANS_PER_WORD = 62
_LONGEST_WALK = 10_000


class SchedulerArrays(NamedTuple):
    """A scheduler, as the search reads it."""

    arrays: MdpArrays
    ranges: EpochRanges
    plans: Plans
    draw: Rows
    """Per node: at an error, the plans that it may draw."""
    pair_start: Ints
    """Per node, the number of its first pair."""


class Reached(NamedTuple):
    nodes: Mask
    pairs: Ints
    """Pair by pair, words that have a bit for each plan that gets there."""
    undecided: int
    """A node whose state is reached with no decision for it, or -1."""


def run_of(uncounted: UncountedMdp, ranges: EpochRanges, plans: Plans, draw: Rows) -> SchedulerArrays:
    return SchedulerArrays(uncounted.arrays, ranges, plans, draw, starts(ranges.last - ranges.first))


@kernel
def reached(run: SchedulerArrays, sources: Ints) -> Reached:
    seen, waiting, met = _marks(run)
    undecided = _search(run, sources, seen, waiting, met, sources[:0], sources[:0], -1)[1]
    return Reached(met, seen, undecided)


@kernel
def classes(run: SchedulerArrays, met: Mask, initial: Ints) -> Ints:
    """Per node that the `initial` ones have `met`, the number of its closed class, or -1. All of them must be decided.

    One exit of each repair gives a part of the true graph, and each closed class holds a closed class of that part: a
    *candidate*. Every node is labelled with one that it reaches. A search from a candidate that meets no other label
    has found a closed class; one that does shows that the candidate needs no more thought.
    """
    start, target = _some_edges(run, met)
    label = closed_classes(start, target)
    candidate = np.empty(len(met), np.bool_)
    for node in range(len(met)):
        candidate[node] = met[node] and label[node] >= 0
    before, source = reverse(start, target, len(met))
    order, parent = breadth_first(before, source, candidate)
    for node in order:
        label[node] = label[parent[node]]
    merged = integers(len(met), -1)
    tried = np.zeros(len(met), np.bool_)
    found = integers(len(met), -1)
    count = 0
    for node in order:
        count += label[node] != label[order[0]]
    if count == 0 and len(initial) == 1 and candidate[initial[0]]:
        # Every node leads back to the one that leads to them all.
        for node in order:
            found[node] = 0
        return found
    seen, waiting, marked = _marks(run)
    count = 0
    for i in range(len(order)):
        own = label[order[i]]
        if candidate[order[i]] and not tried[own]:
            tried[own] = True
            merged[own], _, nodes = _search(run, order[i : i + 1], seen, waiting, marked, label, merged, own)
            for node in nodes:
                marked[node] = False
                found[node] = count if merged[own] < 0 else found[node]
            count += merged[own] < 0
    return found


@subroutine
def _marks(run: SchedulerArrays) -> tuple[Ints, Ints, Mask]:
    size = run.pair_start[-1] * ((run.plans.plans - 1) // PLANS_PER_WORD + 1)
    return np.zeros(size, np.int64), np.zeros(size, np.int64), np.zeros(len(run.pair_start) - 1, np.bool_)


@subroutine
def _after(ranges: EpochRanges, epoch: int, cost: int) -> int:
    return int(np.searchsorted(ranges.totals, ranges.totals[epoch] + cost))


@subroutine
def _some_edges(run: SchedulerArrays, met: Mask) -> tuple[Ints, Ints]:
    """The graph of the nodes that are `met`, in which an error leads only to where one walk through its repair ends."""
    arrays = run.arrays
    choice_start = run.arrays.choice_start
    room = room_for_branches(run.arrays)
    start = np.zeros(len(met) + 1, np.int64)
    kept = np.empty(len(met), np.int64)
    count = 0
    dice = 0.5
    for node in range(len(met)):
        kept = grown(kept, count + arrays.widest)
        if met[node] and run.draw.start[node + 1] > run.draw.start[node]:
            read(arrays, node, choice_start[node], room)
            plan = run.draw.column[run.draw.start[node]]
            here = room.target[0]
            epoch = 0
            for _ in range(len(run.ranges.totals) + _LONGEST_WALK):
                if epoch >= run.ranges.last[here] or epoch < run.ranges.first[here]:
                    kept[count] = here
                    count += 1
                    break
                cell = cell_of(run.plans, here, epoch)
                choice = run.plans.choice[here] if cell < 0 else choice_start[here] + run.plans.pick[cell + plan]
                dice = (dice * 9821.0 + 0.211327 + node * 0.6180339887) % 1.0
                k = int(dice * read(arrays, here, choice, room))
                here = room.target[k]
                epoch = _after(run.ranges, epoch, arrays.costs[room.level[k]])
        elif met[node]:
            for k in range(read(arrays, node, run.plans.choice[node], room)):
                kept[count] = room.target[k]
                count += 1
        start[node + 1] = count
    return start, kept[:count]


@subroutine
@never_from_the_end
def _search(
    run: SchedulerArrays, sources: Ints, seen: Ints, waiting: Ints, met: Mask, label: Ints, merged: Ints, own: int
) -> tuple[int, int, list[int]]:
    """Mark what `sources` reach. Returns another label or -1, a node with no decision or -1, and the nodes marked.

    With `own` of 0 or more it stops at the first node whose `label`, as `merged`, is another, and clears `seen` again.
    """
    arrays = run.arrays
    choice_start = run.arrays.choice_start
    room = room_for_branches(run.arrays)
    target = room.target
    level = room.level
    costs = arrays.costs
    totals, first, last, _, _ = run.ranges
    plans = run.plans
    draw = run.draw
    pair_start = run.pair_start
    words = (plans.plans - 1) // PLANS_PER_WORD + 1
    depth = len(totals)
    pick = plans.pick
    usual = plans.choice
    nodes = [own][:0]
    pairs = [own][:0]
    touched = [own][:0]
    other = -1
    undecided = -1
    by_choice = np.zeros(0, np.int64)
    done = 0
    for node in sources:
        if not met[node]:
            met[node] = True
            nodes.append(node)
    while (done < len(nodes) or pairs) and other < 0:
        # All nodes go first, so that the repairs of their errors advance side by side.
        while done < len(nodes) and other < 0:
            node = nodes[done]
            done = done + 1
            if own >= 0:
                root = label[node]
                while merged[root] >= 0:
                    root = merged[root]
                if root != label[node]:
                    merged[label[node]] = root
                other = root if root != own else -1
            count = 0
            if draw.start[node + 1] > draw.start[node]:
                read(arrays, node, choice_start[node], room)
                there = target[0]
                count = int(last[target[0]] <= first[target[0]])
                for k in range(draw.start[node], draw.start[node + 1] if count == 0 else 0):
                    word = draw.column[k] // PLANS_PER_WORD
                    bit = 1 << (draw.column[k] % PLANS_PER_WORD)
                    at = pair_start[there] * words + word
                    if bit & ~seen[at]:
                        if waiting[at] == 0:
                            pairs.append(there * depth * words + word)
                        if seen[at] == 0 and own >= 0:
                            touched.append(at)
                        seen[at] = seen[at] | bit
                        waiting[at] = waiting[at] | bit
            elif usual[node] >= 0:
                count = read(arrays, node, usual[node], room)
            else:
                undecided = node
            for k in range(count):
                if not met[target[k]]:
                    met[target[k]] = True
                    nodes.append(target[k])
        while pairs and other < 0:
            current = pairs
            pairs = pairs[:0]
            # In the order of memory, which takes half the time.
            for code in np.sort(np.array(current)):
                word = code % words
                epoch = code // words % depth
                node = code // words // depth
                at = (pair_start[node] + epoch - first[node]) * words + word
                bits = waiting[at]
                waiting[at] = 0
                cell = cell_of(plans, node, epoch)
                if len(by_choice) < choice_start[node + 1] - choice_start[node]:
                    by_choice = np.zeros(choice_start[node + 1] - choice_start[node], np.int64)
                if cell >= 0:
                    for plan in range(word * PLANS_PER_WORD, min((word + 1) * PLANS_PER_WORD, plans.plans)):
                        by_choice[pick[cell + plan]] |= bits & (1 << (plan - word * PLANS_PER_WORD))
                elif usual[node] >= 0:
                    by_choice[usual[node] - choice_start[node]] = bits
                else:
                    undecided = node
                for choice in range(choice_start[node], choice_start[node + 1]):
                    bits = by_choice[choice - choice_start[node]]
                    by_choice[choice - choice_start[node]] = 0
                    known = -1
                    after = 0
                    for k in range(read(arrays, node, choice, room) if bits else 0):
                        there = target[k]
                        if level[k] != known:
                            known = level[k]
                            after = _after(run.ranges, epoch, costs[level[k]])
                        if after >= last[there] or after < first[there]:
                            if not met[there]:
                                met[there] = True
                                nodes.append(there)
                            continue
                        at = (pair_start[there] + after - first[there]) * words + word
                        if bits & ~seen[at]:
                            if waiting[at] == 0:
                                pairs.append((there * depth + after) * words + word)
                            if seen[at] == 0 and own >= 0:
                                touched.append(at)
                            seen[at], waiting[at] = seen[at] | bits, waiting[at] | (bits & ~seen[at])
    for at in touched:
        seen[at] = waiting[at] = 0
    return other, undecided, nodes
