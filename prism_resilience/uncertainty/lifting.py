"""The highest expected value when each state may take its own constants from a box, anew at every step.

That is parameter lifting (Quatmann, Dehnert, Jansen, Junges and Katoen, ATVA 2016). One value for all states is among
the options, so the result bounds every point of the box. With w for the weights of a choice,

    T(x)(s) = sum over the choices of  coin * max over w of  sum_j w_j x(j) / sum_j w_j.

The maximum is over the enclosures of the corners, whose means hold all real weights. Any x with T(x) <= x is a bound.

Values are never negative, so every sum has only terms of one sign, and its relative error is at most its length times
2^-53. Each result is raised by more than that, and by more than an underflow can lose.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows, owners, starts
from prism_resilience.numeric.graph import mask, reaching, strong_components
from prism_resilience.numeric.kernels import USUAL_PASSES, as_long_as, kernel, subroutine
from prism_resilience.numeric.poisson import poisson
from prism_resilience.numeric.subchain import Subchain
from prism_resilience.uncertainty.enclosures import Enclosure

_ROUNDING = 2.0**-51
_UNDERFLOW = 1e-290
_HEADROOM = 1.25
"""The steps of uniformisation outrun every state by this factor, so the chance of staying keeps its digits."""
_REST = 1e-30
"""The Poisson weight that is left out, and charged at the highest value."""
_MOST_ROUNDS = 30


class Graph(NamedTuple):
    """A Markov chain under a scheduler's coins, with a term per branch. A target past its nodes has a given value."""

    choice_start: Ints
    coin: Numbers
    branch_start: Ints
    target: Ints
    term: Ints


class Table(NamedTuple):
    """The enclosures of all terms. Term t has the entry `t * corners + c` for the corner c."""

    low: Numbers
    high: Numbers
    reads: Ints
    """Per term, the bits of the constants on which it depends."""
    corners: int


def table_of(terms: Enclosure) -> Table:
    reads = (terms.differences() > 0) @ (1 << np.arange(terms.low.shape[1].bit_length() - 1))
    return Table(terms.low.ravel(), terms.high.ravel(), reads, terms.low.shape[1])


