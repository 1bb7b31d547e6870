"""What --max-rules does to a synthesis."""

from dataclasses import replace

from prism_resilience.api.arguments import read_count
from prism_resilience.api.curve import curve_of
from prism_resilience.api.figures import availability_fields, lowest_chance
from prism_resilience.api.problem import Problem
from prism_resilience.api.promises import requirement_results
from prism_resilience.api.results import Synthesis, promise_of
from prism_resilience.api.scheduler import Scheduler, controlled_by
from prism_resilience.errors import InputError
from prism_resilience.progress import phase


def read_max_rules(given: object, problem: Problem) -> int:
    """Call it before the long work."""
    most = read_count(given, "--max-rules")
    if problem.options.pooled:
        raise InputError("--max-rules does not work with --pooled. It keeps the promise at each error.")
    return most


def within_rules(optimum: Synthesis, most: int, problem: Problem) -> Synthesis:
    """The result for the best scheduler that is found with at most so many rules. `upper_bound` stays as it is."""
    if optimum.scheduler is None or optimum.upper_bound is None:
        return replace(optimum, max_rules=most)
    from prism_resilience.runbook.shortening import shorten

    with phase("rules", problem.seconds):
        controlled, count, optimal = shorten(controlled_by(optimum.scheduler), most, problem.limit)
    evaluation = controlled.evaluation
    return replace(
        optimum,
        **availability_fields(controlled),
        upper_bound=max(controlled.availability, optimum.upper_bound),
        min_repair_probability=lowest_chance(evaluation),
        errors_reached=len(evaluation.errors),
        requirements=requirement_results(promise_of(optimum), evaluation),
        max_rules=most,
        rule_count=count,
        optimal_rule_count=optimal,
        curve=curve_of(controlled.curve),
        scheduler=Scheduler(controlled),
    )
