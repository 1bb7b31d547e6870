"""The best resilient scheduler of a continuous-time model within a proven gap, or a proven "no".

Lumps alone need no clock, and neither does a best memoryless scheduler that keeps the promise: those answers are exact.
Otherwise `real_clock` takes over or, for schedulers that count ticks, `refinement`.
"""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_resilience.analysis.evaluation import evaluate
from prism_resilience.errors import InputError, PrecisionError
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import UniformisedModel, clockless
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Number
from prism_resilience.progress import phase
from prism_resilience.scheduler.evaluation import Evaluation
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.storage import as_scheduler
from prism_resilience.synthesis.combinations import DEFAULT_ENGINE, PER_ERROR
from prism_resilience.synthesis.limits import Bottleneck, attainable_chance
from prism_resilience.synthesis.solver import Effort, Feasible, Infeasible
from prism_resilience.synthesis.timed.backend import Backend, in_source
from prism_resilience.synthesis.timed.memoryless import always, best_unconstrained
from prism_resilience.synthesis.timed.real_clock import RealClockSearch, advice_without_choices
from prism_resilience.synthesis.timed.refinement import Refinement, TickResolution


def solve_timed(timed: TimedModel, promise: Promise, gap: float | None, backend: Backend) -> Feasible | Infeasible:
    """`gap` is a share of the largest payoff."""
    uniformised = clockless(timed)
    if not timed.accrues:
        return backend.solve(uniformised, promise, gap)
    place, ceiling = best_unconstrained(uniformised, backend)
    may_be_endless = True
    if not timed.has_lumps:
        decisions = always(uniformised, place, backend)
        with phase("self-check", backend.seconds):
            scheduler = as_scheduler(decisions, uniformised)
            posed = uniformised.posed(promise)
            evaluation = evaluate(scheduler, posed)
        _check_margin(uniformised, evaluation, posed)
        # One plan for all errors is an answer of every engine.
        engine = PER_ERROR if backend.engine == DEFAULT_ENGINE else backend.engine
        effort = Effort(engine, decisions.unfolding.nodes, len(decisions.unfolding.mdp.target))
        if not evaluation.failing(posed).any():
            _check_claim(uniformised, evaluation, ceiling)
            return Feasible(decisions, evaluation, evaluation.availability, posed, effort, uniformised)
        if not timed.has_choices:
            blocked = in_source(worst_error(scheduler, evaluation, posed), uniformised, effort)
            return replace(blocked, advice=advice_without_choices(timed, promise, backend))
        may_be_endless = not evaluation.ends.all()
        del decisions, scheduler
    if may_be_endless and not can_end(uniformised, backend):
        return backend.solve(uniformised, promise, gap)
    refuse_exact(timed)
    if backend.real_clock:
        return RealClockSearch(timed, promise, backend).solve(gap, None if ceiling is None else float(ceiling))
    if ceiling is None:
        uniformised = backend.counting(timed, TickResolution().tick_rate(timed, promise.bound), promise)
        return backend.solve(uniformised, promise, gap)
    return Refinement(timed, promise, gap, float(ceiling), backend).run()


def can_end(jumps: UniformisedModel, backend: Backend) -> bool:
    """Whether some scheduler ends all repairs with probability 1. In the chain of jumps they cost nothing."""
    return backend.router(jumps.model).can_keep(Requirement(Fraction(0), Fraction(1, 2)))


def refuse_exact(timed: TimedModel) -> None:
    if timed.jumps.exact:
        raise InputError(
            "--exact cannot answer this: cost accrues at a rate, so the chance of being on time is a sum of "
            "exponentials, and here it shapes the answer, which is then no fraction. Leave out --exact. It works where "
            "the cost is in lumps alone, or is a rate alone and the best scheduler with no requirement keeps it"
        )


def worst_error(scheduler: Scheduler, evaluation: Evaluation, posed: Promise) -> Bottleneck:
    """What stands in the way where there is nothing to choose."""
    broken = [j for j, slack in enumerate(evaluation.slacks(posed)) if (slack < -FLOATING.check).any()] or [0]
    counts, on_time, miss = evaluation.outcomes[broken[0]].judged
    # Where a class shares its chance, the error with the worst of its own is shown.
    own_miss = evaluation.outcomes[broken[0]].own.miss
    worst = int(np.lexsort((-own_miss, on_time, -miss, ~counts, evaluation.ends))[0])
    chance = attainable_chance(float(miss[worst])) if 0 < miss[worst] < 0.5 else float(on_time[worst])
    if not evaluation.ends[worst]:
        chance = 0.0
    error = int(evaluation.errors[worst])
    path = scheduler.run_to(error).states
    return Bottleneck(error, path, chance, bool(evaluation.ends[worst]), False, chance, (broken[0],))


def _check_margin(uniformised: UniformisedModel, evaluation: Evaluation, posed: Promise) -> None:
    for slack, requirement in zip(evaluation.slacks(posed), posed.requirements, strict=True):
        if uniformised.model.exact and requirement.threshold < 1 and (np.abs(slack) <= FLOATING.check).any():
            raise InputError(
                "--exact cannot answer this: a chance of being on time is a sum of exponentials, and equals the "
                "threshold as far as floating point can tell. Leave out --exact, or move the threshold a little"
            )


def _check_claim(uniformised: UniformisedModel, evaluation: Evaluation, claimed: Number | None) -> None:
    allowed = FLOATING.check * float(uniformised.model.largest_payoff)
    if claimed is not None and not float(abs(evaluation.availability - claimed)) <= allowed:
        achieved = float(evaluation.availability)
        raise PrecisionError(f"the self-check failed: the scheduler achieves {achieved!r}, not {float(claimed)!r}")
