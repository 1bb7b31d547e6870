"""Whether the errors of a class can meet several requirements at once, by column generation on all of them together.

No single plan is the safest for every requirement. A plan that makes a weighted sum of the risks least serves many
errors, and proves others hopeless: those at which even that sum is above the sum of the budgets. An error that is
neither has duals, which are the weights of the next plan.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prism_resilience.epochs.choosing import SAFEST
from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.lanes import LANES
from prism_resilience.synthesis.goal import MOST_PLANS
from prism_resilience.synthesis.shared.layout import ErrorClass
from prism_resilience.synthesis.shared.master import Draws
from prism_resilience.synthesis.shared.oracle import Oracle, budgets
from prism_resilience.synthesis.shared.passes import PlanGroup
from prism_resilience.synthesis.shared.programs import (
    ErrorMixtures,
    best_mixtures,
    is_eligible,
    paid,
    safest_mixtures,
    wanted_multipliers,
)
from prism_resilience.synthesis.thresholds import TooCostlyError
from prism_resilience.synthesis.viability import NO_LIMIT, slack_of

_PLANS_FOR_LEAST_RISKS = 48
_PAIRS_FOR_LEAST_RISKS = 20_000
"""Beyond so many plans, or pairs of a state and a spent cost, a few verdicts are quicker than all the least risks."""
_UNDECIDED = (
    "with shared plans, it could not be settled whether several requirements can be met together at one error. "
    "Move a threshold a little, or use --engine per-error"
)


class Safest(NamedTuple):
    """Per error of a class, a mixture that is within the budgets if any is, and has room to spare if any has."""

    draws: Draws
    risk: Numbers
    """Per error, plan and requirement."""
    slack: Ints
    """As in `Part`. Beside an error with -1, others may be left undecided at 0."""


def safest(oracle: Oracle, errors: ErrorClass) -> Safest:
    """`oracle` must give every choice the advantage 0."""
    if len(errors.requirements) > 1:
        return _RiskSearch(oracle, errors).safest()
    best = oracle.for_grid(errors.requirements[0], np.array([[SAFEST]]))
    risk = best.own.risk[errors.errors]
    draws = Draws(errors.errors, list(best.groups), np.zeros(risk.shape, np.int64), np.ones(risk.shape))
    return Safest(draws, risk[:, :, None], slack_of(risk[:, 0], budgets(errors.requirements)))


def least_risks(oracle: Oracle, errors: ErrorClass) -> Numbers:
    """Per error, the least risk for the first requirement while the others are met, or `NO_LIMIT`.

    Raises `TooCostlyError` in a large class, where each error may need plans of its own.
    """
    if len(errors.errors) > LANES and oracle.layout.size(oracle.promised)[0] > _PAIRS_FOR_LEAST_RISKS:
        raise TooCostlyError
    return _RiskSearch(oracle, errors, first_held=1).least_risks()


@dataclass(eq=False)
class _RiskSearch:
    oracle: Oracle
    errors: ErrorClass
    first_held: int = 0
    """The requirements from this one on have to be met."""

    def __post_init__(self) -> None:
        self.budget = budgets(self.errors.requirements)[self.first_held :]
        count = len(self.errors.requirements)
        self.groups: list[PlanGroup] = []
        self.weights = np.zeros((0, count))
        self.risk = np.zeros((len(self.errors.errors), 0, count))

    def safest(self) -> Safest:
        solved, slack = self._find_room(stops_early=True)
        draws = Draws(self.errors.errors, self.groups, solved.plan, solved.chance)
        return Safest(draws, self.risk, slack)

    def least_risks(self) -> Numbers:
        unsettled = np.flatnonzero(self._find_room(stops_early=False)[1] >= 0)
        upper = np.full(len(self.risk), float(NO_LIMIT))
        lower = np.full(len(self.risk), -np.inf)
        wanted = np.zeros((1, len(self.budget)))
        while len(unsettled) and self._add(np.column_stack((np.ones(len(wanted)), wanted))):
            risk = self.risk[unsettled]
            solved = best_mixtures(-risk[:, :, 0], risk[:, :, 1:], self.budget)
            upper[unsettled] = (np.take_along_axis(risk[:, :, 0], solved.plan, axis=1) * solved.chance).sum(axis=1)
            bounds = risk[:, :, 0] + paid(self.weights[:, 1:], risk[:, :, 1:], self.budget)
            lower[unsettled] = bounds[:, self.weights[:, 0] > 0].max(axis=1)
            doubt = (upper - lower)[unsettled]
            is_open = doubt > FLOATING.improvement * abs(upper[unsettled])
            if len(self.weights) > _PLANS_FOR_LEAST_RISKS and is_open.any():
                raise TooCostlyError
            unsettled = unsettled[is_open]
            wanted = _wanted(solved, is_open, doubt)
        return upper

    def _find_room(self, stops_early: bool) -> tuple[ErrorMixtures, Ints]:
        """Each error's safest mixture so far, and its slack. It `stops_early` once some error is known to fail."""
        has_budget = self.budget != 0
        scale = np.divide(1, abs(self.budget), out=np.zeros(len(has_budget)), where=has_budget)
        # Each requirement alone, and all alike. With threshold 1, alone is with no weight at all.
        self._add_held(np.vstack((np.diag(scale), scale / max(has_budget.sum(), 1))))
        unsettled = np.arange(len(self.risk))
        slack = np.zeros(len(unsettled), np.int64)
        whole = solved = safest_mixtures(self._held(unsettled), self.budget)
        while True:
            upper = solved.excess.max(axis=1)
            lower = self._lower_bounds(unsettled).max(axis=1)
            is_hopeless = (lower > FLOATING.tie) | ~is_eligible(self._held(unsettled), self.budget).any(axis=1)
            has_room = upper < -FLOATING.tie
            slack[unsettled] = np.where(is_hopeless, -1, has_room & has_budget.all())
            is_open = ~(is_hopeless | has_room) & (upper - lower > FLOATING.improvement)
            if not is_open.any() or (stops_early and is_hopeless.any()):
                return whole, slack
            if not self._add_held(_wanted(solved, is_open, upper - lower)):
                if (upper[is_open] > 2 * FLOATING.tie).any():
                    raise PrecisionError(_UNDECIDED)
                return whole, slack
            unsettled = unsettled[is_open]
            solved = safest_mixtures(self._held(unsettled), self.budget)
            for field, part in zip(whole, solved, strict=True):
                field[unsettled] = part

    def _held(self, errors: Ints) -> Numbers:
        return self.risk[errors, :, self.first_held :]

    def _lower_bounds(self, errors: Ints) -> Numbers:
        """Per given error and plan, a largest excess that no mixture gets below."""
        weights = self.weights[:, self.first_held :]
        return np.where(weights.any(axis=1), paid(weights, self._held(errors), self.budget), -1.0)

    def _add_held(self, weights: Numbers) -> bool:
        return self._add(np.pad(weights, ((0, 0), (self.first_held, 0))))

    def _add(self, weights: Numbers) -> bool:
        """Add the plans for those weights that are new, and say whether any are."""
        weights = np.unique(weights, axis=0)
        weights = weights[~(weights[:, None] == self.weights).all(axis=2).any(axis=1)]
        if not len(weights):
            return False
        if len(self.weights) > MOST_PLANS:
            raise PrecisionError(_UNDECIDED)
        found = self.oracle.for_vectors(self.errors, weights, safety_first=True)
        self.groups += found.groups if self.first_held == 0 else []
        self.weights = np.vstack((self.weights, found.multipliers))
        self.risk = np.concatenate((self.risk, found.risk), axis=1)
        return True


def _wanted(solved: ErrorMixtures, among: Mask, doubt: Numbers) -> Numbers:
    if not among.any():
        return solved.multipliers[:0]
    return wanted_multipliers(solved, np.where(among, np.minimum(doubt, 1), 0), LANES)
