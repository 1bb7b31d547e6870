"""Has Storm bound a cost that accrues at a rate, in an exported model. This runs in the child."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from prism_resilience.storm.chains import exit_rates, transitions, valuations_of


class AccruedBound(NamedTuple):
    left: Sequence[float]
    """Per total of lumps within the bound, in their unit, the cost that may accrue beside them."""
    lumps: str | None
    """The variable with that total, if there are lumps."""


def chances_within(model: Any, jumps: Any, bound: AccruedBound, errors: Sequence[int]) -> list[float]:
    """Per error, the chance of ending with each total of lumps before the rest of the bound has accrued, summed."""
    from scipy.sparse import diags_array

    from prism_resilience.storm.transient import CostChain, reaching

    every = range(model.nr_states)
    operational = np.isin(every, list(model.labeling.get_states("operational")))
    steps = diags_array(1.0 * ~operational) @ transitions(jumps)
    in_repair = reaching(steps.T, np.isin(every, errors))
    rewards = model.reward_models
    cost = np.array(rewards["cost_rate" if "cost_rate" in rewards else "cost"].state_rewards)
    speed = np.divide(exit_rates(model), cost, out=np.zeros(len(cost)), where=cost > 0)
    paid = np.array(valuations_of(model, [bound.lumps], every))[:, 0] if bound.lumps else np.zeros(len(cost), int)

    chances = np.zeros(len(cost))
    for total in np.unique(paid[operational & in_repair & (paid < len(bound.left))]).tolist():
        goal = operational & (paid == total)
        stopped = operational | ~in_repair | ~reaching(steps, goal)
        chain = CostChain(steps, speed, stopped, np.zeros((len(cost), 1)))
        chances += chain.backward(1.0 * goal[:, None], bound.left[total])[:, 0]
    return list(chances[list(errors)].clip(0, 1).tolist())
