"""What --max-rules does to a synthesis."""

from dataclasses import replace

from prism_resilience.api.curve import curve_of
from prism_resilience.api.problem import Problem
from prism_resilience.api.results import Synthesis, promise_of, scheduler_fields
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.progress import phase


def within_rules(optimum: Synthesis, most: int, problem: Problem) -> Synthesis:
    """The result for the best scheduler that is found with at most so many rules. `upper_bound` stays as it is."""
    if optimum.scheduler is None or optimum.upper_bound is None:
        return replace(optimum, max_rules=most)
    from prism_resilience.runbook.shortening import shorten

    with phase("rules", problem.seconds):
        controlled, count, optimal = shorten(controlled_by(optimum.scheduler), most, problem.limit)
    return replace(
        optimum,
        **scheduler_fields(controlled, promise_of(optimum)),
        upper_bound=max(controlled.availability, optimum.upper_bound),
        max_rules=most,
        rule_count=count,
        optimal_rule_count=optimal,
        curve=curve_of(controlled.curve),
    )
