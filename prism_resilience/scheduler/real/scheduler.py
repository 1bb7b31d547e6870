"""Real-clock plans as a `Scheduler`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from prism_resilience.epochs.equations import Guess
from prism_resilience.errors import InputError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.clock import RealClock
from prism_resilience.scheduler.evaluation import Average, Performance
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.listing import DecisionListing
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.real import measuring, runs
from prism_resilience.scheduler.real.plans import RealClockPlans
from prism_resilience.scheduler.real.reach import RealClockReach
from prism_resilience.scheduler.real.sampler import RealClockSampler
from prism_resilience.scheduler.real.situations import CellTables
from prism_resilience.scheduler.sampling.sampler import Sampler
from prism_resilience.scheduler.shared.scheduler import LARGE_FROM
from prism_resilience.scheduler.situations import DecisionTable, FinitePath

_NO_CHAIN = "a scheduler that reads a real clock has no finite chain"


class RealClockScheduler(Scheduler):
    def __init__(self, stored: RealClockPlans) -> None:
        super().__init__(stored.model, stored.bound, stored.plans, RealClock(stored.uniformised))
        self.stored = stored
        self.reach = RealClockReach(stored)
        self.tables = CellTables(self.reach)
        self.edges = self.tables.edges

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

    def repair_times(self) -> tuple[Ints, Numbers]:
        return runs.repair_times(self.reach)

    @cached_property
    def decision_table(self) -> DecisionTable:
        """Before the last cell it has only the situations with a choice."""
        return self.tables.table()

    @cached_property
    def concise_table(self) -> DecisionTable:
        return self.tables.changes() if self.is_large else self.decision_table

    def sampled_table(self, most: int) -> tuple[DecisionTable, float]:
        if not self.is_large:
            return super().sampled_table(most)
        share = min(most / self.tables.size, 1)
        return self.tables.table(share), share

    @property
    def is_large(self) -> bool:
        return self.tables.size > LARGE_FROM

    @property
    def reads_cost(self) -> bool:
        _, state, _, place = self.stored.switches
        return bool((place != self.stored.late[state]).any())

    @property
    def totals(self) -> Ints:
        return np.arange(len(self.edges) - 1)

    def with_numbers_of(self, model: RepairModel, uniformised: UniformisedModel | None) -> RealClockPlans:
        assert uniformised
        return replace(self.stored, timed=uniformised.timed)

    def listed(self, names: ChoiceNames) -> DecisionListing:
        return self.tables.listed(names)

    def sampler(self) -> Sampler:
        return RealClockSampler(self.reach, self.tables)

    def unfolding(self, limit: int) -> Unfolding:
        raise InputError(_NO_CHAIN)

    @property
    def chain(self) -> Chain:
        raise InputError(_NO_CHAIN)

    def chain_fits(self, most: int) -> bool:
        return False
