"""Solves discrete twins, by whichever engine suits their size."""

import warnings
from dataclasses import dataclass, field, replace
from fractions import Fraction

from prism_resilience.errors import ResilienceWarning
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.twin import Twin, counting
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.shared.plans import SharedPlans
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis.limits import Obstacle
from prism_resilience.synthesis.routing import Router, Solved


@dataclass(frozen=True, eq=False)
class TimedSolution:
    twin: Twin
    posed: Promise
    form: Decisions | SharedPlans
    evaluation: Evaluation
    upper_bound: Number
    """No resilient scheduler does better, even if it sees the clock."""


@dataclass(frozen=True)
class TimedObstacle:
    found: Obstacle
    """In the source's states. Its best threshold can be met."""
    highest: Number
    """No threshold above this can be met, even by a scheduler that sees the clock."""


@dataclass
class Engines:
    """How twins are solved, and what that has taken."""

    engine: str = "decomposed"
    given_limit: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    size: tuple[int, int] = (0, 0)
    """The unfolded states and transitions of the latest twin."""

    @property
    def limit(self) -> int:
        return self.given_limit or MAX_UNFOLDED

    def router(self, model: RepairModel) -> Router:
        return Router(model, self.given_limit, self.seconds)

    def counting(self, timed: TimedModel, tick_rate: Fraction, promise: Promise) -> Twin:
        return counting(timed, tick_rate, promise.bound, self.limit)

    def outcome(self, twin: Twin, promise: Promise, gap: float | None) -> TimedSolution | TimedObstacle:
        """The optimum of a twin. Its upper bounds hold for the real model only if no choice depends on the clock."""
        posed = twin.posed(promise)
        found, states, transitions = self.router(twin.model).solve(posed, gap, self.engine)
        self.size = states, transitions
        if isinstance(found, Obstacle):
            return TimedObstacle(in_source(found, twin), found.best_threshold)
        return TimedSolution(twin, posed, found.form, found.evaluation, found.upper_bound)

    def solve_quietly(self, model: RepairModel, promise: Promise, gap: float | None) -> Solved | Obstacle:
        """For a twin that only bounds the answer, whose states and ties mean nothing to the user."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResilienceWarning)
            return self.router(model).solve(promise, gap, self.engine).outcome


def in_source(found: Obstacle, twin: Twin) -> Obstacle:
    path = twin.in_source(found.path)
    return replace(found, error=path[-1], path=path)
