"""The times in a list of rules, as its words have them: moved to where the true figures want them, and rounded."""

import re
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import floats
from prism_resilience.runbook.style import Thresholds, noticeable
from prism_resilience.runbook.tuning import Point, RuleFigures, Tuner, round_numbers
from prism_resilience.scheduler.controlled import Controlled, StatedRule


def with_best_thresholds(
    stated: Sequence[StatedRule],
    spent: str,
    evaluate: Callable[[Sequence[StatedRule]], Controlled | None],
    allowed: Thresholds,
    moving: bool,
) -> Controlled | None:
    """The scheduler that these rules state with the best round thresholds, if any are found to be resilient.

    With a real clock they are `moving` between the edges that the search had. Otherwise they are only rounded.
    """
    pattern = re.compile(rf"\b({spent}(?:>=|<))([\d.]+)(?![\d./e])")
    start = tuple(float(found[2]) for rule in stated for found in pattern.finditer(rule.when))

    def is_fleeting(rule: StatedRule) -> bool:
        limits = pattern.findall(rule.when)
        begins, ends = ([Fraction(text) for test, text in limits if test.endswith(sign)] for sign in (">=", "<"))
        return allowed.is_fleeting(begins, ends)

    @cache
    def controlled(point: Point) -> Controlled | None:
        texts = (numeral(Fraction(repr(value))) for value in point)
        moved = [rule._replace(when=pattern.sub(lambda it: it[1] + next(texts), rule.when)) for rule in stated]
        return None if any(map(is_fleeting, moved)) else evaluate(moved)

    first = controlled(start)
    if first is None:
        return None
    tolerance = noticeable(first.availability, float(first.repair.largest_payoff))
    bound = float(first.promise.bound)
    tuner = Tuner(lambda point: _figures(controlled(point)), [1e-4 * bound] * len(start), [2 * bound] * len(start))
    best: Point | None = start if is_resilient(first) else None
    if moving and start:
        known = np.array(allowed.edges, float)
        widths = np.diff(known)[np.searchsorted(known, start).clip(1, len(known) - 1) - 1]
        best = tuner.best(start, 1.5 * widths, tolerance / 20)
    return None if best is None else controlled(tuner.rounded(best, tolerance, round_numbers))


def is_resilient(controlled: Controlled) -> bool:
    return not controlled.evaluation.failing(controlled.promise).any()


def _figures(controlled: Controlled | None) -> RuleFigures | None:
    if controlled is None:
        return None
    evaluation = controlled.evaluation
    slack = np.ones((len(controlled.promise.requirements), controlled.repair.space.states))
    slack[:, evaluation.errors] = [floats(each) for each in evaluation.slacks(controlled.promise)]
    return RuleFigures(
        float(evaluation.availability), slack[:, controlled.repair.error].ravel(), is_resilient(controlled)
    )