class Settling:
    """Gives some nodes of a graph their values from those of the others. One that leads to no other keeps its value."""

    def __init__(self, graph: Graph, among: Mask) -> None:
        self._graph = graph
        size = len(among)
        self._start = graph.branch_start[graph.choice_start]
        source = owners(self._start)
        taken = among[source] & np.repeat(graph.coin > 0, np.diff(graph.branch_start))
        inner = taken & np.append(among, False)[np.minimum(graph.target, size)]
        edges = starts(inner)[self._start], graph.target[inner]
        label, count = strong_components(*edges)
        self.has_cycle = count < size or bool((source == graph.target)[inner].any())
        if self.has_cycle:
            among = reaching(*edges, mask(size, source[taken & ~inner]))
        nodes = np.flatnonzero(among)
        self.order = nodes[np.argsort(label[nodes], kind="stable")]
        """Each node comes after those that it leads to, but for cycles."""

    def settle(self, table: Table, value: Numbers) -> None:
        if self.has_cycle:
            self._iterate(table, value)
        else:
            sweep(self._graph, table, self.order, value, value, value[:0])

    def _iterate(self, table: Table, value: Numbers) -> None:
        """Policy iteration, aimed a little above the fixed point so that T(x) <= x can be seen despite rounding."""
        graph = self._graph
        order = self.order
        among = np.zeros(len(value), bool)
        among[order] = True
        start = np.append(self._start, np.full(len(value) + 1 - len(self._start), self._start[-1]))
        source = owners(self._start)
        chance = np.zeros(len(graph.target))
        highest = value[~among].max(initial=0)
        value[order] = 0
        sweep(graph, table, order, value, value, chance)
        excess = np.zeros(len(value))
        for turn in range(_MOST_ROUNDS):
            kept = chance > 0
            chain = Subchain(Rows(starts(kept)[start], graph.target[kept], chance[kept]), among)
            arriving = np.bincount(source, chance * np.where(among, 0, value)[graph.target], len(value))
            value[order] = np.maximum(chain.totals(arriving).high[order], 0)
            stepped = value.copy()
            sweep(graph, table, order, value, stepped, chance[:0])
            # What a step adds for rounding shows as the least rise; more than that means a better policy.
            excess = np.minimum(np.abs(stepped - value), 1e-11 * value) + 2.0 ** (turn // 3 - 48) * value
            excess += 4 * _UNDERFLOW * (stepped > 0)
            value[order] += 2 * np.maximum(chain.totals(excess).high[order], 0)
            sweep(graph, table, order, value, stepped, chance)
            if (stepped[order] <= value[order]).all():
                np.minimum(value, highest, out=value)
                return
        value[order] = highest


def advance(graph: Graph, table: Table, free: Settling, cost_rate: Numbers, span: float, value: Numbers) -> None:
    """Take `value` back by `span` of cost, which accrues at `cost_rate` in the nodes where that is positive.

    With P for a step of the uniformised chain, the value is the mean of P^n x over a Poisson count n, and P^n x is at
    most what n steps give that each take their worst rates. `free` has the nodes that pay nothing.
    """
    paying = np.flatnonzero(cost_rate > 0)
    free.settle(table, value)
    if not len(paying) or span <= 0:
        return
    fastest = table.high.reshape(-1, table.corners).max(axis=1)[graph.term]
    exit_rate = np.bincount(owners(graph.branch_start[graph.choice_start]), fastest, len(cost_rate))
    steps_per_cost = _HEADROOM * float((exit_rate[paying] / cost_rate[paying]).max())
    stay = 1 / (steps_per_cost * cost_rate[paying])
    weight = poisson(steps_per_cost * span, _REST).exactly
    highest = value.max()
    sums = np.zeros(len(value))
    now = value.copy()
    if free.has_cycle:
        for n in range(len(weight)):
            _steps(graph, table, paying, stay, paying[:0], weight[n : n + 1], now, sums)
            free.settle(table, now)
    else:
        with as_long_as(len(weight) * len(graph.target) * table.corners // USUAL_PASSES):
            _steps(graph, table, paying, stay, free.order, weight, now, sums)
    # A Poisson weight is a product of at most that many factors, and the span and the steps are rounded as well.
    sums = sums * (1 + 8 * (len(weight) + 4) * _ROUNDING) + 2 * _REST * highest
    value[paying] = np.minimum(sums[paying], highest)
    free.settle(table, value)


@kernel
def sweep(graph: Graph, table: Table, order: Ints, known: Numbers, value: Numbers, chance: Numbers) -> None:
    """value = T(known) at the nodes in `order`. Unless `chance` is empty, it gets the chain that attains this."""
    choice_start, coin, _, _, _ = graph
    for node in order:
        total = 0.0
        largest = 0.0
        for choice in range(choice_start[node], choice_start[node + 1]):
            if coin[choice] > 0:
                mean = _highest_mean(graph, table, choice, known, chance)
                total += coin[choice] * mean
                largest = max(largest, mean)
        raised = total * (1 + (choice_start[node + 1] - choice_start[node] + 1) * _ROUNDING) + _UNDERFLOW
        value[node] = min(raised, largest)


@subroutine
def _highest_mean(graph: Graph, table: Table, choice: int, known: Numbers, chance: Numbers) -> float:
    """Dinkelbach's method: weights are high where the value is above the best mean so far, and low elsewhere."""
    _, coin, branch_start, target, term = graph
    low, high, reads, corners = table
    first = branch_start[choice]
    last = branch_start[choice + 1]
    bits = 0
    largest = known[target[first]]
    smallest = largest
    for k in range(first, last):
        bits |= reads[term[k]]
        largest = max(largest, known[target[k]])
        smallest = min(smallest, known[target[k]])
    if smallest == largest and not len(chance):
        return float(largest)
    best = -1.0
    spread = 1.0
    corner = bits
    while True:
        total = 0.0
        mass = 0.0
        least = 0.0
        most = 0.0
        for k in range(first, last):
            entry = term[k] * corners + corner
            weight = high[entry] if known[target[k]] > best else low[entry]
            total += weight * known[target[k]]
            mass += weight
            least += low[entry]
            most += high[entry]
        spread = max(spread, most / least)
        if total / mass > best:
            for k in range(first, last if len(chance) else first):
                entry = term[k] * corners + corner
                chance[k] = coin[choice] * (high[entry] if known[target[k]] > best else low[entry]) / mass
            best = total / mass
        elif corner == 0:
            break
        else:
            corner = (corner - 1) & bits
    # A try that fails to gain by rounding alone leaves at most this much.
    return float(min(best * (1 + (last - first + 2) * _ROUNDING * spread) + _UNDERFLOW, largest))


@kernel
def _steps(
    graph: Graph, table: Table, paying: Ints, stay: Numbers, free: Ints, weight: Numbers, now: Numbers, sums: Numbers
) -> None:
    """A step for each weight, added to `sums`. The rates of a paying node times its `stay` are chances."""
    choice_start, coin, _, _, _ = graph
    new = np.empty(len(paying))
    for n in range(len(weight)):
        for i in range(len(paying)):
            node = paying[i]
            sums[node] += weight[n] * now[node]
            total = 0.0
            for choice in range(choice_start[node], choice_start[node + 1]):
                total += coin[choice] * _highest_step(graph, table, choice, stay[i], now[node], now)
            new[i] = total * (1 + (choice_start[node + 1] - choice_start[node]) * _ROUNDING) + _UNDERFLOW
        for i in range(len(paying)):
            now[paying[i]] = new[i]
        sweep(graph, table, free, now, now, now[:0])


@subroutine
def _highest_step(graph: Graph, table: Table, choice: int, stay: float, here: float, known: Numbers) -> float:
    _, _, branch_start, target, term = graph
    low, high, reads, corners = table
    first = branch_start[choice]
    last = branch_start[choice + 1]
    bits = 0
    for k in range(first, last):
        bits |= reads[term[k]]
    best = 0.0
    corner = bits
    while True:
        total = 0.0
        mass = 0.0
        for k in range(first, last):
            entry = term[k] * corners + corner
            rate = high[entry] if known[target[k]] > here else low[entry]
            total += rate * known[target[k]]
            mass += rate
        best = max(best, stay * total + (1 - stay * mass) * here)
        if corner == 0:
            break
        corner = (corner - 1) & bits
    # The chance of staying is at least a fifth, so its relative error is at most four times that of the mass.
    return float(best * (1 + 2 * (last - first + 3) * _ROUNDING))
