"""How close to the optimum a synthesis has to come, and by when."""

import math
import time
from dataclasses import dataclass

from prism_resilience.numeric.arithmetic import FLOATING

FULL_ACCURACY = FLOATING.check / 2
"""The share of the largest payoff to which floating point proves an availability."""
MOST_PLANS = 600
"""That errors may share in order to meet a goal."""
_LEAST_GAP = 1e-12


@dataclass(frozen=True)
class Goal:
    gap: float
    """As a share of the largest payoff."""
    is_default: bool = False
    """Whether the user gave no gap. It is then also a share of the upper bound, so a large penalty cannot widen it."""
    deadline: float = math.inf
    """On the clock of `time.monotonic`."""

    def allowed(self, largest_payoff: float, upper_bound: float) -> float:
        """By how much the availability may fall short of `upper_bound`."""
        allowed = max(self.gap, _LEAST_GAP) * largest_payoff
        if not self.is_default:
            return allowed
        return min(allowed, max(self.gap * abs(upper_bound), FULL_ACCURACY * largest_payoff))

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() >= self.deadline
