"""Solves the discrete models that stand for a continuous-time one, by whichever engine suits their size."""

import warnings
from dataclasses import dataclass, field, replace
from fractions import Fraction

from prism_resilience.errors import ResilienceWarning
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import UniformisedModel, counting
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.synthesis.combinations import DEFAULT_ENGINE
from prism_resilience.synthesis.limits import Bottleneck
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solver import DiscreteSolver, Effort, Feasible, Infeasible


@dataclass(frozen=True)
class Backend:
    """The engine and the limit that were asked for, and the time that each phase has taken."""

    engine: str = DEFAULT_ENGINE
    given_limit: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    real_clock: bool = False
    """Whether schedulers read the real spent cost. If not, they count ticks."""

    @property
    def limit(self) -> int:
        return self.given_limit or MAX_UNFOLDED

    def router(self, model: RepairModel) -> Router:
        return Router(model, self.given_limit, self.seconds, self.engine)

    def counting(self, timed: TimedModel, tick_rate: Fraction, promise: Promise) -> UniformisedModel:
        return counting(timed, tick_rate, promise.bound, self.limit)

    def solve(self, uniformised: UniformisedModel, promise: Promise, gap: float | None) -> Feasible | Infeasible:
        """Its upper bounds hold for the real model only if no choice depends on the clock."""
        found = self._solver(uniformised.model).solve(uniformised.posed(promise), gap)
        if isinstance(found, Infeasible):
            return in_source(found.obstacle, uniformised, found.effort)
        return replace(found, uniformised=uniformised, warm_start=None)

    def solve_quietly(self, model: RepairModel, promise: Promise, gap: float | None) -> Feasible | Infeasible:
        """For a model that only bounds the answer, whose states and ties mean nothing to the user."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResilienceWarning)
            return self._solver(model).solve(promise, gap)

    def _solver(self, model: RepairModel) -> DiscreteSolver:
        return DiscreteSolver(self.router(model))


def in_source(obstacle: Bottleneck, uniformised: UniformisedModel, effort: Effort | None) -> Infeasible:
    path = uniformised.in_source(obstacle.path)
    highest = obstacle.highest or obstacle.best_threshold
    return Infeasible(replace(obstacle, error=path[-1], path=path), highest, effort)
