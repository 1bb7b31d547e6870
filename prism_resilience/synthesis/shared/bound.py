"""The upper bound on the availability of all resilient schedulers, recomputed from a small witness.

Any witness gives a true bound or is refused: nothing in it is trusted.

In a component, let each error be worth what the best plan at some penalty earns, with the penalty paid on the risk
beyond the budget. That is no less than any resilient plan earns. If no choice then gains more than x per unit of time
over the values h and the charge g, no resilient scheduler that stays there has an availability above g + x.

Every run ends up in a component. So values that are at least those bounds there, and that no choice and no resilient
plan raises on average, bound what can be had from each hub.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.layered.choosing import SAFEST
from prism_resilience.layered.pace import pace
from prism_resilience.layered.repairs import Wiring, read, room_for_branches
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.kernels import kernel
from prism_resilience.synthesis.shared.rungs import offer
from prism_resilience.synthesis.shared.territory import Territory

_UNSEEN = 1e-26
"""The share of the largest payoff below which a pair of doubles no longer shows that a value is raised."""


class Valuation(NamedTuple):
    values: Values
    """Per hub. Those of errors are not read."""
    penalties: Numbers | None
    """A row per region. None values each error as if it had no requirement."""


class Witness(NamedTuple):
    gain: Numbers
    """Per component."""
    staying: Valuation
    arriving: Valuation | None
    """None bounds the availability by that of the best component."""


def upper_bound(territory: Territory, witness: Witness) -> float:
    bounds = component_bounds(territory, witness.gain, witness.staying)
    if witness.arriving is None:
        return float(bounds.max())
    hubs = territory.ground.outline
    given, penalties = witness.arriving
    values = Values(given.high.copy(), given.low.copy())
    inside = territory.label >= 0
    worth = np.zeros(len(hubs.errors))
    if penalties is not None:
        viable = territory.viable
        found = offer(viable, hubs.advantage(values), viable.ending, _ladder(penalties), record=False)
        worth = np.where(inside[hubs.errors], 0, np.minimum(found.relaxed, 0))
    hubs.settle(values, worth, np.ones(len(worth), bool))
    if raised(territory, values).any():
        raise PrecisionError("the self-check failed: the witness of the upper bound does not hold")
    short = (bounds[territory.label] - values.high)[inside].max()
    return float(values.high[hubs.initial].min() + max(short, 0))


def component_bounds(territory: Territory, gain: Numbers, staying: Valuation) -> Numbers:
    hubs = territory.ground.outline
    part = territory.inner
    given, penalties = staying
    values = Values(given.high.copy(), given.low.copy())
    label = territory.label
    paces = pace(hubs, part.usable)
    plain = part.usable & hubs.is_step

    def lifted(charge: Numbers, among: Mask) -> Numbers:
        most = np.zeros(len(charge))
        advantage = hubs.advantage(values, 1.0, charge[label])
        advantage /= paces
        np.maximum.at(most, label, hubs.highest(advantage, among))
        return np.asarray(charge + most)

    # At this charge no cycle within a repair pays, which the search for the best plans relies on.
    charge = lifted(gain, plain & hubs.per_choice(hubs.late))
    worth = np.zeros(len(hubs.errors))
    np.maximum.at(charge, label, part.dawdling)
    if penalties is not None:
        advantage = hubs.advantage(values, 1.0, charge[label])
        worth = offer(part, advantage, part.ending, _ladder(penalties), record=False).relaxed
    hubs.settle(values, worth, np.ones(len(worth), bool))
    return lifted(charge, plain)


def raised(territory: Territory, values: Values) -> Mask:
    """Per choice, whether it is viable and raises the values on average by more than rounding."""
    hubs = territory.ground.outline
    unseen = _UNSEEN * float(hubs.model.largest_payoff)
    return _raises(hubs.wiring, values, 10 * FLOATING.improvement, unseen) & territory.viable.usable & hubs.is_step


def _ladder(penalties: Numbers) -> Numbers:
    ladders = np.sort(np.clip(penalties, 0, SAFEST), axis=1)
    return ladders if (ladders[:, -1] == SAFEST).all() else np.pad(ladders, ((0, 0), (0, 1)), constant_values=SAFEST)


@kernel
def _raises(wiring: Wiring, values: Values, doubt: float, unseen: float) -> Mask:
    choice_start = wiring.choice_start
    room = room_for_branches(wiring)
    high, low = values
    target, probability, _ = room
    raises = np.empty(len(wiring.option), np.bool_)
    for hub in range(len(high)):
        for choice in range(choice_start[hub], choice_start[hub + 1]):
            rise = 0.0
            for k in range(read(wiring, hub, choice, room)):
                step = (high[target[k]] - high[hub]) + (low[target[k]] - low[hub])
                rise += probability[k] * (step - doubt * abs(step) - unseen)
            raises[choice] = not rise <= 0
    return raises
