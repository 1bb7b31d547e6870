"""Finds out what a scheduler does, which errors bind it, and what its resilience costs."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Unpack

import numpy as np

from prism_resilience.analysis.applying import unposed
from prism_resilience.analysis.explanation import KEPT, describe
from prism_resilience.analysis.frequencies import Occurrences
from prism_resilience.analysis.outages import pays_uptime
from prism_resilience.analysis.timeline import legend, timeline
from prism_resilience.api.arguments import Amount
from prism_resilience.api.curve import RuleList, curve_of
from prism_resilience.api.explanation import Explanation
from prism_resilience.api.failures import error_results
from prism_resilience.api.figures import amount, lowest_chance
from prism_resilience.api.given import control, input_files
from prism_resilience.api.model import Model
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.outages import with_repair_figures
from prism_resilience.api.outputs import Outputs
from prism_resilience.api.promises import binds, promise_fields
from prism_resilience.api.scheduler import Scheduler, checked_exports
from prism_resilience.errors import LimitError, PrecisionError, ResilienceError, ResilienceWarning
from prism_resilience.files import AnyPath
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.progress import report
from prism_resilience.runbook.shortening import quick_curve
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.rules.sentences import is_runbook
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solver import DiscreteSolver, Feasible, Solver
from prism_resilience.synthesis.solving import unconstrained_availability

_SHORT = 5
"""The rules that need no shortening."""


def explain(
    model: Model | AnyPath,
    scheduler: Scheduler | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
    clock: str | None = None,
    exact: bool | None = None,
    export: AnyPath | Iterable[AnyPath] = (),
    max_unfolded: int | None = None,
    **keywords: Unpack[Keywords],
) -> Explanation:
    """What a scheduler does, as rules in the model's own terms; where it tosses coins; which errors bind the
    requirement; and how much availability the requirement costs. Print the result to read it.

    The arguments are those of `verify`. `export="rules.toml"` writes the exact rules.
    """
    exports = checked_exports(export, *input_files(model, scheduler))
    options = read_options(
        keywords, bound=bound, threshold=threshold, exact=exact, max_unfolded=max_unfolded, clock=clock
    )
    controlled = control(model, scheduler, options)
    outputs = Outputs()
    outputs.export(Scheduler(controlled), exports)
    return outputs.deliver(explanation_of(controlled))


def explanation_of(controlled: Controlled) -> Explanation:
    evaluation = controlled.evaluation
    promise = controlled.promise
    report("Finding the best availability with no requirement")
    unconstrained = unconstrained_availability(controlled.repair)
    described = describe(controlled)
    failing = evaluation.worst_first(promise)
    binding = np.setdiff1d(np.flatnonzero(binds(evaluation.slack(promise))), failing)
    fields = promise_fields(promise, evaluation)
    price = max(amount(unconstrained - evaluation.availability), 0.0)
    prices = [price] if promise.plain else _prices(controlled)
    measured = with_repair_figures(fields["requirements"], controlled)
    fields["requirements"] = tuple(replace(each, price=own) for each, own in zip(measured, prices, strict=True))
    return Explanation(
        resilient=not len(failing),
        availability=controlled.availability,
        unconstrained_availability=max(amount(unconstrained), controlled.availability),
        price=price,
        min_repair_probability=lowest_chance(evaluation),
        **fields,
        assumed=controlled.assumed,
        rules=described.rules,
        plans=controlled.memory.plans,
        draws=described.draws,
        timeline=timeline(controlled),
        legend=legend(controlled),
        shares_simulated=described.occurrences.simulated,
        outline=described.outline,
        curve=() if len(failing) else _curve(controlled, described.occurrences, len(described.rules)),
        curve_is_quick=not controlled.curve,
        coins=described.coins,
        coin_count=described.coin_count,
        binding_errors=error_results(controlled, binding[:KEPT]),
        binding_count=len(binding),
        failing_errors=error_results(controlled, failing[:KEPT]),
        failing_count=len(failing),
        error_count=len(evaluation.errors),
        _promise=promise,
        _is_runbook=is_runbook(controlled),
        _is_uptime=pays_uptime(controlled.repair),
    )


def _prices(controlled: Controlled) -> list[float | None]:
    """Per requirement, the optimum without it less the optimum with it. None where either cannot be had.

    Where cost accrues, both are for a real clock. A price that their gaps may account for is 0.
    """
    promise = controlled.promise
    clock = controlled.scheduler.clock
    solver: Solver = DiscreteSolver(Router(controlled.repair))
    if clock.uniformised and clock.accrues:
        from prism_resilience.synthesis.timed.backend import Backend
        from prism_resilience.synthesis.timed.solver import TimedSolver

        solver = TimedSolver(clock.uniformised.timed, Backend(real_clock=True))
        promise = unposed(promise, clock.uniformised)

    if controlled.scheduler.is_large and not clock.real:
        # Each optimum would take longer than the synthesis did, and a difference within their gaps would mean nothing.
        return [None] * len(promise.requirements)

    def optimum(requirements: tuple[Requirement, ...]) -> Feasible | None:
        nothing = Requirement(Fraction(0), Fraction(1, 2), errors=np.zeros_like(solver.model.error))
        asked = Promise(requirements, promise.pooled) if requirements else Promise((nothing,))
        with suppress(ResilienceError), warnings.catch_warnings(action="ignore", category=ResilienceWarning):
            found = solver.solve(asked, None)
            return found if isinstance(found, Feasible) else None
        return None

    def price(without: Feasible | None, every: Feasible) -> float | None:
        if without is None:
            return None
        higher = amount(without.evaluation.availability)
        gain = higher - amount(every.evaluation.availability)
        is_proven = not clock.accrues or higher > amount(every.upper_bound)
        return gain if is_proven and gain > FLOATING.check * amount(solver.model.largest_payoff) else 0.0

    report("Finding what each requirement takes")
    asked = promise.requirements
    if (every := optimum(asked)) is None:
        return [None] * len(asked)
    return [price(optimum(asked[:j] + asked[j + 1 :]), every) for j in range(len(asked))]


def _curve(controlled: Controlled, met: Occurrences, rules: int) -> tuple[RuleList, ...]:
    """The lists that the search for this scheduler found, or else those of a quick one."""
    if controlled.curve or controlled.scheduler.clock.uniformised:
        return curve_of(controlled.curve)
    with suppress(LimitError, PrecisionError):
        return curve_of(quick_curve(controlled, met, rules) if rules > (1 if controlled.max_rules else _SHORT) else ())
    return ()
