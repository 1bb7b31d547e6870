"""Holds Storm's answers against our own figures."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arithmetic import FLOATING, fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.scheduler.controlled import Controlled
from prism_resilience.scheduler.evaluation import Outcome
from prism_resilience.storm.checking import DEFAULT_PRECISION, Answers, RepairChances


class Agreement(NamedTuple):
    """How close the figures must be."""

    tolerance: float
    """Relative, or 0 for equal fractions."""
    precision: float
    """That of the method's long-run averages. It is all that remains where gains and losses cancel."""
    absolute: bool = False
    """Whether the tolerance is absolute for chances."""


def difference(controlled: Controlled, answers: Answers, errors: Sequence[int], agreement: Agreement) -> str | None:
    """The first thing in which Storm contradicts us. `errors` has our state for each of Storm's errors, or -1."""
    if answers.flaws:
        return answers.flaws[0]
    ours = controlled.evaluation
    promise = controlled.promise
    if sorted(errors) != sorted(ours.errors.tolist()):
        return f"repairs start in other states than ours ({len(errors):,} against {len(ours.errors):,})"
    order = np.argsort(ours.errors)
    for theirs, mine in enumerate(order[np.searchsorted(ours.errors, errors, sorter=order)].tolist()):
        repair = f"the repair of the error ({controlled.describe(errors[theirs])})"
        if answers.ends[theirs] != ours.ends[mine]:
            return f"{repair} {'always ends' if answers.ends[theirs] else 'may never end'}"
        for requirement, outcome, chances in zip(promise.requirements, ours.outcomes, answers.chances, strict=True):
            other = _other_chances(chances[theirs], outcome, mine, requirement.threshold, agreement)
            if not other and promise.pooled:
                other = _other_share(chances[theirs], outcome, mine, requirement.threshold, agreement)
            if other:
                return f"{repair} {other}" + ("" if promise.plain else f", for the requirement {requirement.text}")
    if not _close(
        answers.availability, ours.availability, _least_availability(controlled, agreement), agreement.tolerance
    ):
        return f"the availability is {_against(answers.availability, ours.availability)}"
    return None


def _least_availability(controlled: Controlled, agreement: Agreement) -> float:
    """One far below the payoffs is what rounding leaves of 0. Payoffs of both signs may cancel altogether."""
    if not agreement.tolerance:
        return 0
    model = controlled.repair
    share = 2 * agreement.precision / agreement.tolerance if (model.payoff < 0).any() else DEFAULT_PRECISION
    return share * float(model.largest_payoff)


def _other_chances(
    theirs: RepairChances, outcome: Outcome, error: int, threshold: Fraction, agreement: Agreement
) -> str:
    """How Storm contradicts us on one error and one requirement, if it does."""
    applies, on_time, miss = (each[error] for each in outcome.own)
    if theirs.applies != applies:
        return "counts" if theirs.applies else "does not count"
    if not applies:
        return ""
    if not _close(theirs.on_time, on_time, 1 if agreement.absolute else threshold, agreement.tolerance):
        return f"is on time with probability {_against(theirs.on_time, on_time)}"
    if not _close(theirs.miss, miss, 1 if agreement.absolute else 1 - threshold, agreement.tolerance):
        return f"misses the bound with probability {_against(theirs.miss, miss)}"
    if theirs.never_misses is not None and theirs.never_misses != (miss == 0):
        return "never misses the bound" if theirs.never_misses else "may miss the bound"
    return ""


def _other_share(theirs: RepairChances, outcome: Outcome, error: int, threshold: Fraction, agreement: Agreement) -> str:
    if not theirs.applies:
        return ""
    recurs, _, share = (each[error] for each in outcome.judged)
    if theirs.pooled_miss is None:
        return "does not recur" if recurs else ""
    if not recurs:
        return "recurs"
    # It is the quotient of two of Storm's answers.
    if _close(theirs.pooled_miss, share, 1 if agreement.absolute else 1 - threshold, 2 * agreement.tolerance):
        return ""
    return f"recurs where the share of misses is {_against(theirs.pooled_miss, share)}"


def _close(theirs: float | Fraction, ours: Number, least: float | Fraction, tolerance: float) -> bool:
    """Whether they agree relative to ours, or to `least` if that is larger. Near underflow no digits are left."""
    if not tolerance:
        return theirs == fraction(ours)
    return bool(abs(float(theirs) - float(ours)) <= tolerance * max(abs(float(ours)), float(least), FLOATING.tiny**0.5))


def _against(theirs: float | Fraction, ours: Number) -> str:
    if float(theirs) == float(ours):
        return f"about {float(ours):.15g}, but not the same fraction as ours"
    return f"{float(theirs):.15g}, not {float(ours):.15g}"
