"""What a residual in a choice's equation can do to a long-run average."""

import numpy as np

from prism_resilience.epochs.uncounted import UncountedMdp
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.numeric.elimination import Values

_LONGEST_INSTANT = 100_000


def time_weights(uncounted: UncountedMdp, usable: Mask) -> Numbers:
    """Per choice, a positive time. If no residual is above x times this, they earn at most x per unit of real time.

    That is the duration, unless some choices take no time. Then half of it is shared out among as many of those as
    can be expected in a row.
    """
    if not len(uncounted.amounts.duration):
        return np.broadcast_to(1.0, uncounted.choices)
    duration = uncounted.duration()
    instant = usable & (duration == 0)
    if not (instant & uncounted.is_step).any():
        return np.where(duration > 0, duration, 1.0)
    # Per node, the highest chance that no time passes in this many steps. Once that is 1/2, the mean is below twice it.
    chance = np.ones(uncounted.nodes)
    nothing = np.zeros(uncounted.nodes)
    for steps in range(1, _LONGEST_INSTANT):
        chance = uncounted.highest(uncounted.advantage(Values(chance, nothing)) + uncounted.per_choice(chance), instant)
        if chance.max() <= 0.5:
            return np.where(duration > 0, duration / 2, duration[usable & ~instant].min() / (4 * steps))
    raise PrecisionError("too many steps in a row can take no time for an availability to be bounded")
