"""What a promise asks of each error, as arrays for kernels.

Each requirement gives a *risk* to the choices that end a repair, and a *budget* that the mean risk must keep to.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arithmetic import number
from prism_resilience.numeric.arrays import Ints, Mask, Number, Numbers

HALF = Fraction(1, 2)
NO_LIMIT = 2
"""A budget that no risk comes near."""


class Demands(NamedTuple):
    """The arrays over the layers hold a run of entries for each requirement, one run after another."""

    budget: Numbers
    """Per requirement."""
    risk: Numbers
    """Per choice of the layers."""
    safest: Ints
    """Per node of the layers, the choice of least risk."""
    least: Numbers
    """Per node of the layers, that risk."""
    start: Ints
    requirement: Ints
    """The error e has the requirements `requirement[start[e] : start[e + 1]]`. Several of them are its *tiers*."""
    tight: Mask
    """Per hub, whether it is an error whose tiers may leave it no slack."""
    tiered: bool | None
    """True, or None if no error has tiers. Numba then leaves out the code for them."""


def counts_misses(requirement: Requirement) -> bool:
    """Whether the risk is the chance of being late. Otherwise it is minus the chance of being on time."""
    return requirement.threshold >= HALF


def budget_of(requirement: Requirement, exact: bool) -> Number:
    return number(1 - requirement.threshold if counts_misses(requirement) else -requirement.threshold, exact)


def exit_risk(unfolding: Unfolding, requirement: Requirement, choice: Ints) -> Numbers:
    """Per given choice of the unfolding, the risk of leaving a block by it."""
    model = unfolding.model
    if requirement.deadline is None and requirement.bound == unfolding.bound:
        risk = unfolding.overruns[choice].view(np.int8) - np.int8(not counts_misses(requirement))
        return risk.astype(model.payoff.dtype)
    totals = np.maximum(unfolding.spent[unfolding.owner[choice]], 0) + model.cost[unfolding.origin[choice]]
    late, on_time = requirement.chances(totals, model)
    return late if counts_misses(requirement) else -on_time


def may_miss(unfolding: Unfolding, requirement: Requirement) -> Mask:
    """Per choice of the unfolding, whether a repair may leave its block by it and be late."""
    if requirement.deadline is None and requirement.bound == unfolding.bound:
        return unfolding.overruns
    mdp = unfolding.mdp
    hubs = unfolding.hubs
    leaves = np.logical_or.reduceat(mdp.target < hubs, mdp.branch_start[:-1]) & (unfolding.owner >= hubs)
    choice = np.flatnonzero(leaves)
    totals = unfolding.spent[unfolding.owner[choice]] + unfolding.model.cost[unfolding.origin[choice]]
    leaves[choice] = requirement.chances(totals, unfolding.model)[0] > 0
    return np.asarray(leaves)
