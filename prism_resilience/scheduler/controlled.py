"""The user's model under a scheduler: what is exported, explained, simulated and saved."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, Self

from prism_resilience.language.evaluation import describe_state
from prism_resilience.loading import BuiltModel
from prism_resilience.model.assembly import assumptions
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.selection import Selection
from prism_resilience.model.timed.uniformised import UniformisedModel
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.memory import Memory, memory_of
from prism_resilience.scheduler.naming import Mix
from prism_resilience.scheduler.shortfall import Shortfall, shortfall_of
from prism_resilience.scheduler.storage import Stored, as_scheduler


class StatedRule(NamedTuple):
    """A rule, in words."""

    when: str
    mix: Mix
    says: str = ""
    """Its sentence for a person, if its file gives one."""


class CurvePoint(NamedTuple):
    """What a resilient list of so many rules achieves."""

    rules: int
    availability: float
    coins: int


@dataclass(frozen=True, eq=False)
class Controlled:
    """A model under a scheduler, which need not be resilient, and what that scheduler achieves."""

    model: BuiltModel
    """In continuous time it has the uniformised model's variables and states, which files and rules speak of."""
    selection: Selection
    promise: Promise
    scheduler: Scheduler
    evaluation: Evaluation
    stated: tuple[StatedRule, ...] = ()
    """The rules that the scheduler came from, if it did. They are shown only after a check against its decisions."""
    max_rules: int | None = None
    curve: tuple[CurvePoint, ...] = ()
    """The lists that the search for `stated` found, shortest first."""
    vary: tuple[str, ...] = ()
    """The ranges of constants that it is meant for, as `--vary` takes them."""

    @classmethod
    def of(
        cls,
        model: BuiltModel | UniformisedModel,
        selection: Selection,
        asked: Promise | Requirement,
        stored: Stored | Scheduler,
        evaluation: Evaluation,
    ) -> Self:
        promise = as_promise(asked)
        uniformised = model if isinstance(model, UniformisedModel) else None
        scheduler = as_scheduler(stored, uniformised, promise.reach(stored.model.cost_unit), evaluation.met)
        own = model if isinstance(model, BuiltModel) else BuiltModel(model.program, model.model.space)
        return cls(own, selection, promise, scheduler, evaluation)

    @property
    def repair(self) -> RepairModel:
        return self.scheduler.model

    @property
    def bound(self) -> Fraction:
        """How far the spent cost is counted. The promise's bounds may be lower."""
        return self.scheduler.bound

    @cached_property
    def memory(self) -> Memory:
        return memory_of(self.model.program, self.repair, self.bound, self.scheduler.plans, self.scheduler.edges)

    @cached_property
    def assumed(self) -> dict[str, str]:
        return assumptions(self.selection, self.scheduler.clock.plain)

    @cached_property
    def shortfall(self) -> Shortfall:
        return shortfall_of(self.repair, self.evaluation.availability, self.scheduler.highest_average)

    @property
    def availability(self) -> float:
        """As results give it: 1 only if it is 1."""
        return self.shortfall.availability

    def describe(self, state: int) -> str:
        """By the user's own variables."""
        return describe_state(self.scheduler.clock.valuation(state))
