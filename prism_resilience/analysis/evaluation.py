"""What a scheduler achieves, from the model and its decisions alone, and whether that keeps a promise."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from prism_resilience.analysis import transient
from prism_resilience.model.requirement import Promise, Requirement, as_promise
from prism_resilience.model.unfolding import MAX_UNFOLDED
from prism_resilience.numeric.arithmetic import filled, tolerances
from prism_resilience.numeric.arrays import Numbers
from prism_resilience.scheduler.evaluation import Chances, Evaluation, Frequencies, Outcome
from prism_resilience.scheduler.interface import Scheduler
from prism_resilience.scheduler.storage import Stored, as_scheduler


def evaluate(
    given: Scheduler | Stored, asked: Promise | Requirement | None = None, guess: Any = None, limit: int = MAX_UNFOLDED
) -> Evaluation:
    """Evaluate any scheduler, resilient or not: by default against the bound up to which it counts.

    `guess` and `limit` are as for `Scheduler.measure`.
    """
    scheduler = as_scheduler(given)
    promise = as_promise(asked or Requirement(scheduler.bound, Fraction(1)))
    if scheduler.clock.blind:
        found = transient.measure(scheduler, promise.requirements)
    else:
        found = scheduler.measure(promise.requirements, limit, guess)
    own = [
        Chances(requirement.applies(found.errors), on_time, miss)
        for requirement, (on_time, miss) in zip(promise.requirements, found.chances, strict=True)
    ]
    judged = own
    if promise.pooled and found.shares:
        judged = found.shares(own)
    elif promise.pooled:
        frequencies = found.frequencies()
        judged = [pooled(chances, frequencies) for chances in own]
    outcomes = () if promise.plain else tuple(map(Outcome, own, judged))
    return Evaluation(found.availability, found.met, found.errors, own[0].on_time, own[0].miss, found.ends, outcomes)


def late_chances(scheduler: Scheduler, error: int, bounds: Sequence[Fraction], threshold: Fraction) -> Numbers:
    """Per bound, the chance that a repair that starts at the state `error` really costs more.

    With ticks, the chances are as accurate as it takes to hold them against `threshold`.
    """
    if scheduler.clock.blind:
        repairs = transient.PendingRepairs(scheduler)
        return np.array([miss[repairs.errors == error][0] for _, miss in repairs.chances(bounds)])
    promise = Promise(tuple(Requirement(bound, threshold) for bound in bounds))
    return scheduler.late_chances(error, scheduler.clock.posed(promise).requirements)


def pooled(own: Chances, frequencies: Frequencies) -> Chances:
    """Each error's chances, averaged over the errors that count in its closed class."""
    counted = own.counts & (frequencies.label >= 0)
    classes, which = np.unique(frequencies.label[counted], return_inverse=True)
    often = frequencies.often[counted]
    tiny = tolerances(often).tiny

    def class_sums(terms: Numbers) -> Numbers:
        sums = filled(len(classes), 0, often)
        np.add.at(sums, which, terms)
        return sums[which]

    def averaged(chance: Numbers) -> Numbers:
        part = often / class_sums(often) * chance[counted]
        mean = chance.copy()
        mean[counted] = class_sums(np.where(chance[counted] > 0, np.maximum(part, tiny), part))
        return mean

    return Chances(counted, averaged(own.on_time), averaged(own.miss))
