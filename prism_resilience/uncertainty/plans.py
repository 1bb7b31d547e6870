"""The bounds of `repairs` for plans that errors share. They take one plan after another, and need no chain."""

from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, owners, take_rows
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.shared.scheduler import SharedScheduler
from prism_resilience.uncertainty.lifting import Graph, Settling, Table, sweep


class PlanBounds(ABC):
    size: int

    def __init__(
        self,
        scheduler: Scheduler,
        stored: SharedPlans | RealClockPlans,
        pending: Mask,
        errors: Ints,
        branch_terms: Ints,
    ) -> None:
        """A repair is only ever `pending` in those states. `errors` are those that the scheduler reaches."""
        self._scheduler = scheduler
        self._stored = stored
        self._pending = pending
        self._errors = errors
        mdp = scheduler.model.space.mdp
        self._states = np.arange(len(pending))
        self._graph = Graph(mdp.choice_start, np.zeros(0), mdp.branch_start, mdp.target, branch_terms)
        self._draw = take_rows(stored.draw, errors)

    def terms(self, *, idle: bool) -> Ints:
        graph = self._graph
        is_pending = np.repeat(self._pending, np.diff(graph.branch_start[graph.choice_start]))
        return np.flatnonzero(np.bincount(graph.term if idle else graph.term[is_pending]))

    def classes(self) -> Ints:
        scheduler = self._scheduler
        return scheduler.measure([Requirement(scheduler.bound, Fraction(1))], MAX_UNFOLDED).frequencies().label

    def misses(self, table: Table, requirement: Requirement) -> Numbers:
        late = np.ones(len(self._states))
        return self._at_starts(table, requirement.bound, 0 * late, late)

    def at_next_error(self, table: Table, amount: Numbers) -> Numbers:
        between = np.zeros(len(self._states))
        between[self._errors] = amount
        self._idle.settle(table, between)
        late = between.copy()
        self._late.settle(table, late)
        return self._at_starts(table, None, between, late)

    @cached_property
    def _idle(self) -> Settling:
        return Settling(self._graph._replace(coin=self._coins(self._stored.idle)), ~self._scheduler.model.error)

    @cached_property
    def _late(self) -> Settling:
        return Settling(self._graph._replace(coin=self._coins(self._stored.late)), self._pending)

    def _coins(self, place: Ints) -> Numbers:
        """Per choice, if each state takes the option at that place."""
        stored = self._stored
        choices = np.diff(self._graph.choice_start)
        coin = np.repeat(choices == 1, choices).astype(float)
        _, choice, chance = take_rows(stored.options, (stored.option_start[:-1] + place)[place >= 0])
        coin[choice] = chance
        return coin

    def _at_starts(self, table: Table, bound: Fraction | None, at_end: Numbers, beyond: Numbers) -> Numbers:
        """Per state, `at_end` is the value of a repair that ends there within `bound`, and `beyond` is that past it.

        With no bound, that is where the plans have their last decisions.
        """
        _, plan, chance = self._draw
        error = owners(self._draw.start)
        found = np.zeros(len(plan))
        for each in np.unique(plan).tolist():
            found[plan == each] = self._follow(table, each, bound, at_end, beyond)[self._errors[error[plan == each]]]
        return np.bincount(error, chance * found, len(self._errors)) * (1 + (len(plan) + 1) * np.finfo(float).eps)

    @abstractmethod
    def _follow(self, table: Table, plan: int, bound: Fraction | None, at_end: Numbers, beyond: Numbers) -> Numbers:
        """Per state, a bound on the value of a repair that starts there under one plan."""


class EpochBounds(PlanBounds):
    """Where cost is counted in steps: backwards over the epochs."""

    _stored: SharedPlans

    def __init__(self, scheduler: SharedScheduler, errors: Ints, branch_terms: Ints) -> None:
        model = scheduler.model
        super().__init__(scheduler, scheduler.shared, ~model.operational, errors, branch_terms)
        graph = self._graph
        self._costs = np.unique(np.append(model.cost, 0))
        # A branch reads the values of the epoch that its cost leads to. Those are put side by side, the own one first.
        level = np.repeat(np.searchsorted(self._costs, model.cost), np.diff(graph.branch_start))
        self._by_cost = graph._replace(target=level * len(self._states) + graph.target)
        self._has_free_steps = bool((self._pending[owners(graph.choice_start)] & (model.cost == 0)).any())
        self._totals = scheduler.totals
        self.size = len(branch_terms) * len(self._totals) * scheduler.plans

    def _follow(self, table: Table, plan: int, bound: Fraction | None, at_end: Numbers, beyond: Numbers) -> Numbers:
        last = int((self._stored.bound if bound is None else bound) / self._scheduler.model.cost_unit)
        pending = np.flatnonzero(self._pending)
        plans = np.full(len(pending), plan)
        place = np.full(len(self._states), -1)
        # At a total that is not listed, a repair can only have ended.
        ended = np.where(self._pending, beyond, at_end)
        later: dict[int, Numbers] = {}
        for total in self._totals[self._totals <= last][::-1].tolist():
            after = [total + cost for cost in self._costs.tolist()]
            value = np.concatenate([later.get(each, ended if each <= last else beyond) for each in after])
            place[pending] = self._stored.places(pending, np.full(len(pending), total), plans)
            graph = self._by_cost._replace(coin=self._coins(place))
            if self._has_free_steps:
                Settling(graph, self._pending).settle(table, value)
            else:
                sweep(graph, table, pending, value, value, value[:0])
            later = {each: known for each, known in later.items() if each < total + self._costs[-1]}
            later[total] = value[: len(self._states)].copy()
        return later[0]
