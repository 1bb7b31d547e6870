"""For fixed multipliers, a pooled promise is a plain mean-payoff problem with one plan per class of errors.

An error is worth its plan's value less  multipliers * (risks - budgets).  A resilient scheduler pays nothing for that
in the long run, so the best gain bounds its availability, whatever the multipliers are.
"""

from dataclasses import dataclass

import numpy as np

from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.synthesis.shared.layout import ErrorClass, Requirements, error_classes
from prism_resilience.synthesis.shared.master import Draws, Mixtures
from prism_resilience.synthesis.shared.oracle import Oracle


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The master of one class."""

    errors: ErrorClass
    applies: Mask
    multipliers: Numbers
    budget: Numbers
    """These three are per requirement of the whole promise."""

    @property
    def plans(self) -> int:
        return 1

    def relaxed(self, oracle: Oracle) -> Numbers:
        return self.mix(oracle).relaxed

    def mix(self, oracle: Oracle) -> "OnePlan":
        places = self.errors.errors
        multipliers = self.multipliers[self.applies]
        found = oracle.for_vectors(self.errors, multipliers[None])
        risk = found.risk[:, 0]
        own = relaxed = found.value[:, 0] - (risk - self.budget[self.applies]) @ multipliers
        if found.bounding:
            value, bounding_risk = found.bounding
            relaxed = np.maximum(value[:, 0] - (bounding_risk[:, 0] - self.budget[self.applies]) @ multipliers, own)
        draws = Draws(places, found.groups, np.zeros((len(places), 1), np.int64), np.ones((len(places), 1)))
        return OnePlan(draws, relaxed, np.zeros(len(places)), self, risk, shortfall=relaxed - own)


@dataclass(frozen=True, eq=False)
class OnePlan(Mixtures):
    master: Lagrangian
    risk: Numbers
    """Per error and requirement of the class."""

    def refined(self, weight: Numbers, allowed: float, drops: bool) -> Lagrangian:
        return self.master

    def stand_ins(self, count: int) -> Ints:
        return np.zeros(1, np.int64)


def lagrangians(
    requirements: Requirements, counts: Mask, multipliers: Numbers, budget: Numbers
) -> tuple[Lagrangian, ...]:
    """One per class. `counts` has a row per requirement, and a column per error."""
    classes = error_classes(requirements, counts.T, np.arange(counts.shape[1]))
    return tuple(Lagrangian(each, counts[:, each.errors[0]], multipliers, budget) for each in classes)
