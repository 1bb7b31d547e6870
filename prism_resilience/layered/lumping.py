"""A chain of the model's size that stands in for shared plans in linear solves.

Beside the hubs it has one node for each state that repairs pass within the window. That node mixes its state's choices
as often as the plans take them, in all layers together. The chain has the plans' own flows for the inflow that it is
made from, and nearly so for others, so a solve in it corrects most of an error in the true equations. No result rests
on it: callers check their answers against the plans themselves.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.layered.forward import Flows
from prism_resilience.layered.outline import Outline
from prism_resilience.layered.repairs import Wiring, duration_of, read, room_for_branches
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows
from prism_resilience.numeric.elimination import Factors, System, apply_inverse, eliminate
from prism_resilience.numeric.graph import breadth_first, closed_classes, integers, mask
from prism_resilience.numeric.indexing import never_from_the_end
from prism_resilience.numeric.iteration import krylov, product
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.linear import UNSOLVED, cheap, ever_fuller_factors
from prism_resilience.numeric.long_run import busiest, cut

_SMOOTHING = 4


class Lumped(NamedTuple):
    """The hubs, and then the lumped nodes."""

    moves: Rows
    duration: Numbers


def lump(outline: Outline, choice: Ints, planned: Mask, flows: Flows | None) -> Lumped:
    """A hub takes its `choice`, or stays where it is if that is -1. The repairs of `planned` hubs follow the flows."""
    none = Flows(np.zeros(outline.choices), np.zeros(outline.hubs))
    return _lump(outline.wiring, outline.amounts.duration, choice, planned, flows or none)


class Solver:
    """Rough solves of  x = given + P x  in a lumped chain, for the hubs."""

    def __init__(self, system: System, nodes: Mask, hubs: int, fills_in: bool = False) -> None:
        """`system` is the chain on those of its `nodes` that are not held at 0."""
        self._system, self._nodes, self._hubs = system, nodes, hubs
        self._fuller = ever_fuller_factors(system)
        # Where complete factors fill in, that shows early, and a rough solve gains little from them.
        factors = (
            None
            if fills_in
            else eliminate(system, 0.0, min(cheap(system, FLOATING), 2 * len(system.moves.column) + 2_000_000))
        )
        if factors and len(factors.order):
            self._factors = factors
        else:
            self.try_harder()

    @property
    def fills_in(self) -> bool:
        """Whether complete factors take too long, as they then will for a similar chain."""
        return self._factors.drop > 0

    def totals(self, given: Numbers, goal: float) -> Numbers:
        """A solve whose residual is about the share `goal` of `given`."""
        return self._gather(self._solve(self._spread(given), goal, False))

    def _solve(self, wanted: Numbers, goal: float, transposed: bool) -> Numbers:
        while True:
            inverse = partial(_inverse, self._factors, transposed)
            found = krylov(self._system, inverse, wanted, goal, transposed) if self._factors.drop else inverse(wanted)
            if found is not None:
                return found
            self.try_harder()

    def try_harder(self) -> None:
        """Turn to fuller factors."""
        factors = next(self._fuller, None)
        if factors is None:
            raise PrecisionError(UNSOLVED)
        self._factors = factors

    def _spread(self, per_hub: Numbers) -> Numbers:
        return np.append(per_hub, np.zeros(len(self._nodes) - self._hubs))[self._nodes]

    def _gather(self, found: Numbers) -> Numbers:
        everywhere = np.zeros(len(self._nodes))
        everywhere[self._nodes] = found
        return everywhere[: self._hubs]


def _inverse(factors: Factors, transposed: bool, vector: Numbers) -> Numbers:
    return apply_inverse(factors, vector, transposed)


def transient_solver(chain: Lumped, free: Mask) -> Solver:
    """For values that are known at all hubs but the `free` ones, which lead to the others."""
    nodes = np.append(free, np.ones(len(chain.duration) - len(free), bool))
    return Solver(cut(chain.moves, nodes, nodes), nodes, len(free))


class CycleSolver(Solver):
    """Rough solves of  x = given - gain * duration + P x,  with one gain for each group of hubs.

    No move may leave a group. Each has a reference in a closed class, where x is 0. Every node moves there at the
    rate `forgetting`, which keeps x within `given` over that rate, even in a second class.
    """

    def __init__(
        self, chain: Lumped, group: Ints, forgetting: float, fills_in: bool = False, often: Numbers | None = None
    ) -> None:
        """`often` has the visits of the hubs in a like chain, which spares the search for references."""
        moves, hubs = chain.moves, len(group)
        own = _spread_labels(moves, group)
        nodes, reference = own >= 0, np.empty(own.max() + 1, np.int64)
        ranked = _ranked(moves, nodes) if often is None else np.flatnonzero(group >= 0)[often[group >= 0].argsort()]
        reference[own[ranked]] = ranked
        system = cut(moves, nodes & ~mask(len(own), reference), nodes)
        system.leak[:] += forgetting * chain.duration[nodes]
        self._duration, self._own = chain.duration[nodes], own[nodes]
        self._references = (np.cumsum(nodes) - 1)[reference]
        super().__init__(system, nodes, hubs, fills_in)

    def cycles(self, given: Numbers, goal: float) -> tuple[Numbers, Numbers]:
        """The gain per group, and x per hub."""
        system, references, own, wanted = self._system, self._references, self._own, self._spread(given)
        while True:
            factors = self._factors
            duration = apply_inverse(factors, self._duration, False)
            cycle = duration[references]
            duration /= cycle[own]

            def inverse(vector: Numbers, factors: Factors = factors, duration: Numbers = duration) -> Numbers:
                total = apply_inverse(factors, vector, False)
                at_references = total[references]
                total -= duration * (at_references[0] if len(references) == 1 else at_references[own])
                return total

            found = inverse(wanted) if factors.drop == 0 else krylov(system, inverse, wanted, goal)
            if found is not None and np.isfinite(found).all():
                found[references] = 0
                left = wanted if factors.drop == 0 else wanted - product(system, found, False)
                return apply_inverse(factors, left, False)[references] / cycle, self._gather(found)
            self.try_harder()

    def frequency(self, goal: float) -> Numbers:
        """Per hub, its visits per unit of time in the long run."""
        inflow = mask(len(self._own), self._references) * 1.0
        visits = np.maximum(self._solve(inflow, goal, True), 0)
        # The solve is close only against the largest entries. These steps work out rare nodes from those before.
        for _ in range(_SMOOTHING if self.fills_in else 0):
            step = apply_inverse(self._factors, inflow - product(self._system, visits, True), True)
            visits = np.maximum(visits + step, 0)
        return self._gather(visits / np.bincount(self._own, visits * self._duration)[self._own])


def _ranked(moves: Rows, nodes: Mask) -> Ints:
    """All `nodes`, and then a busy one of each closed class, the largest class last."""
    label = np.where(nodes, closed_classes(moves.start, moves.column), -1)
    if not (label >= 0).any():
        return np.flatnonzero(nodes)
    busy = busiest(moves, label)[np.unique(label[label >= 0])]
    size = np.bincount(label[label >= 0])[label[busy]]
    return np.append(np.flatnonzero(nodes), busy[np.argsort(size, kind="stable")])


def _spread_labels(moves: Rows, group: Ints) -> Ints:
    """Per node, the group of a hub that leads to it, or -1."""
    own = np.append(group, np.full(len(moves.start) - 1 - len(group), -1))
    if group.max() == 0:
        return np.where(breadth_first(moves.start, moves.column, own >= 0)[1] >= 0, 0, -1)
    _inherit(*breadth_first(moves.start, moves.column, own >= 0), own)
    return own


@kernel
def _inherit(order: Ints, parent: Ints, label: Ints) -> None:
    for node in order:
        label[node] = label[parent[node]]


@kernel
@never_from_the_end
def _lump(wiring: Wiring, durations: Numbers, choice: Ints, planned: Mask, flows: Flows) -> Lumped:
    choice_start, room, (uses, overflow), hubs = wiring.choice_start, room_for_branches(wiring), flows, len(choice)
    (target, probability, _), node, seen, size = room, np.empty(hubs, np.int64), np.zeros(hubs), hubs
    for hub in range(hubs):
        for own in range(choice_start[hub], choice_start[hub + 1]):
            seen[hub] += uses[own]
        node[hub] = size if seen[hub] > 0 else hub
        size += seen[hub] > 0
    # A state has at most three nodes. Memory that is not written to is never used.
    most = 3 * len(wiring.matrix.target) + 2 * hubs
    start, column, value, time = np.zeros(size + 1, np.int64), np.empty(most, np.int64), np.empty(most), np.ones(size)
    slot, count = integers(size, -1), 0
    for hub in range(hubs):
        if choice[hub] < 0:
            column[count], value[count] = hub, 1.0
            count += 1
        else:
            time[hub] = duration_of(durations, wiring.option[choice[hub]])
            for k in range(read(wiring, hub, choice[hub], room)):
                column[count], value[count] = node[target[k]] if planned[hub] else target[k], probability[k]
                count += 1
        start[hub + 1] = count
    for hub in range(hubs):
        if seen[hub] > 0:
            begin, whole, time[node[hub]] = count, seen[hub] + overflow[hub], 0.0
            for own in range(choice_start[hub], choice_start[hub + 1]):
                share = uses[own] / whole
                time[node[hub]] += share * duration_of(durations, wiring.option[own])
                for k in range(read(wiring, hub, own, room) if uses[own] > 0 else 0):
                    there = node[target[k]]
                    if slot[there] < begin:
                        slot[there], column[count], value[count] = count, there, 0.0
                        count += 1
                    value[slot[there]] += share * probability[k]
            if overflow[hub] > 0:
                column[count], value[count] = hub, overflow[hub] / whole
                count += 1
            start[node[hub] + 1] = count
    return Lumped(Rows(start, column[:count], value[:count]), time)
