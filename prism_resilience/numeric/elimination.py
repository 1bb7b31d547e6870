"""Gaussian elimination for Markov chains that never subtracts (Grassmann, Taksar and Heyman, 1985).

A pivot is the sum of what leaves a node, never 1 minus what stays, so a leak of 1e-40 keeps all its digits. Libraries
offer no such sparse factorisation, and none that a kernel can call or that takes rationals.

A value is a pair of doubles, `high + low`, and is read only through differences. Nodes that are left once in 1e12
steps have huge or almost equal values, and it is their small differences that decide between choices.
"""

import heapq
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Number, Numbers, Rows
from prism_resilience.numeric.graph import breadth_first, group_by, grown, integers, reverse, strong_components
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.kernels import kernel, subroutine


class System(NamedTuple):
    """A chain that is surely left: node i takes `moves` or leaves with `leak[i]`. Self-loops are ignored."""

    moves: Rows
    leak: Numbers


class Values(NamedTuple):
    high: Numbers
    low: Numbers


class Factors(NamedTuple):
    """Row i is node `order[i]` with the nodes before it eliminated, and columns count in that order too.

    `lower` has the chance of entering each of those. `upper` and `leak` have the chance of going on, given that the
    node is left, which has the chance `pivot`. `order` is empty if the elimination gave up.
    """

    order: Ints
    lower: Rows
    upper: Rows
    leak: Numbers
    pivot: Numbers
    drop: float
    """Entries below this share of their row were left out. With 0 the factors are complete."""


@subroutine
def add(high: Number, low: Number, step: Number) -> tuple[Number, Number]:
    """The pair `high + low + step`. After a large step `low` would hold only noise, so it is freed for finer detail."""
    rest = low + step
    total = high + rest
    if 16 * abs(step) > abs(high):
        return total, low - low
    return total, rest - (total - high)


@kernel
def shift(values: Values, step: Numbers) -> None:
    high, low = values
    for i in range(len(step)):
        high[i], low[i] = add(high[i], low[i], step[i])


@subroutine
def elimination_order(system: System) -> Ints:
    """Upstream components first, which need no elimination; within one, the nodes farthest from its exits first.

    Then each node keeps a move to a later one, so no pivot underflows. Hubs come last, or they would fill every row.
    """
    (start, column, _), leak = system
    size = len(leak)
    label, count = strong_components(start, column)
    exits = np.zeros(size, np.bool_)
    key = np.empty(size, np.int64)
    if count == size:
        for node in range(size):
            key[size - 1 - label[node]] = node
        return key
    for node in range(size):
        exits[node] = leak[node] > 0
        for k in range(start[node], start[node + 1]):
            exits[node] |= label[column[k]] != label[node]
    first, source = reverse(start, column, size)
    nearest = breadth_first(first, source, exits)[0]
    found = len(nearest)
    for i in range(found):
        node = nearest[found - 1 - i]
        is_node = (first[node + 1] - first[node] - 32) * size > 16 * len(column)
        key[i] = 2 * (count - 1 - label[node]) + is_node
    order = group_by(key[:found], 2 * count)[1]
    for i in range(found):
        order[i] = nearest[found - 1 - order[i]]
    return order


