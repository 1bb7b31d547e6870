"""Real-clock plans as a `Scheduler`."""

from collections.abc import Sequence

import numpy as np

from prism_resilience.epochs.equations import Guess
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.clock import RealClock
from prism_resilience.scheduler.evaluation import Average, Performance
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.listing import DecisionListing
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.real import measuring
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.real.reach import Reach
from prism_resilience.scheduler.situations import DecisionTable, FinitePath

_NO_CHAIN = "a scheduler that reads a real clock has no finite chain"


class RealClockScheduler(Scheduler):
    def __init__(self, stored: RealClockPlans) -> None:
        super().__init__(stored.model, stored.bound, stored.plans, RealClock(stored.uniformised))
        self.stored = stored
        self.reach = Reach(stored)

    def measure(self, requirements: Sequence[Requirement], limit: int, guess: Guess | None = None) -> Performance:
        return measuring.measure(self.reach, requirements, guess)

    def late_chances(self, error: int, requirements: Sequence[Requirement]) -> Numbers:
        uncounted = self.reach.uncounted
        place = int((uncounted.state[uncounted.errors] == error).argmax())
        return np.array([miss[place] for _, miss in measuring.chances(self.reach, requirements)])

    def highest_average(self, amount: Numbers) -> Average:
        return measuring.highest_average(self.reach, amount)

    def run_to(self, error: int) -> FinitePath:
        return self.reach.run_to(error)

    @property
    def decision_table(self) -> DecisionTable:
        raise NotImplementedError(_NO_CHAIN)

    @property
    def totals(self) -> Ints:
        raise NotImplementedError(_NO_CHAIN)

    def listed(self, names: ChoiceNames) -> DecisionListing:
        raise NotImplementedError(_NO_CHAIN)

    def unfolding(self, limit: int) -> Unfolding:
        raise NotImplementedError(_NO_CHAIN)

    @property
    def chain(self) -> Chain:
        raise NotImplementedError(_NO_CHAIN)

    def chain_fits(self, most: int) -> bool:
        return False
