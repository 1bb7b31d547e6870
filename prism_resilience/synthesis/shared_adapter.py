"""The shared engine, as `engines` calls it."""

from dataclasses import dataclass

import numpy as np

from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Mask, Numbers
from prism_resilience.synthesis import shared
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.shared import territory
from prism_resilience.synthesis.shared.territory import Ground, lay_out, part_of
from prism_resilience.synthesis.viability import Part, slack_of

MOST_PLANS = shared.MOST_RUNGS


@dataclass(frozen=True, eq=False)
class SharedPart(Part):
    """The shared engine's part, as a `Part`."""

    inner: territory.Part

    @property
    def unfolding(self) -> Unfolding:
        return self.inner.unfolding

    @property
    def model(self) -> RepairModel:
        return self.inner.ground.outline.model

    @property
    def initial(self) -> Ints:
        return self.inner.ground.outline.initial

    @property
    def choice_start(self) -> Ints:
        return self.inner.ground.outline.choice_start

    @property
    def errors(self) -> Ints:
        return self.inner.errors

    @property
    def slack(self) -> Ints:
        return slack_of(self.risk, np.array([self.inner.ground.budget]))

    @property
    def risk(self) -> Numbers:
        return self.inner.risk

    @property
    def size(self) -> tuple[int, int]:
        return self.inner.ground.size

    def restricted(self, usable: Mask) -> "SharedPart":
        return _shared(part_of(self.inner.ground, usable))


def _shared(part: territory.Part) -> SharedPart:
    return SharedPart((part.ground.requirement,), part.usable, part.ending, part)


class SharedOracle:
    def __init__(self, model: RepairModel, limit: int) -> None:
        self._model = model
        self._limit = limit
        self._ground: Ground | None = None

    def largest_part(self, requirements: tuple[Requirement, ...]) -> SharedPart:
        (requirement,) = requirements
        self._ground = lay_out(self._model, requirement, self._limit, self._ground)
        return _shared(part_of(self._ground))


def solve_shared(
    viable: SharedPart, goal: Goal, most_plans: int, limit: int, seconds: dict[str, float]
) -> shared.Checked:
    bound = Promise(viable.requirements).reach(viable.model.cost_unit)
    return shared.solve_shared(viable.inner, bound, max(goal.gap, 1e-12), most_plans, limit, seconds)
