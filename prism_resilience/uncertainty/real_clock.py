"""The bounds of `repairs` for a scheduler that reads a real clock.

A node is a state with a total of lumps, and time is the cost that has accrued. Between two points at which some node
crosses an edge of the plan, the chain is a CTMC. Values are taken back through those pieces, one plan after another.
"""

from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from prism_resilience.errors import LimitError
from prism_resilience.numeric.arrays import Ints, Mask, Numbers, entries, owners
from prism_resilience.scheduler.real.plans import Edge, RealClockPlans
from prism_resilience.scheduler.real.scheduler import RealClockScheduler
from prism_resilience.uncertainty.lifting import Graph, Settling, Table, advance
from prism_resilience.uncertainty.plans import PlanBounds

_MOST_BRANCHES = 50_000_000
"""Over all totals of lumps."""


class _Layered(NamedTuple):
    """The model, copied for each total of lumps within a horizon, and once more for all that are past it."""

    totals: list[Fraction]
    graph: Graph


class RealClockBounds(PlanBounds):
    _stored: RealClockPlans

    def __init__(self, scheduler: RealClockScheduler, errors: Ints, branch_terms: Ints) -> None:
        self._timed = timed = scheduler.stored.timed
        super().__init__(scheduler, scheduler.stored, timed.repairing, errors, branch_terms)
        self._layered: dict[Edge, _Layered] = {}
        steps = 30 * len(self._stored.edges) + scheduler.plans * timed.fastest * float(scheduler.bound)
        self.size = int(len(branch_terms) * steps)

    def _follow(self, table: Table, plan: int, bound: Fraction | None, at_end: Numbers, beyond: Numbers) -> Numbers:
        stored = self._stored
        horizon = stored.edges[-1] if bound is None else Edge(bound, above=True)
        if horizon not in self._layered:
            self._layered[horizon] = self._copied(horizon)
        totals, graph = self._layered[horizon]
        own = np.unique(stored.switches.edge[stored.switches.plan == plan]).tolist()
        edges = [edge.cost for edge in (*(stored.edges[k] for k in own), stored.edges[-1], horizon) if edge <= horizon]
        points = sorted({Fraction(0)} | {edge - total for edge in edges for total in totals if edge > total})
        # Each piece by a point inside it. The last is the start, where nothing has accrued.
        pieces = [((start + end) / 2, end - start) for start, end in reversed(list(pairwise(points)))]
        pieces.append((Fraction(0), Fraction(0)))
        value = np.tile(beyond, len(totals) + 1)
        layers = value.reshape(len(totals) + 1, -1)
        for accrued, span in pieces:
            within = [total + accrued for total in totals if Edge(total + accrued) < horizon]
            layers[: len(within), ~self._timed.repairing] = at_end[~self._timed.repairing]
            places = (stored.places(self._states, np.array(plan), np.array(stored.edge_at(each))) for each in within)
            coin = np.zeros(len(graph.branch_start) - 1)
            coin[: len(within) * len(self._timed.jumps.cost)] = np.ravel(list(map(self._coins, places)))
            pending: Mask = np.outer(np.arange(len(totals)) < len(within), self._timed.repairing).ravel()
            cost_rate = np.tile(self._timed.cost_rate, len(totals)) * pending
            decided = graph._replace(coin=coin)
            advance(decided, table, Settling(decided, pending & (cost_rate == 0)), cost_rate, float(span), value)
        return value

    def _copied(self, horizon: Edge) -> _Layered:
        model = self._timed.jumps
        graph = self._graph
        lumps = np.unique(model.cost).tolist()
        units = {0} if Edge(Fraction(0)) < horizon else set()
        new = units
        while new := {a + b for a in new for b in lumps if Edge((a + b) * model.cost_unit) < horizon} - units:
            units = units | new
            if len(units) * len(graph.target) > _MOST_BRANCHES:
                raise LimitError(
                    f"a proof for --vary would copy the model for more than {len(units):,} totals of the costs of "
                    "actions. Round those costs to a coarser unit, or lower the bound."
                )
        paid = np.array(sorted(units), np.int64)
        layer = np.repeat(np.arange(len(paid)), len(self._states))
        choice_start, choice = entries(graph.choice_start, np.tile(self._states, len(paid)))
        branch_start, branch = entries(graph.branch_start, choice)
        after = np.searchsorted(paid, paid[layer[owners(choice_start)]] + model.cost[choice])
        target = after[owners(branch_start)] * len(self._states) + graph.target[branch]
        copied = Graph(choice_start, graph.coin, branch_start, target, graph.term[branch])
        return _Layered([each * model.cost_unit for each in paid.tolist()], copied)
