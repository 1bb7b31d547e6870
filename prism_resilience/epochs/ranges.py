"""The cost totals that a repair can have spent, and for each state the run of them that matters.

A state cannot be met before the cheapest way to it is paid for. And once even the cheapest way on overruns the bound,
the repair is as good as late: nothing is left to decide by the spent cost.
"""

import heapq
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.links import links_into
from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.errors import LimitError
from prism_resilience.model.unfolding import MAX_UNFOLDED, what_drives_size
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.graph import grown, integers
from prism_resilience.numeric.kernels import as_long_as, kernel, subroutine

_NEVER = 2**62
_MOST_EPOCHS = 10_000_000


class EpochRanges(NamedTuple):
    totals: Ints
    """Per epoch, the spent cost, in ascending order."""
    first: Ints
    last: Ints
    """Per node, the epochs from `first` up to but not including `last`. An idle node has none."""
    span: int
    """One more than the most epochs that a step can advance. A pass holds epoch l in the slot l mod span."""
    late_slot: int
    """Where a backward pass finds what lies past the last epoch.

    That is the slot of one more epoch, which is unwritten while a step can get there, unless some step always does.
    """

    @property
    def slots(self) -> int:
        return max(self.span, self.late_slot + 1)

    @property
    def pairs(self) -> int:
        return int((self.last - self.first).sum())


def epoch_ranges(uncounted: UncountedMdp, until: Ints, limit: int = MAX_UNFOLDED) -> EpochRanges:
    """The pairs from which some node h can still be reached with at most `until[h]` spent. -1 stands for never."""
    arrays = uncounted.arrays
    allowance = int(until.max(initial=-1))
    if allowance >= _NEVER:
        raise LimitError(f"the bound is more than 2^62 times the unit of cost, {uncounted.model.cost_unit}")
    costs = arrays.costs[(arrays.costs > 0) & (arrays.costs <= allowance)]
    with as_long_as(min(allowance // max(int(costs.min(initial=allowance)), 1), _MOST_EPOCHS) if len(costs) else 0):
        totals = _totals(costs, allowance, min(limit, _MOST_EPOCHS))
    if len(totals) > _MOST_EPOCHS:
        raise LimitError(
            f"a repair can have spent more than {_MOST_EPOCHS:,} different costs within the bound, which is the most "
            "that are supported. Lower the bound, or round the costs to fewer values"
        )
    if len(totals) > limit:
        raise _too_many(f"{limit:,} different spent costs", uncounted, allowance, limit)
    first = np.searchsorted(totals, _earliest(arrays, uncounted.roots, allowance))
    latest = _latest(arrays, uncounted.per_choice(first < len(totals)), until)
    last = np.where(uncounted.late, np.maximum(np.searchsorted(totals, latest, "right"), first), first)
    span = 1 + int((np.searchsorted(totals, totals + costs.max(initial=0)) - np.arange(len(totals))).max(initial=0))
    found = EpochRanges(totals, first, last, span, span if arrays.costs.max() > allowance else len(totals) % span)
    if found.pairs > limit:
        raise _too_many(f"{limit:,} pairs of a state and a spent cost", uncounted, allowance, limit)
    return found


def hopeful(uncounted: UncountedMdp, allowance: int, limit: int = MAX_UNFOLDED) -> EpochRanges:
    """The pairs from which a repair can still end with at most `allowance` spent."""
    return epoch_ranges(uncounted, np.where(uncounted.late, -1, min(allowance, _NEVER)), limit)


def regions(uncounted: UncountedMdp, ranges: EpochRanges) -> Ints:
    """Per node, its region. No repair passes from one to another within range. A node outside it is in region 0."""
    inside = ranges.last > ranges.first
    region = np.zeros(uncounted.nodes, np.int64)
    region[inside] = np.unique(_joined(uncounted.arrays, inside)[inside], return_inverse=True)[1]
    return region


def _too_many(what: str, uncounted: UncountedMdp, allowance: int, limit: int) -> LimitError:
    advice = what_drives_size(uncounted.model, allowance * uncounted.model.cost_unit)
    return LimitError(
        f"unfolded by spent cost, the model has more than {what}. "
        f"{advice}, or raise the limit with --max-unfolded (now {limit:,})"
    )


@kernel
def _totals(costs: Ints, allowance: int, most: int) -> Ints:
    """The sums of `costs` up to `allowance`, in ascending order. Stops at one more than `most`."""
    totals = np.zeros(1, np.int64)
    behind = np.zeros(len(costs), np.int64)
    count = 1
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
def _earliest(arrays: MdpArrays, roots: Ints, allowance: int) -> Ints:
    """Per late node, the least that a repair has spent there, if that is within `allowance` (Dijkstra)."""
    choice_start = arrays.choice_start
    costs = arrays.costs
    room = room_for_branches(arrays)
    least = integers(len(choice_start) - 1, _NEVER)
    heap = [(allowance, arrays.idle)][:0]
    for node in roots:
        least[node] = 0
        heap.append((least[node], node))
    while heap:
        spent, node = heapq.heappop(heap)
        for choice in range(choice_start[node], choice_start[node + 1] if spent == least[node] else 0):
            for k in range(read(arrays, node, choice, room)):
                there = room.target[k]
                after = spent + costs[room.level[k]]
                if there >= arrays.idle and after <= allowance and after < least[there]:
                    least[there] = after
                    heapq.heappush(heap, (after, there))
    return least


@kernel
def _latest(arrays: MdpArrays, among: Mask, until: Ints) -> Ints:
    """Per late node, the most that may be spent there for some node h to follow within `until[h]`, or -1.

    Only the choices `among` those given are taken.
    """
    first, source, level = links_into(arrays, among)
    most = until.copy()
    heap = [(until[0], arrays.idle)][:0]
    for node in range(len(until)):
        if until[node] >= 0:
            heapq.heappush(heap, (-until[node], node))
    while heap:
        key, node = heapq.heappop(heap)
        for k in range(first[node], first[node + 1] if -key == most[node] else 0):
            before = np.int64(source[k])
            spent = most[node] - arrays.costs[level[k]]
            if spent > most[before]:
                most[before] = spent
                heapq.heappush(heap, (-spent, int(before)))
    return most


@kernel
def _joined(arrays: MdpArrays, inside: Mask) -> Ints:
    """Per node, the first of those that branches join it to, either way and only by nodes that are `inside`."""
    choice_start = arrays.choice_start
    room = room_for_branches(arrays)
    leader = np.arange(len(inside))
    for node in range(len(inside)):
        for choice in range(choice_start[node], choice_start[node + inside[node]]):
            for k in range(read(arrays, node, choice, room)):
                there = room.target[k]
                if inside[there] and leader[there] != leader[node]:
                    one = _first(leader, node)
                    other = _first(leader, there)
                    leader[max(one, other)] = leader[node] = leader[there] = min(one, other)
    for node in range(len(inside)):
        leader[node] = leader[leader[node]]
    return leader


@subroutine
def _first(leader: Ints, node: int) -> int:
    while leader[node] != node:
        leader[node] = leader[leader[node]]
        node = leader[node]
    return node
