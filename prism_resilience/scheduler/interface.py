"""What may be asked of a scheduler, however it is stored.

A scheduler has a decision per state for when no cost is counted: with no repair running, and in a late one. It has
*plans*, each with a decision per state and spent cost. As a repair starts, its error draws one of them. And it has a
clock, which tells the spent cost.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from prism_resilience.epochs.cells.grid import Edge
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Requirement
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.model.unfolding import Unfolding
from prism_resilience.numeric.arrays import Ints, Numbers
from prism_resilience.numeric.long_run import LongRun
from prism_resilience.scheduler.chain import Chain
from prism_resilience.scheduler.clock import Clock
from prism_resilience.scheduler.evaluation import Average, Performance
from prism_resilience.scheduler.listing import DecisionListing
from prism_resilience.scheduler.naming import ChoiceNames
from prism_resilience.scheduler.sampling.chain import ChainSampler
from prism_resilience.scheduler.sampling.sampler import Sampler
from prism_resilience.scheduler.situations import DecisionTable, FinitePath


class Scheduler(ABC):
    """States and choices are those of `model`. Users hold one through the class of the same name in `api`."""

    edges: tuple[Edge, ...] = ()
    """With a real clock, where the cells of the spent cost begin. Its situations then have a cell for their `spent`."""

    def __init__(self, model: RepairModel, bound: Fraction, plans: int, clock: Clock) -> None:
        self.model = model
        self.bound = bound
        """How far the spent cost is counted. A promise's bounds may be lower."""
        self.plans = plans
        """How many plans the errors draw from, or 0 if each has its own."""
        self.clock = clock

    # What it achieves, by the cost that it counts.

    @abstractmethod
    def measure(self, requirements: Sequence[Requirement], limit: int, guess: Any = None) -> Performance:
        """In at most `limit` unfolded states. `guess` is what the engine that made it knows of its long run.

        A wrong guess costs time and nothing else.
        """

    @abstractmethod
    def late_chances(self, error: int, requirements: Sequence[Requirement]) -> Numbers:
        """Per requirement, the chance that a repair that starts at the state `error` misses its bound."""

    @abstractmethod
    def highest_average(self, amount: Numbers) -> Average:
        """Of an amount per choice: its long-run average per unit of time, from the initial state where that is highest.

        It is summed on its own, so that a small one keeps its digits.
        """

    def repair_times(self) -> tuple[Ints, Numbers]:
        """The errors that it reaches, in ascending order, and the mean time that a repair takes from each.

        That is infinite where the repair may never end.
        """
        return self.chain.repair_times()

    def single_class(self) -> tuple[Ints, LongRun] | None:
        """If it `is_large` and has one closed class: the keys of its uncounted nodes, with their gains and biases."""
        return None

    # What it does.

    @abstractmethod
    def with_numbers_of(self, model: RepairModel, uniformised: UniformisedModel | None) -> Any:
        """What it stores, for a model with the same states and branches. `storage.as_scheduler` takes that."""

    @property
    def reads_cost(self) -> bool:
        """Whether a decision may depend on the spent cost."""
        return not self.clock.blind

    @property
    def clock_name(self) -> str | None:
        """As `--clock` has it, or None if it needs none."""
        if self.clock.tick_rate:
            return "ticks"
        return "real" if self.clock.real and self.reads_cost else None

    @property
    @abstractmethod
    def decision_table(self) -> DecisionTable:
        """Every situation that it reaches. Raises `LimitError` if they do not fit in memory."""

    @property
    def concise_table(self) -> DecisionTable:
        """The same or, if it `is_large`, a table that holds `onward` and is no larger than the scheduler itself."""
        return self.decision_table

    def sampled_table(self, most: int) -> tuple[DecisionTable, float]:
        """If it `is_large`, about `most` of the situations within the bound, and what share that is. Otherwise all."""
        return self.decision_table, 1.0

    @property
    @abstractmethod
    def totals(self) -> Ints:
        """The costs that a repair may have spent within the bound, in ascending order and in units of cost."""

    @abstractmethod
    def listed(self, names: ChoiceNames) -> DecisionListing:
        """All that it stores, reached or not, as its file has it."""

    @abstractmethod
    def unfolding(self, limit: int) -> Unfolding:
        """Its model, unfolded up to its bound."""

    def usual_choices(self) -> tuple[Ints, Ints]:
        """Those nodes of `unfolding` for which it stores one decision for most plans, and a choice of each."""
        return self.totals[:0], self.totals[:0]

    # Its runs.

    @property
    @abstractmethod
    def chain(self) -> Chain:
        """Written out on first use, since it holds every plan at once. Raises `LimitError` if it does not fit."""

    @abstractmethod
    def chain_fits(self, most: int) -> bool:
        """Whether the chain has at most about so many states, without writing it out."""

    @property
    def is_large(self) -> bool:
        """Whether its chain is better not written out, and it answers without that."""
        return False

    @abstractmethod
    def run_to(self, error: int) -> FinitePath:
        """A shortest run to a start of a repair at the state `error`, which it must reach."""

    def sampler(self) -> Sampler:
        return ChainSampler(self.chain)
