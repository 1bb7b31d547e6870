"""Finds out what a scheduler does, which errors bind it, and what its resilience costs."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Unpack

import numpy as np

from prism_resilience.analysis.frequencies import Occurrences, occurrences
from prism_resilience.analysis.rule_shares import busiest_first, shares
from prism_resilience.analysis.timeline import legend, timeline
from prism_resilience.api.arguments import Amount
from prism_resilience.api.curve import RuleList, curve_of
from prism_resilience.api.explanation import MOST_RULES, Explanation, Outline, Rule
from prism_resilience.api.failures import error_results, worst_first
from prism_resilience.api.figures import amount, lowest_chance
from prism_resilience.api.given import control, input_files
from prism_resilience.api.model import Model
from prism_resilience.api.options import Keywords, read_options
from prism_resilience.api.outputs import Outputs
from prism_resilience.api.promises import binds, promise_fields
from prism_resilience.api.scheduler import Scheduler, checked_exports
from prism_resilience.errors import LimitError, PrecisionError, ResilienceError, ResilienceWarning
from prism_resilience.files import AnyPath
from prism_resilience.model.requirement import Promise, Requirement
from prism_resilience.model.unfolding import IDLE, LATE
from prism_resilience.numeric.arithmetic import FLOATING
from prism_resilience.numeric.arrays import Mask
from prism_resilience.progress import report
from prism_resilience.runbook.shortening import glance
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.rules.learning import Cases, LearntRule
from prism_resilience.scheduler.situations import Situations
from prism_resilience.synthesis.routing import Router
from prism_resilience.synthesis.solving import Obstacle, unconstrained_availability

_OUTLINE_RULES = 12
_KEPT = 100
"""How many coins and errors a result lists."""
_SAMPLE = 300_000
"""The cases within the bound from which the outline of a large scheduler is drawn."""
_SHORT = 5
"""The rules that need no shortening."""
_LISTED_TREES = 200
"""A large scheduler's exact rules are listed if its states use the memory in no more ways than this."""


def explain(
    model: Model | AnyPath,
    scheduler: Scheduler | AnyPath,
    bound: Amount | None = None,
    threshold: Amount | None = None,
    *,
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
    options = read_options(keywords, bound=bound, threshold=threshold, exact=exact, max_unfolded=max_unfolded)
    controlled = control(model, scheduler, options)
    outputs = Outputs()
    outputs.export(Scheduler(controlled), exports)
    return outputs.deliver(explanation_of(controlled))


def explanation_of(controlled: Controlled) -> Explanation:
    evaluation = controlled.evaluation
    promise = controlled.promise
    twin = controlled.scheduler.clock.twin
    report("Finding the best availability with no requirement")
    unconstrained = unconstrained_availability(controlled.repair)
    report("Finding rules")
    cases = Cases(controlled)
    listed = not controlled.scheduler.is_large or len(cases.by_state[2]) <= _LISTED_TREES
    learnt, draws = (cases.rules(), _rules(cases.draws())) if listed else ([], ())
    report("Finding how often each rule decides")
    met = occurrences(controlled.scheduler)
    rules = _by_frequency(learnt, controlled, met, cases.at)
    drawing = _drawing(controlled, cases)
    share = 1.0
    if controlled.scheduler.is_large:
        sample, share = controlled.scheduler.sampled_table(_SAMPLE)
        cases = Cases(controlled, sample)
    tossed = np.flatnonzero(np.array([len(mix) > 1 for mix in cases.mixes], bool)[cases.label])
    coins = [LearntRule(cases.condition(case), cases.mixes[cases.label[case]], 1) for case in tossed[:_KEPT].tolist()]
    failing = worst_first(controlled)
    binding = np.setdiff1d(np.flatnonzero(binds(evaluation.slack(promise))), failing)
    fields = promise_fields(promise, evaluation)
    price = max(amount(unconstrained - evaluation.availability), 0.0)
    prices = [price] if promise.plain else _prices(controlled)
    fields["requirements"] = tuple(
        replace(each, price=own) for each, own in zip(fields["requirements"], prices, strict=True)
    )
    return Explanation(
        resilient=not len(failing),
        availability=controlled.availability,
        unconstrained_availability=max(amount(unconstrained), controlled.availability),
        price=price,
        min_repair_probability=lowest_chance(evaluation),
        **fields,
        assumed=controlled.assumed,
        rules=rules,
        plans=controlled.memory.plans,
        draws=draws,
        timeline=timeline(controlled, twin) if twin else (),
        legend=legend(controlled, twin) if twin else (),
        shares_simulated=met.simulated,
        outline=_outline(cases, controlled, met, share < 1) if len(rules) > MOST_RULES or not listed else (),
        curve=() if len(failing) else _curve(controlled, met, len(rules)),
        curve_is_quick=not controlled.curve,
        coins=_rules([*drawing, *coins][:_KEPT]),
        coin_count=len(drawing) + round(np.where(cases.at.spent[tossed] >= 0, 1 / share, 1).sum()),
        binding_errors=error_results(controlled, binding[:_KEPT]),
        binding_count=len(binding),
        failing_errors=error_results(controlled, failing[:_KEPT]),
        failing_count=len(failing),
        error_count=len(evaluation.errors),
        _promise=promise,
    )


def _prices(controlled: Controlled) -> list[float | None]:
    """Per requirement, the optimum without it less the optimum with it. None where either cannot be had."""
    promise = controlled.promise
    model = controlled.repair
    if controlled.scheduler.clock.accrues:
        return [None] * len(promise.requirements)

    def optimum(requirements: Sequence[Requirement]) -> float | None:
        nothing = Requirement(Fraction(0), Fraction(1, 2), errors=np.zeros_like(model.error))
        asked = Promise(tuple(requirements), promise.pooled) if requirements else Promise((nothing,))
        with suppress(ResilienceError), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResilienceWarning)
            found = Router(model).solve(asked).outcome
            return None if isinstance(found, Obstacle) else amount(found.evaluation.availability)
        return None

    report("Finding what each requirement takes")
    every = optimum(promise.requirements)
    prices = []
    for j in range(len(promise.requirements)):
        fewer = None if every is None else optimum(promise.requirements[:j] + promise.requirements[j + 1 :])
        gain = None if every is None or fewer is None else fewer - every
        prices.append(None if gain is None else gain * (gain > FLOATING.check * amount(model.largest_payoff)))
    return prices


