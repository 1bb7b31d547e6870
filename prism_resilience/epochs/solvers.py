"""Rough linear solves in a lumped chain. Each solver uses up the chain that it is given."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.lumping import Lumped
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, Rows
from prism_resilience.numeric.elimination import Factors, System, apply_inverse, eliminate
from prism_resilience.numeric.graph import breadth_first, closed_classes, mask
from prism_resilience.numeric.iteration import krylov, product
from prism_resilience.numeric.kernels import kernel
from prism_resilience.numeric.linear import UNSOLVED, cheap, ever_fuller_factors
from prism_resilience.numeric.long_run import busiest
from prism_resilience.numeric.sweeping import Rounded, Split, rounded_product, split_in_place, sweep

SWEEP_FROM = 3_000_000
"""With so many entries, factors take too much memory. Sweeps are as quick, unless the chain mixes slowly."""
_SMOOTHING = 4


class LumpedSolver:
    """Of  x = given + P x,  for the nodes."""

    def __init__(self, system: Split, nodes: Mask, uncounted_nodes: int, fills_in: bool = False) -> None:
        """`system` is the chain on those of its `nodes` that are not held at 0."""
        self._nodes = nodes[:uncounted_nodes]
        size = len(system.moves.column)
        self._factors: Factors | None = None
        self._fuller: Iterator[Factors] | None = None
        if not fills_in:
            # Where complete factors fill in, that shows early, and a rough solve gains little from them.
            whole = system.widened()
            factors = eliminate(whole, 0.0, min(cheap(whole, FLOATING), 2 * size + 2_000_000))
            self._factors = factors if len(factors.order) else None
        self._system: System | Rounded = system.widened() if self._factors or size < SWEEP_FROM else system.rounded()
        if not self._factors and size < SWEEP_FROM:
            self.try_harder()

    @property
    def sweeps(self) -> bool:
        """Whether it has no factors, and so took next to no time to set up."""
        return self._factors is None

    @property
    def fills_in(self) -> bool:
        """Whether complete factors take too long, as they then will for a similar chain."""
        return self._factors is None or self._factors.drop > 0

    def totals(self, given: Numbers, goal: float) -> Numbers:
        """A solve whose residual is about the share `goal` of `given`."""
        return self._gather(self._solve(self._spread(given), goal, False))

    def try_harder(self) -> None:
        """Turn to fuller factors."""
        if isinstance(self._system, Rounded):
            self._system = self._system.widened()
        self._fuller = self._fuller or ever_fuller_factors(self._system)
        factors = next(self._fuller, None)
        if factors is None:
            raise PrecisionError(UNSOLVED)
        self._factors = factors

    def _solve(self, wanted: Numbers, goal: float, transposed: bool) -> Numbers:
        times = partial(self._times, transposed=transposed)
        inverse = partial(self._inverse, transposed=transposed)
        while (found := krylov(times, inverse, wanted, goal) if self.fills_in else inverse(wanted)) is None:
            self.try_harder()
        return found

    def _times(self, vector: Numbers, transposed: bool = False) -> Numbers:
        if isinstance(self._system, Rounded):
            return rounded_product(self._system, vector, transposed)
        return product(self._system, vector, transposed)

    def _inverse(self, vector: Numbers, transposed: bool = False) -> Numbers:
        if isinstance(self._system, Rounded):
            return sweep(self._system, vector, transposed)
        assert self._factors
        return apply_inverse(self._factors, vector, transposed)

    def _spread(self, per_node: Numbers) -> Numbers:
        own = per_node[self._nodes]
        return np.pad(own, (0, len(self._system.leak) - len(own)))

    def _gather(self, found: Numbers) -> Numbers:
        per_node = np.zeros(len(self._nodes))
        per_node[self._nodes] = found[: np.count_nonzero(self._nodes)]
        return per_node


def transient_solver(chain: Lumped, free: Mask) -> LumpedSolver:
    """For values that are known at all nodes but the `free` ones, which lead to the others."""
    nodes = np.append(free, np.ones(len(chain.duration) - len(free), bool))
    return LumpedSolver(split_in_place(chain.moves, nodes, nodes), nodes, len(free))


class ByMoves(NamedTuple):
    """In some groups of nodes, a gain is per move of certain nodes and not per unit of time."""

    groups: Mask
    counted: Mask


class CycleSolver(LumpedSolver):
    """Of  x = given - gain * duration + P x,  with one gain for each group of nodes.

    No move may leave a group. Each has a reference in a closed class, where x is 0. Every node moves there at the
    rate `forgetting`, which keeps x within `given` over that rate, even in a second class.
    """

    def __init__(
        self,
        chain: Lumped,
        group: Ints,
        forgetting: float,
        fills_in: bool = False,
        often: Numbers | None = None,
        by_moves: ByMoves | None = None,
    ) -> None:
        """`often` has the visits of the nodes in a like chain, which spares the search for references."""
        own, references = _references(chain.moves.widened(), group, often)
        nodes = own >= 0
        system = split_in_place(chain.moves, nodes & ~mask(len(own), references), nodes)
        self._duration = chain.duration[nodes]
        self._own = own[nodes].astype(np.int32)
        if by_moves is not None:
            moves = np.pad(by_moves.counted, (0, len(own) - len(group)))[nodes]
            self._duration = np.where(by_moves.groups[self._own], moves, self._duration)
        self._references = (np.cumsum(nodes) - 1)[references]
        system.leak[:] += forgetting * self._duration
        super().__init__(system, nodes, len(group), fills_in)

    def cycles(self, given: Numbers, goal: float) -> tuple[Numbers, Numbers]:
        """The gain per group, and x per node."""
        references = self._references
        own = self._own
        wanted = self._spread(given)
        while True:
            duration = self._inverse(self._duration)
            cycle = duration[references]
            duration /= cycle[own]

            def inverse(vector: Numbers, duration: Numbers = duration) -> Numbers:
                total = self._inverse(vector)
                at_references = total[references]
                total -= duration * (at_references[0] if len(references) == 1 else at_references[own])
                return total

            found = krylov(self._times, inverse, wanted, goal) if self.fills_in else inverse(wanted)
            if found is not None and np.isfinite(found).all():
                found[references] = 0
                left = wanted - self._times(found) if self.fills_in else wanted
                return self._inverse(left)[references] / cycle, self._gather(found)
            self.try_harder()

    def frequency(self, goal: float) -> Numbers:
        """Per node, its visits per unit of time in the long run."""
        inflow = mask(len(self._own), self._references) * 1.0
        visits = np.maximum(self._solve(inflow, goal, True), 0)
        # The solve is close only against the largest entries. These steps work out rare nodes from those before.
        for _ in range(_SMOOTHING if self.fills_in else 0):
            visits = np.maximum(visits + self._inverse(inflow - self._times(visits, True), True), 0)
        return self._gather(visits / np.bincount(self._own, visits * self._duration)[self._own])


def _references(moves: Rows, group: Ints, often: Numbers | None) -> tuple[Ints, Ints]:
    """Per node, the group of a node that leads to it, or -1. And per group, its reference."""
    own = np.append(group, np.full(len(moves.start) - 1 - len(group), -1))
    _inherit(*breadth_first(moves.start, moves.column, own >= 0), own)
    ranked = _ranked(moves, own >= 0) if often is None else np.flatnonzero(group >= 0)[often[group >= 0].argsort()]
    reference = np.empty(own.max() + 1, np.int64)
    reference[own[ranked]] = ranked
    return own, reference


def _ranked(moves: Rows, nodes: Mask) -> Ints:
    """All `nodes`, and then a busy one of each closed class, the largest class last."""
    label = np.where(nodes, closed_classes(moves.start, moves.column), -1)
    if not (label >= 0).any():
        return np.flatnonzero(nodes)
    busy = busiest(moves, label)[np.unique(label[label >= 0])]
    size = np.bincount(label[label >= 0])[label[busy]]
    return np.append(np.flatnonzero(nodes), busy[np.argsort(size, kind="stable")])


@kernel
def _inherit(order: Ints, parent: Ints, label: Ints) -> None:
    for node in order:
        label[node] = label[parent[node]]
