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
    import stormpy
    from stormpy import models
    from stormpy.datastructures import BitVector

    size = model.nr_states
    rewards = model.reward_models
    cost = rewards["cost_rate" if "cost_rate" in rewards else "cost"].state_rewards
    up = set(model.labeling.get_states("operational"))
    paid = (
        [0] * size if bound.lumps is None else [value for (value,) in valuations_of(model, [bound.lumps], range(size))]
    )
    rates = [
        rate / cost[state] if cost[state] > 0 and state not in up else 0.0
        for state, rate in enumerate(exit_rates(model))
    ]
    # What operational states do is never asked, so they must not be the fastest.
    slowest = min(filter(None, rates), default=1.0)
    rates = [slowest if state in up else rate for state, rate in enumerate(rates)]
    waits = [state for state, rate in enumerate(rates) if rate]
    labels = models.StateLabeling(size)
    totals = sorted({paid[state] for state in up} & set(range(len(bound.left))))
    ended = {f"ended_{total}": [state for state in up if paid[state] == total] for total in totals}
    for name, states in {"init": model.initial_states, "operational": up, "waits": waits, **ended}.items():
        labels.add_label(name)
        labels.set_states(name, BitVector(size, sorted(states)))
    chain = models.SparseDtmc[float](models.SparseModelComponents[float](jumps, labels))
    parts = [[0.0] * len(errors)]
    environment = stormpy.environments.Environment()
    # For cycles of instant states. The default searches for fractions there, and runs out of digits.
    environment.solver().min_max().method = stormpy.environments.MinMaxMethod.POLICY_ITERATION
    for total in totals:
        path = f'!"operational" U "ended_{total}"'
        hopeless = stormpy.analysis.compute_prob01_states(chain, stormpy.parse_property(f"P=? [ {path} ]"))[0]
        hopeful = [rates[state] for state in range(size) if state not in up and not hopeless.get(state)]
        if bound.left[total] and any(hopeful):
            components = models.SparseModelComponents[float](jumps, labels, markovian_states=BitVector(size, waits))
            # Storm fails on an ma whose instant states have no bearing on the query.
            components.exit_rates = [rate or slowest for rate in rates] if all(hopeful) else rates
            by_cost = (models.SparseCtmc if all(hopeful) else models.SparseMA)[float](components)
            query = f'Pmin=? [ !"operational" U<={bound.left[total]:.17f} "ended_{total}" ]'
            parts.append(ask(by_cost, query, errors, environment))
        else:
            # Storm fails on a bound of 0, and on one that no waiting state bears on.
            parts.append(ask(chain, f'P=? [ !"waits" U "ended_{total}" ]', errors, stormpy.environments.exact()))
    return [sum(each) for each in zip(*parts, strict=True)]
