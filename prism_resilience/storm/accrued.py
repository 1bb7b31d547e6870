"""Has Storm bound a cost that accrues at a rate. This runs in the child, and imports only Storm.

Storm bounds time but not cost. So it gets the same jumps again with the cost for their time: each rate is divided by
its state's cost rate, and a state that costs nothing is instant.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from prism_resilience.storm.chains import ask, exit_rates, valuations_of


class AccruedBound(NamedTuple):
    left: Sequence[float]
    """Per total of lumps within the bound, in their unit, the cost that may accrue beside them."""
    lumps: str | None
    """The variable with that total, if there are lumps."""


def chances_within(model: Any, jumps: Any, bound: AccruedBound, errors: Sequence[int]) -> list[float]:
    """Per error, the chance of ending with each total of lumps before the rest of the bound has accrued, summed."""
    by_cost = _CostAsTime(model, jumps, bound)
    parts = [by_cost.chances(total, errors) for total in by_cost.totals]
    return [sum(each) for each in zip([0.0] * len(errors), *parts, strict=True)]


class _CostAsTime:
    def __init__(self, model: Any, jumps: Any, bound: AccruedBound) -> None:
        from stormpy import models
        from stormpy.datastructures import BitVector

        size = model.nr_states
        self._jumps = jumps
        self._left = bound.left
        self._operational = operational = set(model.labeling.get_states("operational"))
        rewards = model.reward_models
        cost = rewards["cost_rate" if "cost_rate" in rewards else "cost"].state_rewards
        rates = [
            rate / cost[state] if cost[state] > 0 and state not in operational else 0.0
            for state, rate in enumerate(exit_rates(model))
        ]
        # What operational states do is never asked, so they must not be the fastest.
        self._slowest = min(filter(None, rates), default=1.0)
        self._rates = [self._slowest if state in operational else rate for state, rate in enumerate(rates)]
        waiting = [state for state, rate in enumerate(self._rates) if rate]
        self._waiting = BitVector(size, waiting)

        ends = sorted(operational)
        paid = valuations_of(model, [bound.lumps], ends) if bound.lumps else [(0,)] * len(ends)
        self.totals = sorted({total for (total,) in paid if total < len(bound.left)})
        """Those of lumps within the bound that a repair may end with."""
        labelled = {"init": sorted(model.initial_states), "operational": ends, "waits": waiting}
        for total in self.totals:
            labelled[f"ended_{total}"] = [state for state, own in zip(ends, paid, strict=True) if own == (total,)]
        self._labels = models.StateLabeling(size)
        for name, states in labelled.items():
            self._labels.add_label(name)
            self._labels.set_states(name, BitVector(size, states))
        self._chain = models.SparseDtmc[float](models.SparseModelComponents[float](jumps, self._labels))

    def chances(self, total: int, errors: Sequence[int]) -> list[float]:
        """Of a repair that ends with this total of lumps, and in time."""
        import stormpy

        goal = f'"ended_{total}"'
        reaching = stormpy.parse_property(f'P=? [ !"operational" U {goal} ]')
        hopeless = stormpy.analysis.compute_prob01_states(self._chain, reaching)[0]
        rates_on_the_way = [
            rate for state, rate in enumerate(self._rates) if state not in self._operational and not hopeless.get(state)
        ]
        if not (self._left[total] and any(rates_on_the_way)):
            # Storm fails on a bound of 0, and on one that no waiting state bears on.
            return ask(self._chain, f'P=? [ !"waits" U {goal} ]', errors, stormpy.environments.exact())
        environment = stormpy.environments.Environment()
        # For cycles of instant states. The default searches for fractions there, and runs out of digits.
        environment.solver().min_max().method = stormpy.environments.MinMaxMethod.POLICY_ITERATION
        query = f'Pmin=? [ !"operational" U<={self._left[total]:.17f} {goal} ]'
        # Storm fails on an ma whose instant states have no bearing on the query.
        return ask(self._timed(as_ctmc=all(rates_on_the_way)), query, errors, environment)

    def _timed(self, as_ctmc: bool) -> Any:
        from stormpy import models

        components = models.SparseModelComponents[float](self._jumps, self._labels, markovian_states=self._waiting)
        components.exit_rates = [rate or self._slowest for rate in self._rates] if as_ctmc else self._rates
        return (models.SparseCtmc if as_ctmc else models.SparseMA)[float](components)
