"""Good policies on a surrogate's nodes, which drafts imitate and measure themselves against."""

import numpy as np

from prism_resilience.analysis.frequencies import Occurrences
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.runbook.surrogate import PolicyFigures, Surrogate, certain

_ROUNDS = 10
_PRICINGS = 24
_RARE = 0.01
"""The weight that is spread evenly over all situations, since rare ones must be resilient too."""


def unconstrained(figures: PolicyFigures) -> PolicyFigures:
    """The policy of the highest availability within the viable part, whatever its risks, by policy iteration."""
    for _ in range(_ROUNDS):
        better = _improved(figures, figures.gradient.advantage)
        if better is figures:
            break
        figures = better
    return figures


def uses_of(surrogate: Surrogate, met: Occurrences) -> Numbers:
    """Per choice, how often a scheduler takes it that counts as the surrogate does, over all its errors and plans."""
    unfolding = surrogate.unfolding
    place = met.choice - unfolding.model.space.choice_start[met.at.state]
    taken = unfolding.mdp.choice_start[unfolding.find(met.at.state, met.at.spent)] + place
    return np.bincount(taken, met.share + _RARE / max(len(met.share), 1), len(unfolding.origin))


def priced_uses(surrogate: Surrogate) -> Numbers:
    """The same for a policy near the optimum. Each requirement has one Lagrange multiplier, which is raised while an
    error misses it and lowered otherwise, in ever smaller steps. The uses are averaged over the later policies."""
    unfolding = surrogate.unfolding
    figures = PolicyFigures(surrogate, certain(surrogate.safe), surrogate.safe)
    stake = max(unconstrained(figures).availability - figures.availability, 0)
    rate = figures.gradient.frequency[unfolding.errors].sum() + 1e-300
    multipliers = np.array([stake / rate / max(abs(each.budget), 1e-9) for each in surrogate.budgets])
    uses = np.zeros(len(unfolding.origin))
    for done in range(_PRICINGS):
        for _ in range(2):
            gradient = figures.gradient
            frequency = gradient.frequency + 1e-300
            gain = gradient.advantage.copy()
            every = gradient.blocks.visits(_at_roots(surrogate, frequency, unfolding.errors)) + 1e-300
            for multiplier, risk, each in zip(multipliers, gradient.risks, surrogate.budgets, strict=True):
                applying = (gradient.blocks.visits(_at_roots(surrogate, frequency, each.errors)) + 1e-300) / every
                gain -= multiplier * applying[unfolding.owner] * risk
            figures = _improved(figures, gain)
        multipliers *= (1 + 8 / (done + 1)) ** np.where(figures.excess.max(axis=1, initial=-1) > 0, 1.0, -1.0)
        if 2 * done >= _PRICINGS:
            often = figures.gradient.frequency / figures.gradient.frequency.sum()
            uses[figures.policy.choice] += often + _RARE * figures.met / figures.met.sum()
    return uses


def _at_roots(surrogate: Surrogate, frequency: Numbers, errors: Numbers) -> Numbers:
    inflow = np.zeros(len(frequency))
    inflow[surrogate.unfolding.root[errors]] = frequency[errors]
    return inflow


def _improved(figures: PolicyFigures, gain: Numbers) -> PolicyFigures:
    """With each choice that has clearly more `gain` than the policy's own. The same object if there is none."""
    surrogate = figures.surrogate
    own = figures.policy.choice
    best = surrogate.best_choices(gain)
    better = surrogate.viable & (gain[best] > gain[own] + 1e-7 * abs(surrogate.payoff).max())
    return PolicyFigures(surrogate, certain(np.where(better, best, own)), surrogate.safe) if better.any() else figures
