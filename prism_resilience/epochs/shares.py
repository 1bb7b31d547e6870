"""The long-run share of repairs that are late under shared plans, with a proven error.

The share is the s at which a closed class earns 0 in the long run, if each error earns its chance less s. For any s and
any values, it earns what the residuals do. So s is off by at most the largest residual per unit of time, times the mean
time between errors.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_resilience.epochs.equations import Equations, Guess, cycle_solver, minimise
from prism_resilience.epochs.solvers import ByMoves, CycleSolver
from prism_resilience.epochs.time_weights import time_weights
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.elimination import Values, shift
from prism_resilience.numeric.graph import mask
from prism_resilience.numeric.long_run import zero_values

_UNPROVEN = "the share of repairs on time under the shared plans cannot be settled in floating point"
_ACCURACY = FLOATING.check / 2
"""Of a share, relative to itself."""
_LEAST_SHARE = 1e-18
"""Below it, the accuracy is that of this share."""
_ROUGHLY = 1e-2
"""How closely the lumped chain is solved."""
_REDUCTION = 1e-12
"""The most by which one solve is asked to cut the residuals."""
_SOLVES = 6


@dataclass(eq=False)
class Shares:
    """Means over the repairs of some errors, in each closed class that has such errors."""

    equations: Equations
    closed: Ints
    """Per node, its closed class or -1."""
    counts: Mask
    """Per error."""
    guess: Guess | None

    def __post_init__(self) -> None:
        uncounted = self.equations.uncounted
        own = self.closed[uncounted.errors]
        self.counted = self.counts & (own >= 0)
        classes = np.unique(own[self.counted])
        self._label = np.where(np.isin(self.closed, classes), np.searchsorted(classes, self.closed), -1)
        self._classes = len(classes)
        self._own = self._label[uncounted.errors[self.counted]]

    def mean(self, chance: Numbers) -> Numbers:
        """Per error: the mean of `chance` in its class if it is `counted`, and else its own."""
        least = np.ones(self._classes)
        most = np.zeros(self._classes)
        np.minimum.at(least, self._own, chance[self.counted])
        np.maximum.at(most, self._own, chance[self.counted])
        if (most > least).any():
            most = np.clip(self._share(chance, most), np.maximum(least, FLOATING.tiny), most)
        mean = chance.copy()
        mean[self.counted] = most[self._own]
        return mean

    def _share(self, chance: Numbers, most: Numbers) -> Numbers:
        """Where errors are rare, rounding leaves too much in their repairs. That is then solved for in its turn."""
        residual = self._on_entering(chance)
        share = np.zeros(self._classes)
        size = most
        for _ in range(_SOLVES):
            weight = self._weight * (self._time_between / np.maximum(size, _LEAST_SHARE))[self._label]
            largest = float(abs(residual * weight).max())
            if largest <= _ACCURACY and size is not most:
                return share
            # The first solve only has to tell how large the share is.
            aim = _ROUGHLY if size is most else _ACCURACY * 0.9
            rise, residual = self._solve(residual, weight, max(aim, _REDUCTION * largest))
            share += rise
            size = np.minimum(abs(share), most)
        raise PrecisionError(_UNPROVEN)

    @cached_property
    def _time_between(self) -> Numbers:
        """Per class, an upper bound on the time from one counted error to the next, at the nodes with a residual."""
        uncounted = self.equations.uncounted
        has_residual = (self._label >= 0) & ~mask(uncounted.nodes, uncounted.errors)
        time, residual = self._solve(has_residual / self._weight, self._weight, 0.5)
        doubt = abs(residual * self._weight).max()
        if not doubt < 0.9:
            raise PrecisionError(_UNPROVEN)
        return np.asarray(time / (1 - doubt))

    def _solve(self, given: Numbers, weight: Numbers, aim: float) -> tuple[Numbers, Numbers]:
        """Per class, what the nodes earn per counted error if each earns what is `given`. And the residuals."""
        equations = self.equations
        label = self._label
        inside = label >= 0
        nodes = len(label)
        values = zero_values(nodes, given)
        gain = np.zeros(self._classes)
        left = given.copy()
        weight = np.where(inside, weight, 1.0)

        def direction(residual: Numbers) -> tuple[Numbers, Numbers]:
            rise, step = self._solver.cycles(residual / weight, _ROUGHLY)
            moved = Values(step, 0 * step)
            change = equations.residuals(0.0, moved, inside) - rise[label] * self._entering
            return np.concatenate((moved.high, rise)), change * weight

        def take(step: Numbers) -> Numbers:
            if step.any():
                shift(values, step[:nodes].copy())
                gain[:] += step[nodes:]
                left[:] = given - gain[label] * self._entering + equations.residuals(0.0, values, inside)
            return left * weight

        minimise(direction, take, nodes + self._classes, aim)
        return gain, left

    @cached_property
    def _solver(self) -> CycleSolver:
        uncounted = self.equations.uncounted
        by_errors = ByMoves(np.ones(self._classes, bool), mask(uncounted.nodes, uncounted.errors[self.counted]))
        return cycle_solver(self.equations, self._label, self.guess and self.guess.for_nodes_of(uncounted), by_errors)

    @cached_property
    def _weight(self) -> Numbers:
        uncounted = self.equations.uncounted
        return np.asarray(1 / time_weights(uncounted, np.ones(uncounted.choices, bool))[self.equations.choice])

    @cached_property
    def _entering(self) -> Numbers:
        return self._on_entering(np.ones(len(self.counted)))

    def _on_entering(self, amount: Numbers) -> Numbers:
        """Per node, the expected `amount` of the counted error to which its step leads."""
        uncounted = self.equations.uncounted
        values = zero_values(uncounted.nodes, amount)
        values.high[uncounted.errors] = amount * self.counted
        expected = uncounted.advantage(values)[self.equations.choice]
        return np.where((self._label >= 0) & ~mask(uncounted.nodes, uncounted.errors), expected, 0.0)
