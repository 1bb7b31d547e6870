"""95% confidence intervals. Where the data cannot support one, the interval is all that is possible."""

import math
from typing import NamedTuple

import numpy as np

from prism_resilience.numeric.arrays import Ints, Numbers

CONFIDENCE = 0.95

_NORMAL = 1.959964
_STUDENT = {32: 2.039513, 16: 2.131450, 8: 2.364624}
"""Per number of batches, the 97.5% quantile of Student's t with one degree of freedom less."""
_PARTS = 4
"""A batch is long enough if its quarters are no longer much correlated."""
_MOST_CORRELATION = 0.4
_FEWEST_CROSSINGS = 30
_TOO_NARROW = 0.7
"""Chance alone seldom makes an interval from batch means this much narrower than it should be."""


class IntervalEstimate(NamedTuple):
    value: float
    low: float
    high: float


def time_average(means: Numbers, thorough: bool, lowest: float, highest: float) -> IntervalEstimate:
    """The long-run average of a correlated series, from the means of its slices, by the method of batch means.

    Payoffs lie between `lowest` and `highest`. Unless the run was `thorough`, a series that seldom crosses its own
    mean has seen too few outages to say how common they are.
    """
    value = float(means.mean()) if len(means) else (lowest + highest) / 2
    eventful = np.count_nonzero(np.diff(means > value)) >= _FEWEST_CROSSINGS
    for batches, quantile in _STUDENT.items():
        # The first slices still remember the start, and are left out.
        length = len(means) * 31 // 32 // (batches * _PARTS)
        if length == 0 or not (eventful or thorough):
            continue
        parts = means[-length * batches * _PARTS :].reshape(-1, length).mean(axis=1)
        correlation = _correlation(parts)
        if correlation <= _MOST_CORRELATION:
            whole = parts.reshape(batches, _PARTS).mean(axis=1)
            left = max(correlation, 0) / _PARTS
            half = quantile * math.sqrt(whole.var(ddof=1) / batches * (1 + left) / (1 - left))
            value = float(whole.mean())
            # Rare outages make the mean lopsided: a run that sees few of them also sees little variance.
            lean = _skewness(whole) / math.sqrt(batches) * (2 * quantile**2 + 1) / (6 * quantile) * half
            rounding = 1e-12 * highest
            low = value - half + min(lean, 0) - rounding
            high = value + half + max(lean, 0) + rounding
            return IntervalEstimate(value, float(max(low, lowest)), float(min(high, highest)))
    return IntervalEstimate(float(value), float(lowest), float(highest))


def widened(estimate: IntervalEstimate, deviation: float, lowest: float, highest: float) -> IntervalEstimate:
    """The estimate, with room for its true standard deviation if the run has shown far less."""
    value, low, high = estimate
    least = max(value - _NORMAL * deviation, lowest)
    most = min(value + _NORMAL * deviation, highest)
    if value - low >= _TOO_NARROW * (value - least) and high - value >= _TOO_NARROW * (most - value):
        return estimate
    return IntervalEstimate(value, float(min(low, least)), float(max(high, most)))


def mixture(
    entered: Ints, unfinished: int, classes: tuple[Numbers, Numbers, Numbers], lowest: float, highest: float
) -> IntervalEstimate:
    """The mean over independent runs of the value of the class that each enters, given as estimate, low and high.

    As in Agresti and Coull's interval, a few imagined runs at either extreme stand for classes that no run found.
    """
    value, low, high = classes
    runs = int(entered.sum())
    if runs == 0:
        return IntervalEstimate(float(lowest + highest) / 2, float(lowest), float(highest))
    weight = np.append(entered, [_NORMAL**2 / 2] * 2)
    seen = np.append(value, [lowest, highest])
    centre = float(np.average(seen, weights=weight))
    half = _NORMAL * math.sqrt(np.average((seen - centre) ** 2, weights=weight) / weight.sum())
    mean = float(entered @ value) / runs
    unknown = unfinished / (runs + unfinished)
    # Three doubts add up: which class a run enters, what each class earns, and where the last run was going.
    below = max(mean - centre + half, 0) + float(entered @ (value - low)) / runs + unknown * (mean - lowest)
    above = max(centre + half - mean, 0) + float(entered @ (high - value)) / runs + unknown * (highest - mean)
    return IntervalEstimate(mean, float(max(mean - below, lowest)), float(min(mean + above, highest)))


def share(hits: int, trials: int) -> IntervalEstimate:
    """Agresti and Coull's interval. Given its error, whether a repair is on time is independent of all before it."""
    count = trials + _NORMAL**2
    centre = (hits + _NORMAL**2 / 2) / count
    half = _NORMAL * math.sqrt(centre * (1 - centre) / count)
    return IntervalEstimate(hits / trials, max(centre - half, 0.0), min(centre + half, 1.0))


def _correlation(series: Numbers) -> float:
    """Between neighbours."""
    deviation = series - series.mean()
    return float(deviation[1:] @ deviation[:-1] / (deviation @ deviation)) if np.ptp(series) > 0 else 0.0


def _skewness(sample: Numbers) -> float:
    return float((((sample - sample.mean()) / sample.std()) ** 3).mean()) if sample.std() > 0 else 0.0
