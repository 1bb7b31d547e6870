"""Schedulers drawn at random, which use all of their memory and need not be resilient."""

import random
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.model.assembly import repair_model
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import select
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arithmetic import numbers
from prism_resilience.numeric.arrays import Rows, starts
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.unfolded.decisions import Decisions
from tests.support import USUAL, quiet


def arbitrary(model, bound, seed=0, selectors=USUAL, coins=0.4, plans=0):
    """`coins` is the share of nodes at which two or more choices are mixed, where there are as many.

    Errors draw from so many `plans`, or else each has its own.
    """
    dice, selection = random.Random(seed), select(model.program, selectors)
    with quiet():
        unfolding = unfold(repair_model(model.program, model.space, selection), Fraction(bound))

    def decision(node):
        return coin(range(*unfolding.mdp.choice_start[node : node + 2]))

    def coin(choices):
        sides = min(len(choices), dice.randint(2, 3) if dice.random() < coins else 1)
        weights = {choice: dice.randint(1, 4) for choice in sorted(dice.sample(choices, sides))}
        return [(choice, Fraction(weight, sum(weights.values()))) for choice, weight in weights.items()]

    def departures():
        inner = range(unfolding.hubs, unfolding.nodes)
        return [side for node in sorted(dice.sample(inner, min(len(inner), 6))) for side in decision(node)]

    def table(rows):
        sides = [side for row in rows for side in row]
        column = np.array([choice for choice, _ in sides], np.int64)
        return Rows(starts([len(row) for row in rows]), column, numbers([chance for _, chance in sides], model.exact))

    shared = table([decision(node) for node in range(unfolding.nodes)])
    if plans:
        draw = table([coin(range(plans)) if root >= 0 else [] for root in unfolding.root])
        decisions = Decisions(unfolding, shared, table([departures() for _ in range(plans)]), draw)
    else:
        decisions = Decisions(unfolding, shared, table([departures() if root >= 0 else [] for root in unfolding.root]))
    return Controlled.of(model, selection, Requirement(Fraction(bound), Fraction(1, 2)), decisions, evaluate(decisions))
