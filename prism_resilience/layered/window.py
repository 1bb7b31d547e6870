"""The cost totals that a repair can have spent, and for each state the run of them that matters.

A state cannot be met before the cheapest way to it is paid for. And once even the cheapest way on overruns the bound,
the repair is as good as late: nothing is left to decide by the spent cost.
"""

import heapq
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.layered.outline import Outline, Repairs
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.graph import grown, integers, reverse, row_of
from prism_resilience.numeric.kernels import as_long_as, kernel, subroutine

_NEVER = 2**62
_MOST_LAYERS = 10_000_000


class Window(NamedTuple):
    totals: Ints
    """Per layer, the spent cost, in ascending order."""
    first: Ints
    last: Ints
    """Per hub, the layers from `first` up to but not including `last`. An idle hub has none."""
    span: int
    """One more than the most layers that a step can advance."""

    @property
    def pairs(self) -> int:
        return int((self.last - self.first).sum())


def window(outline: Outline, until: Ints, limit: int = MAX_UNFOLDED) -> Window:
    """The pairs from which some hub h can still be reached with at most `until[h]` spent. -1 stands for never."""
    repairs, allowance = outline.repairs, int(until.max(initial=-1))
    if allowance >= _NEVER:
        raise LimitError(f"the bound is more than 2^62 times the unit of cost, {outline.model.cost_unit}")
    costs = repairs.costs[(repairs.costs > 0) & (repairs.costs <= allowance)]
    with as_long_as(min(allowance // max(int(costs.min(initial=allowance)), 1), _MOST_LAYERS) if len(costs) else 0):
        totals = _totals(costs, allowance, min(limit, _MOST_LAYERS))
    if len(totals) > min(limit, _MOST_LAYERS):
        raise _too_many(f"{len(totals) - 1:,} different spent costs", limit)
    first = np.searchsorted(totals, _earliest(repairs, outline.roots, allowance))
    last = np.where(outline.late, np.maximum(np.searchsorted(totals, _latest(repairs, until), "right"), first), first)
    reach = np.searchsorted(totals, totals + costs.max(initial=0), "right") - np.arange(len(totals))
    found = Window(totals, first, last, int(reach.max(initial=1)))
    if found.pairs > limit:
        raise _too_many(f"{limit:,} pairs of a state and a spent cost", limit)
    return found


def hopeful(outline: Outline, allowance: int, limit: int = MAX_UNFOLDED) -> Window:
    """The pairs from which a repair can still end with at most `allowance` spent."""
    return window(outline, np.where(outline.late, -1, min(allowance, _NEVER)), limit)


def regions(outline: Outline, layers: Window) -> Ints:
    """Per hub, its region. No repair passes from one to another within the window. A hub outside it is in region 0."""
    inside = layers.last > layers.first
    region = np.zeros(outline.hubs, np.int64)
    region[inside] = np.unique(_joined(outline.repairs, inside)[inside], return_inverse=True)[1]
    return region


def _too_many(what: str, limit: int) -> LimitError:
    return LimitError(
        f"unfolded by spent cost, the model has more than {what}. Lower the bound, round the costs to fewer "
        f"values, or raise the limit with --max-unfolded (now {limit:,})"
    )


@kernel
def _totals(costs: Ints, allowance: int, most: int) -> Ints:
    """The sums of `costs` up to `allowance`, in ascending order. Stops at one more than `most`."""
    totals, behind, count = np.zeros(1, np.int64), np.zeros(len(costs), np.int64), 1
    while count <= most:
        following = allowance + 1
        for level in range(len(costs)):
            if totals[behind[level]] + costs[level] <= totals[count - 1]:
                behind[level] += 1
            following = min(following, totals[behind[level]] + costs[level])
        if following > allowance:
            break
        totals = grown(totals, count + 1)
        totals[count] = following
        count += 1
    return totals[: count if allowance >= 0 else 0]


@kernel
def _earliest(repairs: Repairs, roots: Ints, allowance: int) -> Ints:
    """Per late hub, the least that a repair has spent there, if that is within `allowance` (Dijkstra)."""
    (choice_start, branch_start, target, _), idle, level, costs = repairs[:4]
    least, heap = integers(len(choice_start) - 1, _NEVER), [(allowance, idle)][:0]
    for hub in roots:
        least[hub] = 0
        heap.append((least[hub], hub))
    while heap:
        spent, hub = heapq.heappop(heap)
        if spent == least[hub]:
            for k in range(branch_start[choice_start[hub]], branch_start[choice_start[hub + 1]]):
                after = spent + costs[level[k]]
                if target[k] >= idle and after <= allowance and after < least[target[k]]:
                    least[target[k]] = after
                    heapq.heappush(heap, (after, target[k]))
    return least


@kernel
def _latest(repairs: Repairs, until: Ints) -> Ints:
    """Per late hub, the most that may be spent there for some hub h to follow within `until[h]`, or -1."""
    (choice_start, branch_start, target, _), idle, level, costs = repairs[:4]
    first, entering = reverse(branch_start, target, len(until))
    owner, most, heap = row_of(choice_start), until.copy(), [(until[0], idle)][:0]
    cheapest = integers(len(owner), _NEVER)
    for choice in range(len(owner)):
        for k in range(branch_start[choice], branch_start[choice + 1]):
            cheapest[choice] = min(cheapest[choice], costs[level[k]])
    for hub in range(len(until)):
        if until[hub] >= 0:
            heapq.heappush(heap, (-until[hub], hub))
    while heap:
        key, hub = heapq.heappop(heap)
        if -key == most[hub]:
            for choice in entering[first[hub] : first[hub + 1]]:
                before, spent = owner[choice], most[hub] - cheapest[choice]
                if before >= idle and spent > most[before]:
                    most[before] = spent
                    heapq.heappush(heap, (-spent, before))
    return most


@kernel
def _joined(repairs: Repairs, inside: Mask) -> Ints:
    """Per hub, the first of those that branches join it to, either way and only by hubs that are `inside`."""
    (choice_start, branch_start, target, _), leader = repairs.mdp, np.arange(len(inside))
    for hub in range(len(inside)):
        for k in range(branch_start[choice_start[hub]], branch_start[choice_start[hub + inside[hub]]]):
            if inside[target[k]] and leader[target[k]] != leader[hub]:
                one, other = _first(leader, hub), _first(leader, target[k])
                leader[max(one, other)] = leader[hub] = leader[target[k]] = min(one, other)
    for hub in range(len(inside)):
        leader[hub] = leader[leader[hub]]
    return leader


@subroutine
def _first(leader: Ints, hub: int) -> int:
    while leader[hub] != hub:
        leader[hub] = leader[leader[hub]]
        hub = leader[hub]
    return hub
