"""From an unfolded model to a checked optimal scheduler, or to the reason why there is none."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.child.calling import OutOfTime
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
from prism_resilience.synthesis.goal import Goal
from prism_resilience.synthesis.limits import Bottleneck, at_each_error, what_fails
from prism_resilience.synthesis.per_error.gain import Estimate
from prism_resilience.synthesis.per_error.viability import Viability, assess, largest_part
from prism_resilience.synthesis.pooled import limits as pooled_limits
from prism_resilience.synthesis.rounding import check_thresholds, warn_of_tie
from prism_resilience.synthesis.time_limit import NO_HURRY, NO_SCHEDULER, NO_VERDICT, check_time, out_of_time, until

__all__ = [
    "Bottleneck",
    "Solution",
    "WarmStart",
    "can_keep",
    "solve",
    "unconstrained_availability",
]

WarmStart = Estimate


@dataclass(frozen=True, eq=False)
class Solution:
    decisions: Decisions
    evaluation: Evaluation
    """From the self-check."""
    warm_start: WarmStart | None
    """Speeds up a solve of the same model with a nearby bound or threshold."""
    upper_bound: Number
    """It is above the availability only if time ran out, or for a pooled optimum that no scheduler attains."""
    stopped_early: bool = False


def solve(
    unfolding: Unfolding,
    asked: Promise | Requirement,
    *,
    engine: str = PER_ERROR,
    start: WarmStart | None = None,
    seconds: dict[str, float] | None = None,
    goal: Goal = NO_HURRY,
) -> Solution | Bottleneck:
    """The optimal resilient scheduler. `unfolding` is for the promise's reach. Times each phase in `seconds`.

    The gap of `goal` only says how near to come to a pooled optimum that no scheduler attains. Past its
    deadline, the best scheduler so far is checked and returned.
    """
    seconds = {} if seconds is None else seconds
    exact = unfolding.model.exact
    promise = as_promise(asked)
    check_combination(features_of(engine, exact, promise))
    if not exact:
        check_thresholds(promise)
    check_time(goal, NO_VERDICT)
    if promise.pooled:
        return _solve_pooled(unfolding, promise, seconds, goal)
    with phase("viability", seconds):
        viability = assess(unfolding, promise)
        if not viability.resilient:
            return what_fails(at_each_error(partial(largest_part, unfolding)), promise.requirements)
    check_time(goal, NO_SCHEDULER)
    if engine == LP:
        return _solve_by_lp(viability, seconds, goal)
    with phase("solve", seconds):
        found = per_error.optimise(viability, start, simplify=True, goal=goal)
    _warn_of_ties(viability, found.tied)
    del viability

    def checked(decisions: Decisions) -> Solution:
        evaluation = self_check(decisions, promise, found.availability, found.run)
        solution = Solution(decisions, evaluation, found.estimate, evaluation.availability)
        return solution if found.ceiling is None else _stopped_early(solution, found.ceiling)

    with phase("self-check", seconds):
        release_memory(unfolding.nodes)
        if found.simpler is not None:
            with suppress(SolverError):
                return checked(found.simpler)
        return checked(found.decisions)


def _solve_by_lp(viability: Viability, seconds: dict[str, float], goal: Goal) -> Solution:
    from prism_resilience.synthesis.lp import optimal_decisions

    try:
        with phase("solve", seconds), until(goal.deadline):
            decisions, claimed = optimal_decisions(viability)
    except OutOfTime:
        raise out_of_time(NO_SCHEDULER) from None
    _warn_of_ties(viability, viability.tied)
    with phase("self-check", seconds):
        evaluation = self_check(decisions, viability.promise, claimed)
    return Solution(decisions, evaluation, None, evaluation.availability)


def _solve_pooled(
    unfolding: Unfolding, promise: Promise, seconds: dict[str, float], goal: Goal
) -> Solution | Bottleneck:
    with phase("solve", seconds):
        found = pooled.optimise(unfolding, promise, goal)
        if found is None:
            return what_fails(pooled_limits.feasibility(unfolding), promise.requirements)
    with phase("self-check", seconds):
        evaluation = self_check(found.decisions, promise, found.availability)
        upper_bound = evaluation.availability if found.upper_bound is None else found.upper_bound
        solution = Solution(found.decisions, evaluation, None, upper_bound)
        return solution if found.ceiling is None else _stopped_early(solution, found.ceiling)


def _stopped_early(solution: Solution, ceiling: float) -> Solution:
    """With the engine's bound, or the availability with no requirement if that is lower."""
    model = solution.decisions.unfolding.model
    upper_bound = unconstrained_availability(model)
    if ceiling < math.inf:
        upper_bound = min(upper_bound, ceiling)
    upper_bound += tolerances(model.payoff).check * model.largest_payoff
    return replace(solution, upper_bound=max(upper_bound, solution.upper_bound), stopped_early=True)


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
    if viability.unfolding.model.exact:
        return
    # Threshold 1 leaves no slack either, and no doubt.
    errors = errors[~(viability.part.applies[errors] & (viability.part.constraints.budget == 0)).any(axis=1)]
    warn_of_tie(viability.unfolding.model, viability.unfolding.state[errors])
