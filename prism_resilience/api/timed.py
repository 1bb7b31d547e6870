"""What the verbs do in continuous time, where the engines work on twins of the model."""

from collections.abc import Callable
from functools import partial

from prism_resilience.api.figures import attainable, availability_fields, exactly, lowest_chance
from prism_resilience.api.negotiation import negotiated
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import requirement_results
from prism_resilience.api.results import Synthesis, obstacle_from
from prism_resilience.api.scheduler import Scheduler
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.synthesis.timed.limits import best_threshold, can_keep
from prism_resilience.synthesis.timed.solving import TimedObstacle, solve_timed
from prism_resilience.synthesis.timed.twins import Engines


def engines_of(problem: Problem) -> Engines:
    return Engines(
        problem.options.engine, None if problem.options.max_unfolded is None else problem.limit, problem.seconds
    )


def threshold_range(problem: Problem, promise: Promise) -> tuple[Number, Number]:
    """For the first requirement, while the others hold: a threshold that can be met, and one above which none can."""
    timed = problem.timed
    engines = engines_of(problem)
    others = promise.requirements[1:]
    if others and not can_keep(timed, Promise(others, promise.pooled), engines):
        return 0, 0
    blocked = best_threshold(timed, promise, engines)
    return (blocked.found.best_threshold, blocked.highest) if blocked else (1, 1)


def timed_answer(problem: Problem, asked: Promise | Requirement, result: Callable[..., Synthesis]) -> Synthesis:
    """`result` has the fields that do not depend on the answer."""
    engines = engines_of(problem)
    found = solve_timed(problem.timed, as_promise(asked), problem.gap, engines)
    result = partial(result, unfolded_states=engines.size[0], unfolded_transitions=engines.size[1])
    if isinstance(found, TimedObstacle):
        best = found.found.best_threshold
        promise = as_promise(asked)
        obstacle = obstacle_from(found.found, problem.built.space, promise.pooled)
        return result(
            resilient=False,
            availability=None,
            min_repair_probability=None,
            best_threshold=attainable(best),
            best_threshold_exact=exactly(best, problem.exact),
            threshold_upper_bound=max(attainable(best), float(found.highest)),
            obstacle=negotiated(obstacle, found.found, promise, None),
        )
    twin = found.twin
    evaluation = found.evaluation
    controlled = Controlled.of(twin, problem.selection, found.posed, found.form, evaluation)
    return result(
        resilient=True,
        **availability_fields(controlled, found.upper_bound),
        min_repair_probability=lowest_chance(evaluation),
        errors_reached=len(evaluation.errors),
        requirements=requirement_results(as_promise(asked), evaluation),
        tick_rate=None if twin.tick_rate is None else float(twin.tick_rate),
        scheduler=Scheduler(controlled),
    )
