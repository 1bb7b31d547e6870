"""What a residual in a choice's equation can do to a long-run average."""

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.layered.outline import Outline
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.numeric.elimination import Values

_LONGEST_INSTANT = 100_000


def pace(outline: Outline, usable: Mask) -> Numbers:
    """Per choice, a positive time. If no residual is above x times this, they earn at most x per unit of real time.

    That is the duration, unless some choices take no time. Then half of it is shared out among as many of those as
    can be expected in a row.
    """
    if not len(outline.amounts.duration):
        return np.broadcast_to(1.0, outline.choices)
    duration = outline.duration()
    instant = usable & (duration == 0)
    if not (instant & outline.is_step).any():
        return np.where(duration > 0, duration, 1.0)
    # Per hub, the highest chance that no time passes in this many steps. Once that is 1/2, the mean is below twice it.
    chance = np.ones(outline.hubs)
    nothing = np.zeros(outline.hubs)
    for steps in range(1, _LONGEST_INSTANT):
        chance = outline.highest(outline.advantage(Values(chance, nothing)) + outline.per_choice(chance), instant)
        if chance.max() <= 0.5:
            return np.where(duration > 0, duration / 2, duration[usable & ~instant].min() / (4 * steps))
    raise PrecisionError("too many steps in a row can take no time for an availability to be bounded")
