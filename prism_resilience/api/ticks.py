"""The scheduler with ticks that stands in for one with a real clock, in an export that is a chain."""

import warnings
from dataclasses import replace

from prism_resilience.analysis.applying import apply_in_time
from prism_resilience.api.display import show_amount
from prism_resilience.errors import InputError, ResilienceWarning
from prism_resilience.files import AnyPath
from prism_resilience.model.timed.model import TimedModel
from prism_resilience.model.timed.uniformised import tick_rate_from
from prism_resilience.numerals import numeral
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.files import SUGGESTED_TICKS, RuleFile
from prism_resilience.scheduler.rules.stating import as_rules
from prism_resilience.synthesis.combinations import Combinable, check_combination
from prism_resilience.synthesis.solver import Infeasible
from prism_resilience.synthesis.timed.backend import Backend
from prism_resilience.synthesis.timed.solver import TimedSolver


def with_ticks(real: Controlled) -> Controlled:
    """The same rules with a tick rate, if it came from rules, and otherwise the best scheduler that counts ticks."""
    assert real.scheduler.clock.uniformised is not None
    timed = real.scheduler.clock.uniformised.timed
    with warnings.catch_warnings(action="ignore", category=ResilienceWarning):
        ticking = _same_rules(real, timed) if real.stated else _solved(real, timed)
    return replace(ticking, vary=real.vary)


def warn_of_ticks(path: AnyPath, real: Controlled, ticking: Controlled) -> None:
    if not (real.scheduler.reads_cost or real.scheduler.plans > 1) and real.stated:
        return
    rate = ticking.scheduler.clock.tick_rate
    which = "these rules" if real.stated else "the best scheduler that was found"
    clock = f"random ticks, {numeral(rate)} to a unit of cost" if rate else "no clock"
    warnings.warn(
        f"{path}: a chain cannot hold a real clock, so this is the model under {which} with {clock}. "
        f"That is {_figures(ticking)}. On the real clock it is {_figures(real)}",
        ResilienceWarning,
        stacklevel=3,
    )


def _figures(controlled: Controlled) -> str:
    verdict = "NOT resilient" if controlled.evaluation.failing(controlled.promise).any() else "resilient"
    return f"{verdict}, with availability {show_amount(controlled.availability)}"


def _same_rules(real: Controlled, timed: TimedModel) -> Controlled:
    rules = as_rules(real.stated)
    ticks = SUGGESTED_TICKS / float(real.bound or 1) if real.scheduler.reads_cost else 0
    rules = replace(rules, settings=replace(rules.settings, tick_rate=tick_rate_from(timed, ticks)))
    return apply_in_time(RuleFile(rules), timed, real.selection, real.promise, Backend().limit)


def _solved(real: Controlled, timed: TimedModel) -> Controlled:
    if real.vary:
        check_combination({Combinable.VARY, Combinable.TICKS})
    found = TimedSolver(timed, Backend(real_clock=False)).solve(real.promise, None)
    if isinstance(found, Infeasible):
        raise InputError("a chain cannot hold a real clock, and no scheduler with ticks keeps the promise")
    assert found.uniformised is not None
    return Controlled.of(found.uniformised, real.selection, found.posed, found.form, found.evaluation)
