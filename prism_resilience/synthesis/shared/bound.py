"""The upper bound on the availability of all resilient schedulers, recomputed from a small witness.

Any gains, values and multipliers give a true bound or are refused.

In a MEC, let each error be worth its relaxed value, which is no less than any resilient plan earns. If no choice then
gains more than x per unit of time over the values h and the charge g, no resilient scheduler that stays there has an
availability above g + x.

Every run ends up in a MEC. So values that are at least those bounds there, and that no choice and no resilient plan
raises on average, bound what can be had from each node.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.repairs import MdpArrays, read, room_for_branches
from prism_resilience.epochs.time_weights import time_weights
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.numeric.elimination import Values
from prism_resilience.numeric.kernels import kernel
from prism_resilience.synthesis.shared.exits import UNSEEN
from prism_resilience.synthesis.shared.master import Master
from prism_resilience.synthesis.shared.mec import Decomposition, Mecs
from prism_resilience.synthesis.shared.oracle import Oracle

_UNSEEN_IN_PAIRS = 1e-26
"""The share of the largest payoff below which a pair of doubles no longer shows that a value is raised."""


class NodeValues(NamedTuple):
    values: Values
    """Per node. Those of errors are not read."""
    masters: tuple[Master, ...]
    """With the multipliers. An error that none is for is valued as if it had no requirement."""


class Staying(NamedTuple):
    gain: Numbers
    """Per MEC of one group."""
    valuation: NodeValues


class Witness(NamedTuple):
    staying: list[Staying]
    arriving: NodeValues | None
    """None bounds the availability by that of the best MEC."""


def upper_bound(decomposition: Decomposition, witness: Witness) -> float:
    bounds = np.concatenate([mec_bounds(*each) for each in zip(decomposition.groups, witness.staying, strict=True)])
    if witness.arriving is None:
        return float(bounds.max())
    viable = decomposition.viable
    uncounted = viable.uncounted
    given, masters = witness.arriving
    values = Values(given.high.copy(), given.low.copy())
    relaxed = _relaxed(masters, viable.oracle(advantage=uncounted.advantage(values)))
    uncounted.settle(values, np.minimum(relaxed, 0), np.ones(len(relaxed), bool))
    if raised(decomposition, values).any():
        raise PrecisionError("the self-check failed: the witness of the upper bound does not hold")
    inside = decomposition.label >= 0
    short = (bounds[decomposition.label] - values.high)[inside & ~uncounted.late].max()
    return float(values.high[uncounted.initial].min() + max(short, 0))


def mec_bounds(mecs: Mecs, staying: Staying) -> Numbers:
    """Per MEC."""
    uncounted = mecs.part.uncounted
    gain, (given, masters) = staying
    values = Values(given.high.copy(), given.low.copy())
    times = time_weights(uncounted, mecs.part.usable)
    steps = mecs.choosable & uncounted.is_step

    def lifted(charge: Numbers, among: Mask) -> Numbers:
        most = np.zeros(len(charge))
        advantage = uncounted.advantage(values, 1.0, charge[mecs.label])
        advantage /= times
        np.maximum.at(most, mecs.label, uncounted.highest(advantage, among))
        return np.asarray(charge + most)

    # At this charge no cycle within a repair pays, which the search for the best plans relies on.
    charge = np.maximum(lifted(gain, steps & uncounted.per_choice(uncounted.late)), mecs.least_bound)
    relaxed = np.zeros(len(uncounted.errors))
    if masters:
        relaxed = _relaxed(masters, mecs.oracle(mecs.part.ending, uncounted.advantage(values, 1.0, charge[mecs.label])))
    uncounted.settle(values, relaxed, np.ones(len(relaxed), bool))
    return lifted(charge, steps)


def raised(decomposition: Decomposition, values: Values) -> Mask:
    """Per choice, whether it is viable and raises the values on average by more than rounding."""
    viable = decomposition.viable
    uncounted = viable.uncounted
    # Where errors within a MEC are valued by passes, those set the limit.
    unseen = (4 * UNSEEN if decomposition.is_split else _UNSEEN_IN_PAIRS) * float(uncounted.model.largest_payoff)
    return _raises(uncounted.arrays, values, 10 * FLOATING.improvement, unseen) & viable.usable & uncounted.is_step


def _relaxed(masters: tuple[Master, ...], oracle: Oracle) -> Numbers:
    """Per error."""
    relaxed = np.zeros(len(oracle.uncounted.errors))
    for master in masters:
        relaxed[master.errors.errors] = master.relaxed(oracle)
    return relaxed


@kernel
def _raises(arrays: MdpArrays, values: Values, doubt: float, unseen: float) -> Mask:
    choice_start = arrays.choice_start
    room = room_for_branches(arrays)
    high, low = values
    target, probability, _ = room
    raises = np.empty(len(arrays.option), np.bool_)
    for node in range(len(high)):
        for choice in range(choice_start[node], choice_start[node + 1]):
            rise = 0.0
            for k in range(read(arrays, node, choice, room)):
                step = (high[target[k]] - high[node]) + (low[target[k]] - low[node])
                rise += probability[k] * (step - doubt * abs(step) - unseen)
            raises[choice] = not rise <= 0
    return raises
