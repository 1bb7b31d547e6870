"""Schedulers drawn at random, which use all of their memory and need not be resilient."""

import random
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.model.assembly import repair_model
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import select
from prism_resilience.model.timed.model import timed_model
from prism_resilience.model.timed.uniformised import clockless, counting, tick_rate_from
from prism_resilience.model.unfolding import MAX_UNFOLDED, unfold
from prism_resilience.numeric.arithmetic import numbers
from prism_resilience.numeric.arrays import Rows, starts
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.storage import as_scheduler
from prism_resilience.scheduler.unfolded.decisions import Decisions
from tests.support import USUAL, quiet


def arbitrary(model, bound, seed=0, selectors=USUAL, coins=0.4, plans=0):
    """`coins` is the share of nodes at which two or more choices are mixed, where there are as many.

    Errors draw from so many `plans`, or else each has its own.
    """
    selection = select(model.program, selectors)
    with quiet():
        unfolding = unfold(repair_model(model.program, model.space, selection), Fraction(bound))
    decisions = random_decisions(unfolding, seed, coins, plans)
    return Controlled.of(model, selection, Requirement(Fraction(bound), Fraction(1, 2)), decisions, evaluate(decisions))


def arbitrary_in_continuous_time(model, promise, seed=0, selectors=USUAL, coins=0.4, plans=0):
    """It counts ticks if cost accrues at a rate."""
    selection = select(model.program, selectors)
    with quiet():
        timed = timed_model(model.program, model.space, selection)
    uniformised = clockless(timed)
    if timed.accrues:
        uniformised = counting(timed, tick_rate_from(timed), promise.bound, MAX_UNFOLDED)
    posed = uniformised.posed(promise)
    decisions = random_decisions(unfold(uniformised.model, uniformised.reach(posed)), seed, coins, plans)
    evaluation = evaluate(as_scheduler(decisions, uniformised), posed)
    return Controlled.of(uniformised, selection, posed, decisions, evaluation)


def random_decisions(unfolding, seed, coins, plans):
    dice = random.Random(seed)

    def decision(node):
        return coin(range(*unfolding.mdp.choice_start[node : node + 2]))

    def coin(choices):
        sides = min(len(choices), dice.randint(2, 3) if dice.random() < coins else 1)
        weights = {choice: dice.randint(1, 4) for choice in sorted(dice.sample(choices, sides))}
        return [(choice, Fraction(weight, sum(weights.values()))) for choice, weight in weights.items()]

    def departures():
        inner = range(unfolding.uncounted, unfolding.nodes)
        return [side for node in sorted(dice.sample(inner, min(len(inner), 6))) for side in decision(node)]

    def table(rows):
        sides = [side for row in rows for side in row]
        column = np.array([choice for choice, _ in sides], np.int64)
        return Rows(
            starts([len(row) for row in rows]), column, numbers([chance for _, chance in sides], unfolding.model.exact)
        )

    shared = table([decision(node) for node in range(unfolding.nodes)])
    if plans:
        draw = table([coin(range(plans)) if root >= 0 else [] for root in unfolding.root])
        return Decisions(unfolding, shared, table([departures() for _ in range(plans)]), draw)
    return Decisions(unfolding, shared, table([departures() if root >= 0 else [] for root in unfolding.root]))
