"""How much of the time a system is down under a scheduler, and how often it goes down.

An *outage* is a stretch of states that are not operational. Both figures are long-run averages per unit of time, so
each is the availability of the same scheduler under another payoff.
"""

from fractions import Fraction

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arrays import owners, row_sums
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Average

_SHOWN_DIGITS = 1e-4


def downtime(controlled: Controlled) -> Fraction:
    """The share of time outside operational states."""
    model = controlled.repair
    down = ~model.operational[owners(model.space.choice_start)]
    time_down = np.where(down, model.durations, 0 * model.durations)
    if np.array_equal(model.payoff, model.durations - time_down):
        top, amount, error = controlled.shortfall
        return _known(Average(1 - top + amount, error))
    return _known(controlled.scheduler.highest_average(time_down))


def outage_rate(controlled: Controlled) -> Fraction:
    """How many outages begin per unit of time."""
    model = controlled.repair
    mdp = controlled.repair.space.mdp
    source = owners(mdp.choice_start)[owners(mdp.branch_start)]
    fails = model.operational[source] & ~model.operational[mdp.target]
    chance = row_sums(mdp.branch_start, np.where(fails, mdp.probability, 0 * mdp.probability))
    return _known(controlled.scheduler.highest_average(chance))


def _known(average: Average) -> Fraction:
    if average.error > _SHOWN_DIGITS * abs(average.value):
        raise PrecisionError("the outages are too rare to be measured from the tables of shared plans")
    return max(average.value, Fraction(0))
