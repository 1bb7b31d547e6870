"""How much the average of a run varies, from the chain itself. A run cannot tell that of what it has not seen.

With the gain g and the bias h of a closed class, the surprises `reward - g time + h(next) - h(now)` of the steps are
uncorrelated, and their sum differs from that of `reward - g time` by a bounded amount. So its variance per step is
their mean square.
"""

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Numbers, Rows, entries, owners
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.linear import totals, visits
from prism_resilience.numeric.long_run import busiest, cut


class AsymptoticVariance:
    """For the closed classes `classes`, in ascending order, of a chain whose states have these `label`s."""

    def __init__(self, moves: Rows, label: Ints, classes: Ints) -> None:
        inside = np.isin(label, classes)
        number = np.cumsum(inside) - 1
        own = np.searchsorted(classes, label[inside])
        start, self._branches = entries(moves.start, np.flatnonzero(inside))
        self._moves = Rows(start, number[moves.column[self._branches]], moves.value[self._branches])
        self._source = owners(start)
        self._reference = busiest(self._moves, own)
        again = mask(len(own), self._reference)
        self._system = cut(self._moves, ~again, np.ones(len(own), bool))
        self._class = own[self._source]
        flow = visits(self._system, again.astype(float), FLOATING)[self._source] * self._moves.value
        self._share = flow / np.bincount(self._class, flow)[self._class]
        """Per branch, how often a run in its class takes it."""

    def deviation(self, reward: Numbers, time: Numbers) -> Numbers:
        """Per class, the standard deviation of total reward over total time, times the root of the number of steps.

        Both are given per branch of the chain. It is 0 for a class in which no time passes.
        """
        reward = reward[self._branches]
        time = time[self._branches]
        mean_time = self._mean(time)
        mean_time[mean_time == 0] = np.inf
        excess = reward - (self._mean(reward) / mean_time)[self._class] * time
        bias = totals(self._system, np.bincount(self._source, self._moves.value * excess), FLOATING).high
        bias[self._reference] = 0
        return np.asarray(
            np.sqrt(self._mean((excess + bias[self._moves.column] - bias[self._source]) ** 2)) / mean_time
        )

    def _mean(self, amount: Numbers) -> Numbers:
        return np.bincount(self._class, self._share * amount)
