"""The small linear program by which each error with several requirements mixes the plans of its class.

A plan's *excess* over a requirement is its risk less the budget, as a share of the budget's size. Threshold 1 has no
budget: a plan with any such risk is not eligible, and the others get the excess -1.
"""

from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING, Tolerances
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.numeric.kernels import batches, in_parallel, kernel, subroutine
from prism_resilience.numeric.mixtures import best_mixture, safest_mixture

_PROHIBITIVE = 1e150
"""A multiplier that no mixture pays if it can keep its budgets."""


class ErrorMixtures(NamedTuple):
    """A row per error."""

    plan: Ints
    chance: Numbers
    """For one plan more than there are requirements. All are 0 if no plan is eligible."""
    multipliers: Numbers
    """The duals, per unit of risk."""
    excess: Numbers
    """That of the mixture."""


class _Figures(NamedTuple):
    """Error by error, and then plan by plan."""

    value: Numbers
    """Empty to ask for the safest mixture."""
    risk: Numbers
    budget: Numbers
    plans: int


def best_mixtures(value: Numbers, risk: Numbers, budget: Numbers) -> ErrorMixtures:
    """Per error, the mixture of most value within the budgets."""
    return _solved(_Figures(value.ravel(), risk.ravel(), budget, risk.shape[1]), len(risk))


def safest_mixtures(risk: Numbers, budget: Numbers) -> ErrorMixtures:
    """Per error, the mixture whose largest excess is least."""
    return _solved(_Figures(np.zeros(0), risk.ravel(), budget, risk.shape[1]), len(risk))


def is_eligible(risk: Numbers, budget: Numbers) -> Mask:
    """Per error and plan."""
    return np.asarray(~(risk[:, :, budget == 0] > 0).any(axis=2))


def paid(multipliers: Numbers, risk: Numbers, budget: Numbers) -> Numbers:
    """Per error and plan, the plan's own multipliers times its risks beyond the budgets; -inf if it is not eligible."""
    total = np.zeros(risk.shape[:2])
    for j in np.flatnonzero(budget):
        total += multipliers[:, j] * (risk[:, :, j] - budget[j])
    return np.where(is_eligible(risk, budget), total, -np.inf)


def wanted_multipliers(solved: ErrorMixtures, loss: Numbers, count: int) -> Numbers:
    """The duals of about `count` errors. They are picked at even steps of `loss`, with like errors side by side."""
    drawn = np.sort(np.where(solved.chance > 0, solved.plan, -1), axis=1)
    order = np.lexsort((solved.multipliers[:, 0], *drawn.T))
    total = np.cumsum(loss[order])
    picked = order[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])]
    return np.unique(solved.multipliers[picked], axis=0)


def _solved(table: _Figures, errors: int) -> ErrorMixtures:
    limits = len(table.budget)
    plan = np.zeros((errors, limits + 1), np.int64)
    solved = ErrorMixtures(plan, np.zeros(plan.shape), np.zeros((errors, limits)), np.full((errors, limits), np.inf))
    flat = ErrorMixtures(*(each.ravel() for each in solved))
    in_parallel(lambda batch: _solve_each(table, batch, flat, FLOATING), batches(np.arange(errors), table.risk))
    return solved


@kernel
def _solve_each(table: _Figures, errors: Ints, solved: ErrorMixtures, tolerance: Tolerances) -> None:
    """Few plans matter to one error. So its program starts with one, and takes in whichever its duals favour most."""
    limits = len(table.budget)
    value = np.zeros(table.plans)
    excess = np.empty((table.plans, limits))
    plan = np.empty(table.plans, np.int64)
    multipliers = np.zeros(limits)
    for error in errors:
        eligible = _gather(table, error, plan, value, excess, tolerance)
        taken = 0
        weight = value[:0]
        mixed = multipliers
        while taken < eligible and _take_best(taken, eligible, multipliers, plan, value, excess, tolerance):
            taken += 1
            if len(table.value):
                weight, multipliers, mixed = _best_within_rounding(value[:taken], excess[:taken], tolerance)
            else:
                weight, multipliers, mixed = safest_mixture(excess[:taken], tolerance)
        at = error * (limits + 1)
        for i in range(taken):
            if weight[i] > 0:
                solved.plan[at] = plan[i]
                solved.chance[at] = weight[i]
                at += 1
        for j in range(limits if taken else 0):
            size = abs(table.budget[j])
            solved.multipliers[error * limits + j] = multipliers[j] / size if size else 0.0
            solved.excess[error * limits + j] = mixed[j]


@subroutine
def _gather(table: _Figures, error: int, plan: Ints, value: Numbers, excess: Numbers, tolerance: Tolerances) -> int:
    """List an error's eligible plans, and count them."""
    limits = len(table.budget)
    count = 0
    for own in range(table.plans):
        at = error * table.plans + own
        eligible = True
        for j in range(limits):
            risk = table.risk[at * limits + j]
            budget = table.budget[j]
            eligible &= budget != 0 or risk <= 0
            beyond = (risk - budget) / abs(budget) if budget else -1.0
            excess[count, j] = beyond if abs(beyond) > tolerance.tie else 0.0
        plan[count] = own
        value[count] = table.value[at] if len(table.value) else 0.0
        count += eligible
    return count


@subroutine
def _take_best(
    taken: int, count: int, multipliers: Numbers, plan: Ints, value: Numbers, excess: Numbers, tolerance: Tolerances
) -> bool:
    """Move the plan that is best at these multipliers to the place `taken`, unless none beats those before it."""
    best = -1
    most = -np.inf
    for i in range(count):
        score = value[i]
        terms = abs(value[i])
        for j in range(len(multipliers)):
            score -= multipliers[j] * excess[i, j]
            terms += multipliers[j] * abs(excess[i, j])
        if i >= taken:
            score -= tolerance.residual * terms
        if score > most:
            best = i
            most = score
    if best < taken:
        return False
    plan[taken], plan[best] = plan[best], plan[taken]
    value[taken], value[best] = value[best], value[taken]
    for j in range(len(multipliers)):
        excess[taken, j], excess[best, j] = excess[best, j], excess[taken, j]
    return True


@subroutine
def _best_within_rounding(value: Numbers, excess: Numbers, tolerance: Tolerances) -> tuple[Numbers, Numbers, Numbers]:
    """The weights, the duals and the excess of the best mixture."""
    limits = excess.shape[1]
    low = np.zeros(limits)
    high = np.full(limits, _PROHIBITIVE)
    weight, multipliers, mixed = best_mixture(value, excess, low, high, tolerance)
    if max(multipliers) == _PROHIBITIVE and max(mixed) <= 2 * tolerance.tie:
        # Where requirements leave no room together, rounding may leave them less than none.
        eased = excess.copy()
        for i in range(len(value)):
            for j in range(limits):
                eased[i, j] -= 2 * max(mixed) + tolerance.residual
        weight, multipliers, mixed = best_mixture(value, eased, low, high, tolerance)
    return weight, multipliers, mixed
