"""Shared plans as a `Scheduler`. It answers from their arrays, and unfolds the model only for the chain."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from prism_resilience.epochs.equations import Guess
from prism_resilience.errors import LimitError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import MAX_UNFOLDED, Unfolding, unfold
from prism_resilience.numeric.arithmetic import fraction
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.long_run import LongRun
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.clock import Clock
from prism_resilience.scheduler.evaluation import Average, Performance
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.listing import DecisionListing
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.sampling.sampler import Sampler
from prism_resilience.scheduler.shared import measuring
from prism_resilience.scheduler.shared.conversion import as_decisions
from prism_resilience.scheduler.shared.listing import list_plans
from prism_resilience.scheduler.shared.paths import shortest_run
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.shared.reach import Reach, reach_of
from prism_resilience.scheduler.shared.sampler import PlanSampler
from prism_resilience.scheduler.shared.situations import changes_of, table_of
from prism_resilience.scheduler.situations import DecisionTable, FinitePath
from prism_resilience.scheduler.unfolded.decisions import judged_by
from prism_resilience.scheduler.unfolded.inducing import induce

LARGE_FROM = 500_000
"""The states of a chain from which it is better not written out."""
_BYTES_PER_STATE = 1_000
"""While a chain with a handful of branches to a state is written out."""
_UNFOLDED_PER_STATE = 15
"""So many transitions of an unfolding take as much memory as that."""
_BYTES_PER_SITUATION = 400
_ENOUGH_DIGITS = 1e-6
"""An average whose proven error is a larger share of it is solved again on the chain."""


class SharedScheduler(Scheduler):
    def __init__(self, shared: SharedPlans, clock: Clock, judged_by: Fraction) -> None:
        super().__init__(shared.model, shared.bound, shared.plans, clock)
        self.shared = shared
        self._judged_by = judged_by

    def measure(self, requirements: Sequence[Requirement], limit: int, guess: Guess | None = None) -> Performance:
        return measuring.measure(self.shared, requirements, limit, guess, lambda: self.chain.error_frequencies())

    def late_chances(self, error: int, requirements: Sequence[Requirement]) -> Numbers:
        return measuring.late_chances(self.shared, self._reach.uncounted, error, requirements)

    def highest_average(self, amount: Numbers) -> Average:
        if not (amount != 0).any():
            return Average(Fraction(0))
        found = measuring.highest_average(self.shared, amount)
        if found.error <= _ENOUGH_DIGITS * abs(found.value) or self.is_large:
            return found
        return Average(fraction(self.chain.averages(amount).max()))

    @cached_property
    def decision_table(self) -> DecisionTable:
        if self._reach.situations > _free_memory() // _BYTES_PER_SITUATION:
            raise self._too_large()
        return table_of(self._reach)

    @cached_property
    def concise_table(self) -> DecisionTable:
        return changes_of(self._reach) if self.is_large else self.decision_table

    def sampled_table(self, most: int) -> tuple[DecisionTable, float]:
        if not self.is_large:
            return super().sampled_table(most)
        share = min(most / self._reach.situations, 1)
        return table_of(self._reach, share), share

    @property
    def totals(self) -> Ints:
        return self._reach.ranges.totals

    def with_numbers_of(self, model: RepairModel, uniformised: UniformisedModel | None) -> SharedPlans:
        return replace(self.shared, model=model)

    def single_class(self) -> tuple[Ints, LongRun] | None:
        return measuring.single_class(self.shared) if self.is_large else None

    def listed(self, names: ChoiceNames) -> DecisionListing:
        return list_plans(self.shared, names)

    def unfolding(self, limit: int) -> Unfolding:
        return unfold(self.model, self.bound, limit)

    @cached_property
    def chain(self) -> Chain:
        if not self.chain_fits(_free_memory() // _BYTES_PER_STATE):
            raise self._too_large()
        return induce(as_decisions(self.shared, judged_by(self.unfolding(MAX_UNFOLDED), self._judged_by)))

    def chain_fits(self, most: int) -> bool:
        """The unfolding behind it must not be far larger, either."""
        reach = self._reach
        space = self.model.space
        transitions = (reach.ranges.pairs + reach.uncounted.nodes) * space.transitions.count // space.states
        return max(reach.situations, transitions // _UNFOLDED_PER_STATE) <= most

    @cached_property
    def is_large(self) -> bool:
        return not self.chain_fits(LARGE_FROM)

    def run_to(self, error: int) -> FinitePath:
        return shortest_run(self._reach, error)

    def sampler(self) -> Sampler:
        # Only the chain tells which of several initial states does worst.
        if self.is_large and (len(self.model.space.initial) == 1 or self._reach.label.max() == 0):
            return PlanSampler(self._reach, self._judged_by)
        return super().sampler()

    @cached_property
    def _reach(self) -> Reach:
        return reach_of(self.shared, whole=True)

    def _too_large(self) -> LimitError:
        return LimitError(
            f"The chain of this scheduler has about {self._reach.situations:,} states, and does not fit in memory. "
            "The scheduler itself is much smaller: export it as .json, .json.gz or .prism."
        )


def _free_memory() -> int:
    import psutil

    return int(psutil.virtual_memory().available)
