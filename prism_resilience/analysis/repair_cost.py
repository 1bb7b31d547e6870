"""The distribution of what a repair costs, at the error that is on time least often."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.analysis.evaluation import late_chances
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.scheduler.controlled import Controlled

_MOST_STEPS = 200
_FEW_STEPS = 32
"""From 0 to the bound. Each may take a pass over the model, so a large one and a real cost get few."""


class RepairCost(NamedTuple):
    error: int
    """The model's state."""
    cost: Numbers
    """Totals within the bound, in ascending order. Of many, each stands for those since the step before."""
    chance: Numbers
    late: float


def repair_cost(controlled: Controlled, which: int = 0) -> RepairCost:
    """The scheduler must be resilient, and reach an error that the requirement numbered `which` applies to."""
    requirement = controlled.promise.requirements[which]
    counts, _, miss = controlled.evaluation.outcomes[which].own
    error = int(controlled.evaluation.errors[counts][miss[counts].argmax()])
    bounds = _steps(controlled, requirement.bound)
    late = late_chances(controlled.scheduler, error, bounds, requirement.threshold)
    chance = floats(-np.diff(late, prepend=1))
    # A difference that is only the rounding of its two terms is no total that occurs.
    occurs = chance > 1e-12 * floats(late)
    return RepairCost(error, np.array(list(map(float, bounds)))[occurs], chance[occurs], float(late[-1]))


def _steps(controlled: Controlled, bound: Fraction) -> list[Fraction]:
    scheduler = controlled.scheduler
    if scheduler.clock.accrues:
        return [bound * step / _FEW_STEPS for step in range(_FEW_STEPS + 1)]
    unit = scheduler.model.cost_unit
    last = bound // unit
    steps = min(last, _FEW_STEPS if scheduler.is_large else _MOST_STEPS)
    return [unit * (last * step // max(steps, 1)) for step in range(steps + 1)]
