"""The best resilient scheduler of a continuous-time model within a proven gap, or a proven "no".

Lumps alone need no clock, and neither does a best memoryless scheduler that keeps the promise: those answers are exact.
Otherwise the twin that counts ticks gives a scheduler, the one with foresight bounds all others, and both are refined
until they are close enough.
"""

import math
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import InputError, PrecisionError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.twin import Twin, clockless
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Number
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.storage import as_scheduler
from prism_resilience.synthesis.limits import Obstacle
from prism_resilience.synthesis.timed.memoryless import always, carefree
from prism_resilience.synthesis.timed.refinement import Refinement, Resolution
from prism_resilience.synthesis.timed.twins import Engines, TimedObstacle, TimedSolution, in_source

__all__ = ["TimedObstacle", "TimedSolution", "can_end", "refuse_exact", "solve_timed"]


def solve_timed(
    timed: TimedModel, promise: Promise, gap: float | None, engines: Engines
) -> TimedSolution | TimedObstacle:
    """`gap` is a share of the largest payoff."""
    twin = clockless(timed)
    if not timed.accrues:
        return engines.outcome(twin, promise, gap)
    place, ceiling = carefree(twin, engines)
    may_be_endless = True
    if not timed.has_lumps:
        decisions = always(twin, place, engines)
        with phase("self-check", engines.seconds):
            scheduler = as_scheduler(decisions, twin)
            posed = twin.posed(promise)
            evaluation = evaluate(scheduler, posed)
        _check_margin(twin, evaluation, posed)
        if not evaluation.failing(posed).any():
            _check_claim(twin, evaluation, ceiling)
            return TimedSolution(twin, posed, decisions, evaluation, evaluation.availability)
        if not timed.has_choices:
            found = worst_error(scheduler, evaluation, posed)
            return TimedObstacle(in_source(found, twin), found.best_threshold)
        may_be_endless = not evaluation.ends.all()
        del decisions, scheduler
    if may_be_endless and not can_end(twin, engines):
        return engines.outcome(twin, promise, gap)
    refuse_exact(timed)
    if ceiling is None:
        twin = engines.counting(timed, Resolution().tick_rate(timed, promise.bound), promise)
        return engines.outcome(twin, promise, gap)
    return Refinement(timed, promise, gap, float(ceiling), engines).run()


def can_end(clockless_twin: Twin, engines: Engines) -> bool:
    """Whether some scheduler ends all repairs with probability 1. On this twin they cost nothing."""
    return engines.router(clockless_twin.model).can_keep(Requirement(Fraction(0), Fraction(1, 2)))


def refuse_exact(timed: TimedModel) -> None:
    if timed.jumps.exact:
        raise InputError(
            "--exact cannot answer this: cost accrues at a rate, so the chance of being on time is a sum of "
            "exponentials, and here it shapes the answer, which is then no fraction. Leave out --exact. It works where "
            "the cost is in lumps alone, or is a rate alone and the best scheduler with no requirement keeps it"
        )


def worst_error(scheduler: Scheduler, evaluation: Evaluation, posed: Promise) -> Obstacle:
    """What stands in the way where there is nothing to choose."""
    broken = [j for j, slack in enumerate(evaluation.slacks(posed)) if (slack < -FLOATING.check).any()] or [0]
    counts, on_time, miss = evaluation.outcomes[broken[0]].judged
    # Where a class shares its chance, the error with the worst of its own is shown.
    own_miss = evaluation.outcomes[broken[0]].own.miss
    worst = int(np.lexsort((-own_miss, on_time, -miss, ~counts, evaluation.ends))[0])
    chance = attainable_chance(float(on_time[worst]), float(miss[worst])) if evaluation.ends[worst] else 0.0
    error = int(evaluation.errors[worst])
    path = scheduler.run_to(error).states
    return Obstacle(error, path, chance, bool(evaluation.ends[worst]), False, chance, (broken[0],))


def attainable_chance(on_time: float, miss: float) -> float:
    """The chance of being on time, rounded down where need be so that it can be met as a threshold."""
    chance = 1 - miss if miss < 0.5 else on_time
    while miss < 0.5 and float(1 - Fraction(repr(chance))) < miss * (1 - FLOATING.tie / 2):
        chance = math.nextafter(chance, 0)
    return chance


def _check_margin(twin: Twin, evaluation: Evaluation, posed: Promise) -> None:
    for slack, requirement in zip(evaluation.slacks(posed), posed.requirements, strict=True):
        if twin.model.exact and requirement.threshold < 1 and (np.abs(slack) <= FLOATING.check).any():
            raise InputError(
                "--exact cannot answer this: a chance of being on time is a sum of exponentials, and equals the "
                "threshold as far as floating point can tell. Leave out --exact, or move the threshold a little"
            )


def _check_claim(twin: Twin, evaluation: Evaluation, claimed: Number | None) -> None:
    allowed = FLOATING.check * float(twin.model.largest_payoff)
    if claimed is not None and not float(abs(evaluation.availability - claimed)) <= allowed:
        achieved = float(evaluation.availability)
        raise PrecisionError(f"the self-check failed: the scheduler achieves {achieved!r}, not {float(claimed)!r}")