@kernel
@never_from_the_end
def eliminate(system: System, drop: float, budget: int) -> Factors:
    """Factorise, leaving out entries below `drop`. Gives up after `budget` multiplications."""
    start, column, value = system.moves
    size = len(system.leak)
    order = elimination_order(system)
    place = np.empty(size, np.int64)
    for i in range(len(order)):
        place[order[i]] = i
    lower_start = np.zeros(size + 1, np.int64)
    upper_start = np.zeros(size + 1, np.int64)
    lower_column = np.empty(size, np.int64)
    lower_value = np.empty(size, value.dtype)
    upper_column = np.empty(len(column), np.int64)
    upper_value = np.empty(len(column), value.dtype)
    leak = np.empty(size, value.dtype)
    pivot = np.empty(size, value.dtype)
    row = np.zeros(size, value.dtype)
    held_by = integers(size, -1)
    held = np.empty(size, np.int64)
    earlier = [size][:0]
    lowers = uppers = 0
    failed = len(order) < size
    for i in range(0 if failed else size):
        node = order[i]
        count = 0
        held_by[i] = i
        leaves = outflow = system.leak[node]
        lost = least = leaves - leaves
        for k in range(start[node], start[node + 1]):
            j = place[column[k]]
            if held_by[j] != i:
                held_by[j] = i
                row[j] = lost
                held[count] = j
                count += 1
            if j != i:
                row[j] += value[k]
                outflow += value[k]
        if drop > 0:
            least = drop * outflow
        # Entries only grow, so one need not wait in the heap before it is large enough to be kept.
        for k in range(count):
            if held[k] < i and row[held[k]] >= least:
                heapq.heappush(earlier, held[k])
        if lowers + i > len(lower_column):
            lower_column = grown(lower_column, lowers + i)
            lower_value = grown(lower_value, lowers + i)
        while earlier:
            via = heapq.heappop(earlier)
            chance = lower_value[lowers] = row[via]
            lower_column[lowers] = via
            lowers += 1
            leaves += chance * leak[via]
            budget -= 4 + upper_start[via + 1] - upper_start[via]
            for k in range(upper_start[via], upper_start[via + 1]):
                j = upper_column[k]
                step = chance * upper_value[k]
                if held_by[j] == i:
                    waits = row[j] >= least
                    row[j] = row[j] + step
                else:
                    waits = False
                    held_by[j] = i
                    row[j] = step
                    held[count] = j
                    count += 1
                if row[j] >= least and not waits and j < i:
                    heapq.heappush(earlier, j)
        onward = leaves
        later = 0
        for k in range(count):
            if held[k] > i:
                onward = onward + row[held[k]]
                held[later] = held[k]
                later += 1
            elif row[held[k]] < least:
                lost += row[held[k]]
        if uppers + later > len(upper_column):
            upper_column = grown(upper_column, uppers + later)
            upper_value = grown(upper_value, uppers + later)
        kept = leaves
        for k in range(later):
            if drop > 0 and row[held[k]] < drop * onward:
                lost += row[held[k]]
            else:
                upper_column[uppers] = held[k]
                upper_value[uppers] = row[held[k]]
                kept += row[held[k]]
                uppers += 1
        if drop > 0:
            # Most of what is left out would soon come back, so only a part of it counts as leaving.
            leaves = leaves + lost / 8
            kept = kept + lost / 8
        failed = budget < 0 or not kept > 0
        if failed:
            break
        pivot[i] = kept
        leak[i] = leaves / kept
        lower_start[i + 1] = lowers
        upper_start[i + 1] = uppers
        for k in range(upper_start[i], uppers):
            upper_value[k] /= kept
    lower = Rows(lower_start, lower_column, lower_value)
    upper = Rows(upper_start, upper_column, upper_value)
    return Factors(order[:0] if failed else order, lower, upper, leak, pivot, drop)


@subroutine
@never_from_the_end
def forward(factors: Factors, reward: Numbers) -> Numbers:
    """Per row of the factors, the reward earned until a later node is reached or the chain is left."""
    order, (start, column, value), _, _, pivot, _ = factors
    earned = np.empty(len(order), pivot.dtype)
    for i in range(len(order)):
        total = reward[order[i]]
        for k in range(start[i], start[i + 1]):
            total += value[k] * earned[column[k]]
        earned[i] = total / pivot[i]
    return earned


@kernel
def substitute(factors: Factors, reward: Numbers) -> Values:
    """The total `reward` from each node. Each is a step from its likeliest successor, to keep differences."""
    order, _, (start, column, value), leak, _, _ = factors
    earned = forward(factors, reward)
    high = np.empty_like(reward)
    low = np.empty_like(reward)
    for i in range(len(order) - 1, -1, -1):
        likeliest = leak[i]
        base = fine = likeliest - likeliest
        for k in range(start[i], start[i + 1]):
            if value[k] > likeliest:
                likeliest = value[k]
                base = high[order[column[k]]]
                fine = low[order[column[k]]]
        step = earned[i] - leak[i] * (base + fine)
        for k in range(start[i], start[i + 1]):
            step += value[k] * ((high[order[column[k]]] - base) + (low[order[column[k]]] - fine))
        high[order[i]], low[order[i]] = add(base, fine, step)
    return Values(high, low)


@kernel
@never_from_the_end
def apply_inverse(factors: Factors, vector: Numbers, transposed: bool) -> Numbers:
    """The total of the reward `vector` from each node or, transposed, each node's visits from the inflow `vector`."""
    order, lower, (start, column, value), _, pivot, _ = factors
    result = np.empty(len(order), pivot.dtype)
    if not transposed:
        work = forward(factors, vector)
        for i in range(len(order) - 1, -1, -1):
            total = work[i]
            for k in range(start[i], start[i + 1]):
                total += value[k] * work[column[k]]
            result[order[i]] = work[i] = total
        return result
    work = np.zeros(len(order), pivot.dtype)
    for i in range(len(order)):
        work[i] += vector[order[i]]
        for k in range(start[i], start[i + 1]):
            work[column[k]] += work[i] * value[k]
    for i in range(len(order) - 1, -1, -1):
        result[order[i]] = seen = work[i] / pivot[i]
        for k in range(lower.start[i], lower.start[i + 1]):
            work[lower.column[k]] += seen * lower.value[k]
    return result