def _rules(learnt: Sequence[LearntRule]) -> tuple[Rule, ...]:
    return tuple(Rule(when, {name: float(chance) for name, chance in mix}, cases) for when, mix, cases in learnt)


def _drawing(controlled: Controlled, cases: Cases) -> list[LearntRule]:
    """The errors that toss a coin between plans."""
    space = controlled.model.space
    return [
        LearntRule(space.describe(error).replace(", ", " & "), tuple((f"plan {k}", chance) for k, chance in coin), 1)
        for error, coin in zip(cases.drawn[0].tolist(), cases.drawn[1], strict=True)
        if len(coin) > 1
    ]


def _by_frequency(
    learnt: Sequence[LearntRule], controlled: Controlled, met: Occurrences, at: Situations, among: Mask | None = None
) -> tuple[Rule, ...]:
    """The rules for the cases `at`, each with its share, and a short list in the order to read it in."""
    often = shares(learnt, controlled, met, among) if learnt else []
    rules = [replace(rule, share=share) for rule, share in zip(_rules(learnt), often, strict=True)]
    if 1 < len(rules) <= MOST_RULES and not controlled.scheduler.is_large:
        return tuple(rules[place] for place in busiest_first(learnt, often, controlled, at))
    return tuple(rules)


def _outline(cases: Cases, controlled: Controlled, met: Occurrences, sampled: bool) -> tuple[Outline, ...]:
    """The part in which most is decided comes first."""
    parts = []
    spent = met.at.spent
    for name, part in cases.parts().items():
        if part.any():
            learnt, agreeing = cases.summary(part, _OUTLINE_RULES)
            among = {"idle": spent == IDLE, "repair": spent >= 0, "late": spent == LATE}[name]
            rules = _by_frequency(learnt, controlled, met, cases.at.take(part), among)
            parts.append(Outline(name, rules, int(part.sum()), agreeing, sampled and name == "repair"))
    return tuple(sorted(parts, key=lambda part: -sum(rule.share for rule in part.rules)))


def _curve(controlled: Controlled, met: Occurrences, rules: int) -> tuple[RuleList, ...]:
    """The lists that the search for this scheduler found, or else those of a quick one."""
    if controlled.curve or controlled.promise.pooled or controlled.scheduler.clock.twin:
        return curve_of(controlled.curve)
    with suppress(LimitError, PrecisionError):
        return curve_of(glance(controlled, met, rules) if rules > (1 if controlled.max_rules else _SHORT) else ())
    return ()
