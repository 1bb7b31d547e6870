"""Upper bounds on the availability of every resilient scheduler, from the duals of the two linear programs.

The self-check catches a scheduler that is not resilient, but not one that is merely second best, and HiGHS overlooks
whatever is smaller than its tolerances. So its duals are taken as mere guesses and checked here. For any values h
and multipliers lambda >= 0, the *advantage* of a choice c at s in the block of e is

    sum_t P(c, t) (h(t) - h(s))  +  lambda(e) wgt_e(c)

Along a run of a resilient scheduler the first terms telescope, and the second sum to 0 or more in expectation.
"""

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask, Numbers
from prism_resilience.synthesis.lp.programs import LpSolution, Programs, UntrustedError

ROUNDING = 4 * np.finfo(float).eps
"""How far an advantage may be off, relative to its terms."""
UNSEEN = 1e-9
"""HiGHS drops coefficients up to this size."""
ROUNDS = 4
"""Tries at bounding how often some choices are taken. Each may turn up further choices to count."""


def long_run_bound(programs: Programs, kept: Mask, solution: LpSolution) -> float:
    """No resilient scheduler that keeps to `kept` earns more per time than the most of payoff plus advantage."""
    advantage, terms = _advantages(programs, solution.value, solution.multiplier)
    earned = (programs.payoff + advantage + ROUNDING * terms)[kept]
    duration = programs.transformed.duration[kept]
    timed = duration > 0
    instant = float(earned[~timed].max(initial=0.0))
    return float((earned[timed] / duration[timed]).max(initial=0.0)) + (instant and instant * programs.steps_per_time)


def resiliency_bound(programs: Programs, solution: LpSolution, ceiling: Numbers) -> float:
    """A bound on the availability from the worst initial node, where staying at a node earns at most its `ceiling`.

    If no choice has an advantage and no node's value is below its ceiling, the values are such a bound. An advantage
    counts however small it is, because a scheduler may take it 10^12 times. It is forgiven only if it vanishes once
    the choice's probabilities change in their twelfth digit, or if the choice cannot be taken often.
    """
    mdp = programs.transformed
    highest = float(ceiling.max())
    value, advantage = _checked(programs, solution)
    bound = float(value[mdp.initial].min() + (ceiling - value)[: mdp.uncounted].max(initial=0.0))
    if (advantage > 0).any() and bound < highest:
        bound += float(advantage.max()) * _most_often(programs, advantage > 0)
    return min(bound, highest)


def _most_often(programs: Programs, counted: Mask) -> float:
    """A bound on how often a resilient scheduler takes the `counted` choices, proven in the same way."""
    for _ in range(ROUNDS):
        try:
            # Asking for twice as much leaves room for rounding.
            solution = programs.until_goal(2.0 * counted, np.zeros(programs.transformed.nodes))
        except UntrustedError:
            break
        value, advantage = _checked(programs, solution)
        if (advantage + counted <= 0).all():
            return float(np.ptp(value[: programs.transformed.uncounted]))
        counted = counted | (advantage > 0)
    return np.inf


def _checked(programs: Programs, solution: LpSolution) -> tuple[Numbers, Numbers]:
    """The duals freed of noise, and each choice's advantage under them, less what is forgiven."""
    noise = FLOATING.residual * abs(solution.value).max()
    value = _evened_out(solution.value, noise)
    advantage, terms = _advantages(programs, value, np.where(solution.multiplier > noise, solution.multiplier, 0.0))
    # Next to a branch that HiGHS does not see, the twelfth digit may be all that matters.
    _, branch_start, _, probability = programs.transformed.mdp
    has_unseen = np.minimum.reduceat(probability, branch_start[:-1]) <= UNSEEN
    return value, advantage - np.where(has_unseen, -ROUNDING, FLOATING.improvement) * terms


def _advantages(programs: Programs, value: Numbers, multiplier: Numbers) -> tuple[Numbers, Numbers]:
    """Per choice, its advantage, and the size of the terms that it is the sum of."""
    mdp = programs.transformed
    step = value[mdp.mdp.target] - value[programs.source]
    added = multiplier.reshape(len(programs.weight), -1)[:, programs.error] * programs.weight
    return mdp.per_choice(step) + added.sum(axis=0), mdp.per_choice(abs(step)) + abs(added).sum(axis=0)


def _evened_out(values: Numbers, gap: float) -> Numbers:
    """Values that differ only by rounding, made equal."""
    order = np.argsort(values)
    is_new = np.diff(values[order], prepend=-np.inf) > gap
    even = np.empty_like(values)
    even[order] = values[order][is_new][np.cumsum(is_new) - 1]
    return even
