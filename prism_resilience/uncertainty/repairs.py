"""Upper bounds, for a whole box, on what a scheduler's repairs lead to. These work on its chain."""

from fractions import Fraction
from functools import cached_property
from typing import Protocol

import numpy as np

from prism_resilience.model.requirement import Requirement
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, entries, owners
from prism_resilience.numeric.graph import closed_classes
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.uncertainty.lifting import Graph, Settling, Table, advance


class RepairBounds(Protocol):
    """Results are per error that the scheduler reaches, in ascending order. Every repair must end."""

    @property
    def size(self) -> int:
        """The branches that one bound looks at."""

    def terms(self, *, idle: bool) -> Ints:
        """Those on which the repairs depend, and with `idle` also the time between them."""

    def classes(self) -> Ints:
        """The closed class in which the error recurs, or -1."""

    def misses(self, table: Table, requirement: Requirement) -> Numbers:
        """On the chance of a miss."""

    def at_next_error(self, table: Table, amount: Numbers) -> Numbers:
        """On the mean of an amount per error, which is not negative, at the next error. Only where the error recurs."""


class ChainBounds:
    """For a scheduler that counts its cost in steps, or that never looks at a cost that accrues."""

    def __init__(self, scheduler: Scheduler, branch_terms: Ints) -> None:
        chain = scheduler.chain
        self._scheduler = scheduler
        self._chain = chain
        term = branch_terms[entries(scheduler.model.space.mdp.branch_start, chain.origin)[1]]
        self._graph = Graph(chain.mdp.choice_start, chain.coin, chain.mdp.branch_start, chain.mdp.target, term)
        self._spent = chain.unfolding.spent[chain.node]
        self._starts = chain.repair_starts
        self._by_bound: dict[Fraction, tuple[Graph, Settling]] = {}
        self.size = len(term)

    def terms(self, *, idle: bool) -> Ints:
        graph = self._graph
        is_pending = np.repeat(self._spent >= 0, np.diff(graph.branch_start[graph.choice_start]))
        return np.flatnonzero(np.bincount(graph.term if idle else graph.term[is_pending]))

    def classes(self) -> Ints:
        return self._label[self._starts]

    def misses(self, table: Table, requirement: Requirement) -> Numbers:
        if requirement.bound not in self._by_bound:
            self._by_bound[requirement.bound] = self._within(requirement)
        graph, free = self._by_bound[requirement.bound]
        value = np.append(np.ones(len(self._spent) + 1), 0.0)
        advance(graph, table, free, self._cost_rate, float(requirement.bound), value)
        return value[self._starts]

    def at_next_error(self, table: Table, amount: Numbers) -> Numbers:
        value = np.append(np.zeros(len(self._spent)), amount)
        self._recurring.settle(table, value)
        return value[self._starts]

    @cached_property
    def _cost_rate(self) -> Numbers:
        clock = self._scheduler.clock
        if not (clock.accrues and clock.uniformised):
            return np.zeros(len(self._spent))
        state = self._chain.unfolding.state[self._chain.node]
        return np.asarray(clock.uniformised.timed.cost_rate[state] * (self._spent >= 0))

    def _within(self, requirement: Requirement) -> tuple[Graph, Settling]:
        """The two targets past the nodes stand for a late repair, and for one that is on time."""
        graph = self._graph
        chain = self._chain
        model = self._scheduler.model
        nodes = len(self._spent)
        last = requirement.last(model.cost_unit)
        overruns = model.cost[chain.origin] > last - self._spent[owners(graph.choice_start)]
        target = np.where(self._spent[graph.target] < 0, nodes + 1, graph.target)
        target[np.repeat(overruns, np.diff(graph.branch_start))] = nodes
        graph = graph._replace(target=target)
        return graph, Settling(graph, (self._spent >= 0) & (self._spent <= last) & (self._cost_rate == 0))

    @cached_property
    def _label(self) -> Ints:
        graph = self._graph
        return closed_classes(graph.branch_start[graph.choice_start], graph.target)

    @cached_property
    def _recurring(self) -> Settling:
        graph = self._graph
        nodes = len(self._spent)
        label = self._label
        among: Mask = (label >= 0) & np.isin(label, label[self._starts])
        renumbered = np.arange(nodes)
        renumbered[self._starts] = nodes + np.arange(len(self._starts))
        return Settling(graph._replace(target=renumbered[graph.target]), among)
