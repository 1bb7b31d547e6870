"""The cost totals that a repair can have spent, and for each state the run of them that matters.

A state cannot be met before the cheapest way to it is paid for. And once even the cheapest way on overruns the bound,
the repair is as good as late: nothing is left to decide by the spent cost.
"""

import heapq
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.layered.links import links_into
from prism_resilience.layered.outline import Outline
from prism_resilience.layered.repairs import Wiring, read, room_for_branches
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints, Mask
from prism_resilience.numeric.graph import grown, integers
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
    """One more than the most layers that a step can advance. A pass holds layer l in the slot l mod span."""
    late_slot: int
    """Where a backward pass finds what lies past the last layer.

    That is the slot of one more layer, which is unwritten while a step can get there, unless some step always does.
    """

    @property
    def slots(self) -> int:
        return max(self.span, self.late_slot + 1)

    @property
    def pairs(self) -> int:
        return int((self.last - self.first).sum())


def window(outline: Outline, until: Ints, limit: int = MAX_UNFOLDED) -> Window:
    """The pairs from which some hub h can still be reached with at most `until[h]` spent. -1 stands for never."""
    wiring = outline.wiring
    allowance = int(until.max(initial=-1))
    if allowance >= _NEVER:
        raise LimitError(f"the bound is more than 2^62 times the unit of cost, {outline.model.cost_unit}")
    costs = wiring.costs[(wiring.costs > 0) & (wiring.costs <= allowance)]
    with as_long_as(min(allowance // max(int(costs.min(initial=allowance)), 1), _MOST_LAYERS) if len(costs) else 0):
        totals = _totals(costs, allowance, min(limit, _MOST_LAYERS))
    if len(totals) > _MOST_LAYERS:
        raise LimitError(
            f"a repair can have spent more than {_MOST_LAYERS:,} different costs within the bound, which is the most "
            "that are supported. Lower the bound, or round the costs to fewer values"
        )
    if len(totals) > limit:
        raise _too_many(f"{limit:,} different spent costs", limit)
    first = np.searchsorted(totals, _earliest(wiring, outline.roots, allowance))
    latest = _latest(wiring, outline.per_choice(first < len(totals)), until)
    last = np.where(outline.late, np.maximum(np.searchsorted(totals, latest, "right"), first), first)
    span = 1 + int((np.searchsorted(totals, totals + costs.max(initial=0)) - np.arange(len(totals))).max(initial=0))
    found = Window(totals, first, last, span, span if wiring.costs.max() > allowance else len(totals) % span)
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
    region[inside] = np.unique(_joined(outline.wiring, inside)[inside], return_inverse=True)[1]
    return region


def _too_many(what: str, limit: int) -> LimitError:
    return LimitError(
        f"unfolded by spent cost, the model has more than {what}. Lower the bound, round the costs to fewer "
        f"values, or raise the limit with --max-unfolded (now {limit:,})"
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
def _earliest(wiring: Wiring, roots: Ints, allowance: int) -> Ints:
    """Per late hub, the least that a repair has spent there, if that is within `allowance` (Dijkstra)."""
    choice_start = wiring.choice_start
    costs = wiring.costs
    room = room_for_branches(wiring)
    least = integers(len(choice_start) - 1, _NEVER)
    heap = [(allowance, wiring.idle)][:0]
    for hub in roots:
        least[hub] = 0
        heap.append((least[hub], hub))
    while heap:
        spent, hub = heapq.heappop(heap)
        for choice in range(choice_start[hub], choice_start[hub + 1] if spent == least[hub] else 0):
            for k in range(read(wiring, hub, choice, room)):
                there = room.target[k]
                after = spent + costs[room.level[k]]
                if there >= wiring.idle and after <= allowance and after < least[there]:
                    least[there] = after
                    heapq.heappush(heap, (after, there))
    return least


@kernel
def _latest(wiring: Wiring, among: Mask, until: Ints) -> Ints:
    """Per late hub, the most that may be spent there for some hub h to follow within `until[h]`, or -1.

    Only the choices `among` those given are taken.
    """
    first, source, level = links_into(wiring, among)
    most = until.copy()
    heap = [(until[0], wiring.idle)][:0]
    for hub in range(len(until)):
        if until[hub] >= 0:
            heapq.heappush(heap, (-until[hub], hub))
    while heap:
        key, hub = heapq.heappop(heap)
        for k in range(first[hub], first[hub + 1] if -key == most[hub] else 0):
            before = np.int64(source[k])
            spent = most[hub] - wiring.costs[level[k]]
            if spent > most[before]:
                most[before] = spent
                heapq.heappush(heap, (-spent, int(before)))
    return most


@kernel
def _joined(wiring: Wiring, inside: Mask) -> Ints:
    """Per hub, the first of those that branches join it to, either way and only by hubs that are `inside`."""
    choice_start = wiring.choice_start
    room = room_for_branches(wiring)
    leader = np.arange(len(inside))
    for hub in range(len(inside)):
        for choice in range(choice_start[hub], choice_start[hub + inside[hub]]):
            for k in range(read(wiring, hub, choice, room)):
                there = room.target[k]
                if inside[there] and leader[there] != leader[hub]:
                    one = _first(leader, hub)
                    other = _first(leader, there)
                    leader[max(one, other)] = leader[hub] = leader[there] = min(one, other)
    for hub in range(len(inside)):
        leader[hub] = leader[leader[hub]]
    return leader


@subroutine
def _first(leader: Ints, hub: int) -> int:
    while leader[hub] != hub:
        leader[hub] = leader[leader[hub]]
        hub = leader[hub]
    return hub
