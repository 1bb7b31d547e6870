"""Shared plans drawn at random, which use all of their memory and need not be resilient."""

import random
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.model.assembly import repair_model
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.selection import Selectors, select
from prism_resilience.model.unfolding import unfold
from prism_resilience.numeric.arrays import Rows, starts
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.scheduler.shared.plans import SharedPlans, all_cells
from tests.random_models import sketch
from tests.support import model_from, quiet

ABSORB = Selectors(nested_errors="absorb")


def shared(model, bound, seed=0, plans=3, selectors=ABSORB):
    """Its evaluation is that of the same scheduler on the unfolding."""
    dice, selection, bound = random.Random(seed), select(model.program, selectors), Fraction(bound)
    with quiet():
        repair = repair_model(model.program, model.space, selection)

    def coin(sides, most):
        weights = {side: dice.randint(1, 4) for side in sorted(dice.sample(sides, min(len(sides), most)))}
        return [(side, weight / sum(weights.values())) for side, weight in weights.items()]

    def table(rows):
        column, chance = np.array([side for row in rows for side in row]).reshape(-1, 2).T
        return Rows(starts([len(row) for row in rows]), column.astype(np.int64), chance.copy())

    offered = [range(*model.space.mdp.choice_start[state : state + 2]) for state in range(model.space.states)]
    options = [[[(choice, 1.0)] for choice in own] + [coin(own, 2)] * (len(own) > 1) for own in offered]
    idle, late = (np.array([dice.randrange(len(own)) for own in options]) for _ in range(2))
    totals, first, cell_start = all_cells(repair, bound)
    # Some states lose cells at either end, where they then act as if late.
    skipped = np.minimum([dice.random() < 0.2 for _ in options], np.diff(cell_start))
    count = np.maximum(np.diff(cell_start) - skipped - [dice.random() < 0.3 for _ in options], 0)
    pick = [
        [dice.randrange(len(own)) for _ in range(plans)]
        for own, n in zip(options, count, strict=True)
        for _ in range(n)
    ]
    form = SharedPlans(
        repair,
        bound,
        starts([len(own) for own in options]),
        table([option for own in options for option in own]),
        idle,
        late,
        totals,
        first + skipped,
        starts(count),
        np.arange(len(pick), dtype=np.int32)[::-1].copy(),
        np.array(pick[::-1], np.uint16).reshape(-1, plans),
        table([coin(range(plans), dice.randint(1, 3)) if error else [] for error in repair.error]),
    )
    evaluation = evaluate(as_decisions(form, unfold(repair, bound)))
    return Controlled.of(model, selection, Requirement(bound, Fraction(1, 2)), form, evaluation)


def random_shared(seed, plans=3):
    drawn = sketch(seed, nested=True)
    return shared(model_from(drawn.text), drawn.bound + 1, seed, plans)
