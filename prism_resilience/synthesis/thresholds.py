"""A best threshold as a proven range, for where the figure itself is costly. It takes only verdicts."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from prism_resilience.errors import LimitError, PrecisionError
from prism_resilience.numerals import numeral
from prism_resilience.numeric.arithmetic import FLOATING, fraction
from prism_resilience.numeric.arrays import Number
from prism_resilience.numeric.decimals import last_digit
from prism_resilience.progress import report
from prism_resilience.synthesis.time_limit import is_overdue

_FINEST = Fraction(str(FLOATING.check))
_LONGEST_STEP = 4
"""The factor by which a try raises the odds of being late at first. The best threshold is mostly near the top."""


class ThresholdRange(NamedTuple):
    attainable: Number
    highest: Number
    """No threshold above this can be met."""


class TooCostlyError(PrecisionError):
    """The search for the best threshold itself gives way to that for a range."""

    def __init__(self, attainable: Number = 0) -> None:
        super().__init__("the least risks are too costly to find")
        self.attainable = attainable


def threshold_tolerance(best: Number, gap: float | None) -> Fraction:
    """How wide a range from `best` may be: one in the second digit of the chance of being late, or `gap` if less."""
    tolerance = min(last_digit(max(1 - fraction(best), _FINEST), 2), Fraction(1, 100))
    if gap is not None:
        tolerance = min(tolerance, Fraction(str(gap)))
    return max(tolerance, _FINEST)


def narrowed(can_meet: Callable[[Fraction], bool], known: ThresholdRange, gap: float | None) -> ThresholdRange:
    """To half the tolerance, so that a search which builds on this one has the other half. The ends are fractions.

    `known.highest` must be out of reach. The search ends early at the time limit, or at a verdict that cannot be had.
    """
    low = fraction(known.attainable)
    high = fraction(known.highest)
    longest_step = _LONGEST_STEP
    while high - low > (threshold_tolerance(low, gap) / 2 if low else _FINEST) and not (low and is_overdue()):
        threshold = _between(low, high, longest_step)
        report(f"trying the threshold {numeral(threshold)}")
        try:
            is_met = can_meet(threshold)
        except (LimitError, PrecisionError):
            if not low:
                raise
            break
        if is_met:
            low = threshold
        else:
            high = threshold
            longest_step = min(longest_step**2, 10**4)
    return ThresholdRange(low, high)


def _between(low: Fraction, high: Fraction, longest_step: int) -> Fraction:
    """A short decimal about halfway, on the scale of the logarithm of the odds of being late."""
    if high == 1:
        odds = max(min(_odds(low), 1) ** 2, FLOATING.check) / 4 if low else 1.0
    elif low == 0:
        odds = _odds(high) * longest_step
    else:
        odds = math.sqrt(_odds(low) * _odds(high))
    middle = 1 / (1 + Fraction(odds))
    # Rounding moves it by at most a quarter of the way to either end.
    room = min(middle - low, high - middle) / 2
    step = last_digit(room, 1)
    step *= 5 if 5 * step <= room else 1
    return round(middle / step) * step


def _odds(threshold: Fraction) -> float:
    return float((1 - threshold) / threshold)
