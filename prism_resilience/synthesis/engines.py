"""The engines, behind one interface. Each is bound to a model, and keeps what it has built for the next question."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from prism_resilience.child.calling import current_deadline
from prism_resilience.errors import LimitError, PrecisionError, ResilienceError
from prism_resilience.model.requirement import Promise
from prism_resilience.model.unfoldings import Unfoldings
from prism_resilience.numeric.arrays import Number
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.storage import Stored
from prism_resilience.synthesis.combinations import LP, PER_ERROR, SHARED, features_of, why_not
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.limits import Bottleneck, Feasibility, at_each_error, what_fails
from prism_resilience.synthesis.per_error.viability import largest_part
from prism_resilience.synthesis.pooled import limits as pooled_limits
from prism_resilience.synthesis.rounding import check_thresholds, warn_of_tie
from prism_resilience.synthesis.route import Attempt, Workload
from prism_resilience.synthesis.solving import WarmStart, solve
from prism_resilience.synthesis.time_limit import NO_HURRY
from prism_resilience.synthesis.viability import LargestPart
from prism_resilience.synthesis.witness import LazyDual

if TYPE_CHECKING:
    from prism_resilience.synthesis.shared import SharedOracle


class Solved(NamedTuple):
    form: Stored
    evaluation: Evaluation
    """From the self-check."""
    upper_bound: Number
    """No resilient scheduler does better."""
    warm_start: WarmStart | None = None
    stopped_early: bool = False
    """Whether the time limit ended the search."""
    dual: LazyDual | None = None
    """The witness of `upper_bound`, where solving again with a plan per error would not give it."""


class Answer(NamedTuple):
    outcome: Solved | Bottleneck
    states: int
    transitions: int
    """Those of all blocks, or with shared plans those of the epochs that they share."""


class Engine(ABC):
    name: ClassVar[str]
    gives_up_with: ClassVar[tuple[type[ResilienceError], ...]]
    """The errors after which another engine may still succeed."""

    def __init__(self, unfoldings: Unfoldings, seconds: dict[str, float]) -> None:
        self._unfoldings = unfoldings
        self._model = unfoldings.model
        self._seconds = seconds

    def accepts(self, promise: Promise) -> str | None:
        """None if it does, and otherwise why not."""
        return why_not(features_of(self.name, self._model.exact, promise))

    @abstractmethod
    def estimate(self, promise: Promise) -> Workload: ...

    @abstractmethod
    def oracle(self, promise: Promise) -> LargestPart:
        """For requirements whose bounds are within those of `promise`."""

    def feasibility(self, promise: Promise) -> Feasibility:
        """For requirements whose bounds are within those of `promise`, and that are pooled if it is."""
        return at_each_error(self.oracle(promise))

    @abstractmethod
    def solve(self, promise: Promise, attempt: Attempt, start: WarmStart | None) -> Answer: ...

    @abstractmethod
    def release(self) -> None:
        """Give up what has been built, so that another engine has the memory."""


class PerErrorEngine(Engine):
    """Works on the unfolding."""

    name = PER_ERROR
    gives_up_with = (LimitError,)

    def estimate(self, promise: Promise) -> Workload:
        size = self._unfoldings.estimate(promise.reach(self._model.cost_unit))
        return Workload(size.unfolded, size.transitions)

    def oracle(self, promise: Promise) -> LargestPart:
        return partial(largest_part, self._unfoldings.unfolding(promise.reach(self._model.cost_unit)))

    def feasibility(self, promise: Promise) -> Feasibility:
        if promise.pooled:
            return pooled_limits.feasibility(self._unfoldings.unfolding(promise.reach(self._model.cost_unit)))
        return super().feasibility(promise)

    def solve(self, promise: Promise, attempt: Attempt, start: WarmStart | None) -> Answer:
        reach = promise.reach(self._model.cost_unit)
        unfolding = self._unfoldings.unfolding(reach)
        if promise.pooled and not self._unfoldings.is_within(reach, self._unfoldings.limit):
            # No error has a block of its own, so their number is no obstacle.
            size = unfolding.nodes, len(unfolding.mdp.target)
        else:
            size = self._unfoldings.size(reach)
        found = solve(unfolding, promise, engine=self.name, start=start, seconds=self._seconds, goal=attempt.goal)
        if isinstance(found, Bottleneck):
            return Answer(found, *size)
        solved = Solved(found.decisions, found.evaluation, found.upper_bound, found.warm_start, found.stopped_early)
        return Answer(solved, *size)

    def release(self) -> None:
        self._unfoldings.release()


class LpEngine(PerErrorEngine):
    """Works on the same unfolding, and differs only in how it optimises on the viable part."""

    name = LP


class SharedEngine(Engine):
    """Its modules are imported where they are used, since most runs only ask it for an estimate."""

    name = SHARED
    gives_up_with = (LimitError, PrecisionError)

    def estimate(self, promise: Promise) -> Workload:
        return Workload(self._unfoldings.estimate(promise.reach(self._model.cost_unit)).pairs, 0)

    def oracle(self, promise: Promise) -> LargestPart:
        return self._oracle.largest_part

    def feasibility(self, promise: Promise) -> Feasibility:
        from prism_resilience.synthesis.shared.pooled import limits as shared_limits

        if promise.pooled:
            return shared_limits.feasibility(self._oracle.layout, replace(NO_HURRY, deadline=current_deadline()))
        return super().feasibility(promise)

    def solve(self, promise: Promise, attempt: Attempt, start: WarmStart | None) -> Answer:
        from prism_resilience.synthesis.shared import solve_shared

        check_thresholds(promise)
        if promise.pooled:
            return self._solve_pooled(promise, attempt.goal)
        with phase("unfold", self._seconds):
            viable = self._oracle.largest_part(promise.requirements)
            size = viable.size
        with phase("viability", self._seconds):
            viable = viable.viable()
            if not viable.holds:
                return Answer(what_fails(self.feasibility(promise), promise.requirements), *size)
        found = solve_shared(viable, attempt.goal, attempt.most_plans, self._unfoldings.limit, self._seconds)
        warn_of_tie(self._model, found.tied)
        solved = Solved(found.scheduler, found.evaluation, found.upper_bound, None, found.stopped_early, found.dual)
        return Answer(solved, *size)

    def release(self) -> None:
        vars(self).pop("_oracle", None)

    @cached_property
    def _oracle(self) -> "SharedOracle":
        from prism_resilience.synthesis.shared import SharedOracle

        return SharedOracle(self._model, self._unfoldings.limit)

    def _solve_pooled(self, promise: Promise, goal: Goal) -> Answer:
        from prism_resilience.synthesis.shared.pooled import limits as shared_limits
        from prism_resilience.synthesis.shared.pooled.part import ending_part
        from prism_resilience.synthesis.shared.pooled.staying import solve_pooled, viable_destinations

        layout = self._oracle.layout
        with phase("unfold", self._seconds):
            part = ending_part(layout, promise.requirements)
            size = part.size
        with phase("viability", self._seconds):
            destinations = viable_destinations(part, goal)
            if destinations is None:
                feasibility = shared_limits.feasibility(layout, goal, is_refuted=True)
                return Answer(what_fails(feasibility, promise.requirements), *size)
        found = solve_pooled(destinations, goal, self._unfoldings.limit, self._seconds)
        solved = Solved(found.scheduler, found.evaluation, found.upper_bound, stopped_early=found.stopped_early)
        return Answer(solved, *size)
