"""The master for errors with several requirements. It has a *pool* of multiplier vectors, each with its best plan.

Each error mixes them by a linear program, whose duals are the vector that it would like. The plans that showed the
errors to be viable are always on offer too, so every program is feasible.
"""

from dataclasses import dataclass, replace

import numpy as np

from prism_resilience.errors import PrecisionError
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.lanes import LANES
from prism_resilience.synthesis.shared.layout import ErrorClass
from prism_resilience.synthesis.shared.master import Draws, Mixtures
from prism_resilience.synthesis.shared.oracle import Candidates, Oracle, budgets
from prism_resilience.synthesis.shared.passes import PlanGroup
from prism_resilience.synthesis.shared.programs import ErrorMixtures, best_mixtures, paid, wanted_multipliers
from prism_resilience.synthesis.shared.slack import Safest


@dataclass(frozen=True, eq=False)
class Pool:
    errors: ErrorClass
    multipliers: Numbers
    """A row per plan, with one per requirement."""
    safe: list[PlanGroup]
    safe_risk: Numbers
    """Per error, safe plan and requirement."""

    @property
    def plans(self) -> int:
        return len(self.multipliers) + int(self.safe_risk.shape[1])

    def relaxed(self, oracle: Oracle) -> Numbers:
        return np.asarray(self._bounds(oracle.for_vectors(self.errors, self.multipliers)).min(axis=1))

    def mix(self, oracle: Oracle) -> "PoolMixtures":
        places = self.errors.errors
        budget = budgets(self.errors.requirements)
        found = oracle.for_vectors(self.errors, self.multipliers)
        bounds = self._bounds(found)
        tightest = bounds.argmin(axis=1)
        relaxed = bounds.min(axis=1)
        own = self._bounds(found._replace(bounding=None)).min(axis=1) if found.bounding else relaxed
        del bounds

        value = np.hstack((found.value, oracle.values(places, self.safe)))
        risk = np.concatenate((found.risk, self.safe_risk), axis=1)
        solved = best_mixtures(value, risk, budget)
        if not (solved.excess <= 4 * FLOATING.tie).all():
            raise PrecisionError("floating point cannot settle how shared plans meet several requirements at one error")
        draws = Draws(places, found.groups + self.safe, solved.plan, solved.chance)
        mixed = draws.mean(value)
        relaxed = np.maximum(relaxed, mixed)
        own = np.clip(own, mixed, relaxed)
        typical = risk.mean(axis=0) / np.where(budget != 0, abs(budget), 1)
        pool = replace(self, multipliers=found.multipliers)
        return PoolMixtures(draws, relaxed, own - mixed, pool, solved, tightest, typical, shortfall=relaxed - own)

    def _bounds(self, found: Candidates) -> Numbers:
        """Per error and plan, the upper bound that the plan gives."""
        value, risk = found.bounding or (found.value, found.risk)
        return np.asarray(value - paid(found.multipliers, risk, budgets(self.errors.requirements)))


def first_pool(errors: ErrorClass, safest: Safest) -> Pool:
    """With the best plan that ignores the risks. `safest` is for at least these errors."""
    risk = safest.risk[np.searchsorted(safest.draws.errors, errors.errors)]
    return Pool(errors, np.zeros((1, len(errors.requirements))), safest.draws.groups, risk)


@dataclass(frozen=True, eq=False)
class PoolMixtures(Mixtures):
    pool: Pool
    """With its multipliers in the order of the plans."""
    solved: ErrorMixtures
    tightest: Ints
    """Per error, the plan that gives its relaxed value."""
    typical: Numbers
    """Per plan and requirement, the mean risk over the errors, in budgets."""

    def stand_ins(self, count: int) -> Ints:
        return np.asarray(abs(self.typical[:, None] - self.typical[:count]).sum(axis=2).argmin(axis=1))

    def refined(self, weight: Numbers, allowed: float, drops: bool) -> Pool:
        kept = self.pool.multipliers
        if drops:
            used = np.union1d(self.draws.plan[self.draws.chance > 0], self.tightest)
            kept = kept[used[used < len(kept)]]
        lost = weight * self.loss
        if lost.sum() > allowed:
            # With two requirements, the loss falls like one over the number of plans.
            more = len(kept) * (min(lost.sum() / max(allowed, FLOATING.tiny), 2) - 1)
            # A pass takes as long for all its lanes as for one.
            count = LANES * int(np.ceil((len(kept) + more + 2) / LANES)) - len(kept)
            kept = np.vstack((kept, wanted_multipliers(self.solved, lost, count)))
        return replace(self.pool, multipliers=np.unique(kept, axis=0))
