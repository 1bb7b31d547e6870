"""What --max-rules does to a synthesis."""

from collections.abc import Iterable
from dataclasses import replace

from prism_resilience.api.arguments import read_count
from prism_resilience.api.curve import curve_of
from prism_resilience.api.problem import Problem
from prism_resilience.api.results import Synthesis, promise_of, scheduler_fields
from prism_resilience.api.scheduler import controlled_by
from prism_resilience.errors import InputError
from prism_resilience.progress import phase
from prism_resilience.runbook.style import Style, read_observed
from prism_resilience.scheduler.rules.sentences import by_action, how_to_read, sentences


def read_style(
    max_rules: object, observe: str | Iterable[str] | None, no_coins: bool, problem: Problem
) -> Style | None:
    """None if no runbook is asked for. This builds nothing."""
    if not isinstance(no_coins, bool):
        raise InputError(f"no_coins must be True or False, not {no_coins!r}")
    if max_rules is None:
        for flag, is_given in (("--observe", observe is not None), ("--no-coins", no_coins)):
            if is_given:
                raise InputError(f"{flag} is for the rules of a runbook; add --max-rules, as in --max-rules 10")
        return None
    observed = None if observe is None else read_observed(observe, problem.program)
    return Style(
        read_count(max_rules, "--max-rules"), not no_coins, observed, real_clock=problem.options.has_real_clock
    )


def within_rules(optimum: Synthesis, style: Style, problem: Problem) -> Synthesis:
    """The result for the best scheduler that is found with at most so many rules. `upper_bound` stays as it is."""
    if optimum.scheduler is None or optimum.upper_bound is None:
        return replace(optimum, max_rules=style.most)
    from prism_resilience.runbook.shortening import shorten

    with phase("rules", problem.seconds):
        controlled, rules, optimal, draws = shorten(controlled_by(optimum.scheduler), style, problem.limit)
    said = sentences(rules, controlled)
    return replace(
        optimum,
        **scheduler_fields(controlled, promise_of(optimum)),
        upper_bound=max(controlled.availability, optimum.upper_bound),
        max_rules=style.most,
        rule_count=len(rules) + draws,
        sentences=None if draws else tuple(said[place].text for place in by_action(said)),
        _how_to_read=how_to_read(said),
        optimal_rule_count=optimal,
        curve=curve_of(controlled.curve),
    )
