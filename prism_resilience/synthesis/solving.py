"""From an unfolded model to a checked optimal scheduler, or to the reason why there is none."""

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import PrecisionError, SolverError
from prism_resilience.model.repair import RepairModel
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import Unfolding, unfold
from prism_resilience.numeric.arithmetic import tolerances
from prism_resilience.numeric.arrays import Ints, Number
from prism_resilience.numeric.long_run import LongRun
from prism_resilience.numeric.memory import release_memory
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation, UndecidedError
from prism_resilience.scheduler.shortfall import shortfall_of
from prism_resilience.scheduler.unfolded.blocks import average_in_blocks
from prism_resilience.scheduler.unfolded.decisions import Decisions
from prism_resilience.synthesis import per_error, pooled
from prism_resilience.synthesis.combinations import LP, PER_ERROR, check_combination, features_of
from prism_resilience.synthesis.goal import FULL_ACCURACY, Goal
from prism_resilience.synthesis.limits import Obstacle, at_each_error, what_fails
from prism_resilience.synthesis.per_error.gain import Estimate
from prism_resilience.synthesis.per_error.viability import Viability, assess, largest_part
from prism_resilience.synthesis.pooled import limits as pooled_limits
from prism_resilience.synthesis.rounding import check_thresholds, warn_of_tie

__all__ = [
    "Obstacle",
    "Solution",
    "WarmStart",
    "can_keep",
    "check_engine",
    "solve",
    "unconstrained_availability",
]

WarmStart = Estimate
_OPTIMUM = Goal(FULL_ACCURACY, is_default=True)


@dataclass(frozen=True, eq=False)
class Solution:
    decisions: Decisions
    evaluation: Evaluation
    """From the self-check."""
    warm_start: WarmStart | None
    """Speeds up a solve of the same model with a nearby bound or threshold."""
    approached: Number | None = None
    """A pooled optimum that the scheduler only comes near to."""

    @property
    def upper_bound(self) -> Number:
        return self.evaluation.availability if self.approached is None else self.approached


def check_engine(engine: str, exact: bool) -> None:  # MOVED to combinations.check_combination
    check_combination(features_of(engine, exact))


def solve(
    unfolding: Unfolding,
    asked: Promise | Requirement,
    *,
    engine: str = PER_ERROR,
    start: WarmStart | None = None,
    seconds: dict[str, float] | None = None,
    goal: Goal = _OPTIMUM,
) -> Solution | Obstacle:
    """The optimal resilient scheduler. `unfolding` is for the promise's reach. Times each phase in `seconds`.

    The gap of `goal` only says how near to come to a pooled optimum that no scheduler attains.
    """
    seconds = {} if seconds is None else seconds
    exact = unfolding.model.exact
    promise = as_promise(asked)
    check_combination(features_of(engine, exact, promise))
    if not exact:
        check_thresholds(promise)
    if promise.pooled:
        return _solve_pooled(unfolding, promise, seconds, goal)
    with phase("viability", seconds):
        viability = assess(unfolding, promise)
        if not viability.resilient:
            return what_fails(at_each_error(partial(largest_part, unfolding)), promise.requirements)
    with phase("solve", seconds):
        if engine == LP:
            from prism_resilience.synthesis.lp import optimal_decisions

            decisions, claimed = optimal_decisions(viability)
            start = None
            tied = viability.tied
            run = None
            simpler = None
        else:
            decisions, claimed, start, tied, run, simpler = per_error.optimise(viability, start, simplify=True)
    if not exact:
        _warn_of_ties(viability, tied)
    del viability
    with phase("self-check", seconds):
        release_memory(unfolding.nodes)
        if simpler is not None:
            with suppress(SolverError):
                return Solution(simpler, self_check(simpler, promise, claimed, run), start)
        return Solution(decisions, self_check(decisions, promise, claimed, run), start)


def _solve_pooled(unfolding: Unfolding, promise: Promise, seconds: dict[str, float], goal: Goal) -> Solution | Obstacle:
    with phase("solve", seconds):
        found = pooled.optimise(unfolding, promise, None if goal.is_default else goal.gap)
        if found is None:
            return what_fails(pooled_limits.feasibility(unfolding), promise.requirements)
    with phase("self-check", seconds):
        return Solution(
            found.decisions, self_check(found.decisions, promise, found.availability), None, found.upper_bound
        )


def can_keep(unfolding: Unfolding, promise: Promise) -> bool:
    """Whether a resilient scheduler exists."""
    return pooled_limits.can_keep(unfolding, promise) if promise.pooled else assess(unfolding, promise).resilient


def unconstrained_availability(model: RepairModel) -> Number:
    """The best availability with no requirement on repairs: that of the same model without errors."""
    vacuous = Requirement(Fraction(0), Fraction(1))
    careless = unfold(replace(model, error=np.zeros_like(model.error)), vacuous.bound)
    optimum = per_error.optimise(assess(careless, vacuous))
    best = self_check(optimum.decisions, vacuous, optimum.availability).availability
    return (
        best if model.exact else shortfall_of(model, best, partial(average_in_blocks, optimum.decisions)).availability
    )


def self_check(
    decisions: Decisions, asked: Promise | Requirement, claimed: Number, guess: LongRun | None = None
) -> Evaluation:
    """Evaluate a scheduler afresh, and fail unless it is resilient and achieves what its engine claims."""
    model = decisions.unfolding.model
    try:
        evaluation = evaluate(decisions, asked, guess)
    except UndecidedError as gap:
        raise SolverError(f"the self-check failed: {gap}") from None
    failure = SolverError if model.exact else PrecisionError
    for i in np.flatnonzero(evaluation.failing(asked))[:1]:
        worst = evaluation.outcomes[int(np.argmin([slack[i] for slack in evaluation.slacks(asked)]))].judged
        fate = f"is on time with probability {float(worst.on_time[i])!r}" if evaluation.ends[i] else "may never end"
        raise failure(f"the self-check failed: the repair at {model.space.describe(evaluation.errors[i])} {fate}")
    if not abs(evaluation.availability - claimed) <= tolerances(model.payoff).check * max(
        model.largest_payoff, abs(claimed)
    ):
        achieved = float(evaluation.availability)
        raise failure(f"the self-check failed: the scheduler achieves {achieved!r}, not {float(claimed)!r}")
    return evaluation


def _warn_of_ties(viability: Viability, errors: Ints) -> None:
    # Threshold 1 leaves no slack either, and no doubt.
    errors = errors[~(viability.part.applies[errors] & (viability.part.constraints.budget == 0)).any(axis=1)]
    warn_of_tie(viability.unfolding.model, viability.unfolding.state[errors])
